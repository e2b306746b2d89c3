//! Concurrent misses, slow clients, and bodies that are too large to keep.

use std::sync::Arc;

use futures::future::join_all;
use tokio::sync::Barrier;

use super::setting::*;

async fn until_clients(cirque: &Cirque, count: u64) {
    cirque.until_metric("cirque_connections", &[], count).await;
}

#[apply(on_both_lanes)]
async fn a_thousand_concurrent_misses_make_one_fetch(lane: Lane) {
    let (origin, cirque) = site(lane, "").await;
    let gate = hold(&origin, FRESH);
    let mut clients = Vec::new();
    for _ in 0..1000 {
        clients.push(
            cirque
                .send("GET / HTTP/1.1\r\nHost: h\r\nX-Size: big\r\n\r\n")
                .await,
        );
    }
    until_clients(&cirque, 1000).await;

    gate.cancel();

    let mut collapsed = 0;
    for client in &mut clients {
        let reply = client.reply().await;
        assert_eq!(reply.text(), "big");
        collapsed += usize::from(reply.cache_status() == "fwd=uri-miss; collapsed");
    }
    assert_eq!(origin.requests().len(), 1);
    assert!(collapsed > 0);
}

#[apply(on_both_lanes)]
async fn concurrent_misses_make_one_fetch_for_each_variant(lane: Lane) {
    let (origin, cirque) = site(lane, "").await;
    let gate = hold(&origin, "Cache-Control: max-age=3600 | Vary: X-Size");
    let sizes = ["s", "m", "l"].repeat(20);
    let replies = join_all(
        sizes
            .iter()
            .map(|size| cirque.get("/").header("x-size", size).begin()),
    );
    until_clients(&cirque, 60).await;

    gate.cancel();

    assert_eq!(
        replies.await.iter().map(Reply::text).collect::<Vec<_>>(),
        sizes
    );
    assert_eq!(origin.requests().len(), 3);
}

#[apply(on_both_lanes)]
async fn those_who_waited_for_a_private_response_fetch_their_own_side_by_side(lane: Lane) {
    let (origin, cirque) = site(lane, "").await;
    let private = "Cache-Control: private, max-age=3600";
    let gate = hold(&origin, private);
    let first = cirque.get("/").header("x-size", "ann").begin();
    origin.until_requests(1).await;
    let together = Arc::new(Barrier::new(20));
    origin.handle(move |_| {
        let together = Arc::clone(&together);
        async move {
            together.wait().await;
            response(200, private, full("own"))
        }
    });
    let others = join_all((0..20).map(|_| cirque.get("/").begin()));
    until_clients(&cirque, 21).await;
    let mut others = Box::pin(others);
    assert!(is_held_back(&mut others).await);

    gate.cancel();

    assert_eq!(first.await.text(), "ann");
    assert!(others.await.iter().all(|reply| reply.text() == "own"));
}

#[apply(on_both_lanes)]
async fn requests_for_a_url_that_fails_do_not_queue(lane: Lane) {
    for failure in [raw(500, "", "down"), "nonsense\r\n\r\n".into()] {
        let origin = RawOrigin::start();
        let cirque = Cirque::start(cached(lane, &origin).with("eject: {after: 0}")).await;
        let burst = |count| join_all((0..count).map(|_| cirque.get("/").begin()));
        // None is answered until all have been asked, so a queue would never end.
        let answer_together = async |count, answer: &str| {
            for mut fetch in join_all((0..count).map(|_| origin.accept())).await {
                fetch.answer(answer).await;
            }
        };
        let first = burst(8);
        until_clients(&cirque, 8).await;

        answer_together(1, &failure).await;
        answer_together(7, &failure).await;
        assert!(first.await.iter().all(|reply| reply.status >= 500));

        let second = burst(8);
        answer_together(8, &raw(200, FRESH, "ok")).await;
        assert!(second.await.iter().all(|reply| reply.text() == "ok"));
    }
}

#[apply(on_both_lanes)]
async fn those_who_waited_for_a_failed_fetch_take_the_stale_response_without_another(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(cached_with(lane, &origin, "stale_if_error: 1h")).await;
    let filling = cirque.get("/").begin();
    origin.answer(raw(200, STALE, "old")).await;
    filling.await;
    until_clients(&cirque, 0).await;

    let mut burst = Box::pin(join_all((0..8).map(|_| cirque.get("/").begin())));
    until_clients(&cirque, 8).await;
    assert!(is_held_back(&mut burst).await);
    origin.answer(raw(503, "", "down")).await;

    assert!(burst.await.iter().all(|reply| reply.text() == "old"));
}

#[apply(on_both_lanes)]
async fn a_first_client_that_reads_nothing_holds_up_nobody(lane: Lane) {
    const LENGTH: usize = 15 << 20;
    let (origin, cirque) = site(lane, "").await;
    origin.handle(async |_| response(200, FRESH, full(pattern(LENGTH))));

    let mut slow = cirque.send(GET).await;
    origin.until_requests(1).await;

    assert!(cirque.get("/").await.body == pattern(LENGTH));
    assert!(slow.reply().await.body == pattern(LENGTH));
    assert_eq!(origin.requests().len(), 1);
}

#[apply(on_both_lanes)]
async fn the_first_client_gets_each_piece_as_it_comes_and_may_leave(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(cached(lane, &origin)).await;
    let mut first = cirque.send(GET).await;
    let whole = raw(200, FRESH, "first half, second half");
    let mut fetch = origin
        .answer(whole.strip_suffix("second half").unwrap())
        .await;
    first.read_until("first half, ").await;

    first.reset();
    until_clients(&cirque, 0).await;
    fetch.send("second half").await;

    assert_eq!(cirque.get("/").await.text(), "first half, second half");
}

#[apply(on_both_lanes)]
async fn a_body_over_max_object_streams_through_whole(lane: Lane) {
    const LENGTH: usize = 3 << 20;
    let origin = Origin::start("a");
    serve_sized_or_chunked(&origin, LENGTH);
    let config = cached(lane, &origin).top("caches: {response: {max_object: 1MiB}}");
    let cirque = Cirque::start(config).await;

    for target in ["/sized", "/chunked"] {
        let replies = join_all((0..3).map(|_| cirque.get(target).begin())).await;

        assert!(
            replies.iter().all(|reply| reply.body == pattern(LENGTH)),
            "{target}"
        );
        assert!(!cirque.has(target).await);
    }
    cirque
        .until_metric("cirque_response_cache_bytes", &[], 0)
        .await;
}
