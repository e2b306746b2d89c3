//! What is tried again, and what must not be.

use std::time::Duration;

use tokio::time::sleep;

use super::in_order;
use crate::harness::*;

const MIB: usize = 1 << 20;

fn put(length: usize) -> String {
    format!("PUT / HTTP/1.1\r\nHost: h\r\nContent-Length: {length}\r\n\r\n")
}

#[apply(on_both_lanes)]
async fn a_failed_connect_is_retried_whatever_the_request(lane: Lane) {
    let [a, b] = Origin::several();
    let cirque = Cirque::start(in_order(lane, &a, &b)).await;
    a.kill();

    for size in [5, MIB] {
        let reply = cirque.post("/").body(pattern(size)).await;
        assert!(reply.origin() == "b" && reply.body == pattern(size));
    }

    assert_eq!(cirque.metric("cirque_retries_total", &[]).await, 2);
    assert!(cirque.stdout.line("backend=b").await.ends_with("failure=-"));
}

#[apply(on_both_lanes)]
async fn retries_bounds_the_attempts_and_no_backend_is_tried_twice(lane: Lane) {
    for (retries, attempts) in [(0, 1), (2, 3), (10, 4)] {
        let origins = Origin::several::<4>();
        origins.iter().for_each(|each| each.handle(async |_| None));
        let config = Config::of(lane, &origins).with(format!("retries: {retries}"));
        let cirque = Cirque::start(config).await;

        assert_eq!(cirque.get("/").await.status, 502);

        let tried = origins.map(|origin| origin.requests().len());
        assert_eq!(tried.iter().sum::<usize>(), attempts);
        assert_eq!(tried.iter().max(), Some(&1));
    }
}

#[apply(on_both_lanes)]
async fn a_retry_with_nowhere_to_go_is_not_counted(lane: Lane) {
    let (a, b) = (Origin::start("a"), Origin::dead("b"));
    let cirque = Cirque::start(Config::of(lane, [&a, &b])).await;
    a.kill();

    assert_eq!(cirque.get("/").await.status, 502);

    assert_eq!(cirque.metric("cirque_retries_total", &[]).await, 0);
}

#[apply(on_both_lanes)]
async fn an_idempotent_request_that_was_sent_is_replayed_whole(lane: Lane) {
    let [a, b] = Origin::several();
    a.handle(async |_| None);
    let cirque = Cirque::start(in_order(lane, &a, &b)).await;

    for size in [0, 5, 65_536] {
        let reply = cirque.put("/").body(pattern(size)).await;
        assert!(
            reply.origin() == "b" && reply.body == pattern(size),
            "{size}"
        );
    }
    let chunked =
        "PUT / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n";
    assert_eq!(cirque.send(chunked).await.reply().await.text(), "hi");
    assert_eq!(a.requests().len(), 4);
}

#[apply(on_both_lanes)]
async fn a_post_that_the_backend_read_is_delivered_once(lane: Lane) {
    let [a, b] = Origin::several();
    let cirque = Cirque::start(in_order(lane, &a, &b)).await;
    let client = cirque.client();
    client.get("/").await;
    a.handle(async |_| None);

    assert_eq!(
        client.post("/").body("on a reused connection").await.status,
        502
    );
    assert_eq!(client.post("/").body("on a new one").await.status, 502);

    assert_eq!((a.requests().len(), b.requests().len()), (3, 0));
}

#[apply(on_both_lanes)]
async fn nothing_is_retried_once_a_response_has_begun(lane: Lane) {
    let (first, second) = (RawOrigin::start(), Origin::start("b"));
    let cirque = Cirque::start(in_order(lane, &first, &second)).await;

    for beginning in ["HTTP/1.", "HTTP/1.1 103 Early Hints\r\n\r\n"] {
        let reply = cirque.get("/").begin();
        drop(first.answer(beginning).await);

        assert_eq!(reply.await.status, 502, "{beginning:?}");
    }
    assert_eq!(second.requests().len(), 0);
}

#[apply(on_both_lanes)]
async fn a_timeout_is_not_retried(lane: Lane) {
    let [a, b] = Origin::several();
    let cirque = Cirque::start(in_order(lane, &a, &b).with("timeouts: {response: 50ms}")).await;

    assert_eq!(cirque.get("/hold").await.status, 504);

    assert_eq!(
        cirque.metric("cirque_backend_requests_total", &["b"]).await,
        0
    );
}

#[apply(on_both_lanes)]
async fn a_replayed_request_is_still_under_the_response_timeout(lane: Lane) {
    let [a, b] = Origin::several();
    a.handle(async |_| None);
    let cirque = Cirque::start(in_order(lane, &a, &b).with("timeouts: {response: 100ms}")).await;

    assert_eq!(cirque.get("/hold").await.status, 504);
    assert_eq!(cirque.put("/hold").body("again").await.status, 504);
}

#[apply(on_both_lanes)]
async fn a_large_put_that_fails_part_way_is_not_sent_on_in_part(lane: Lane) {
    let (first, second) = (RawOrigin::start(), Origin::start("b"));
    let cirque = Cirque::start(in_order(lane, &first, &second)).await;

    let mut client = cirque.send(put(MIB)).await;
    tokio::join!(client.send(pattern(MIB / 2)), async {
        first.accept().await.read(MIB / 2).await
    });

    assert_eq!(client.reply().await.status, 502);
    assert_eq!(
        cirque.metric("cirque_backend_requests_total", &["b"]).await,
        0
    );
}

#[apply(on_both_lanes)]
async fn a_large_put_that_fails_early_arrives_whole_elsewhere(lane: Lane) {
    let (first, second) = (RawOrigin::start(), Origin::start("b"));
    let cirque = Cirque::start(in_order(lane, &first, &second)).await;
    let body = pattern(MIB);

    let mut client = cirque
        .send([put(MIB).as_bytes(), &body[..1000]].concat())
        .await;
    first.accept().await.read(1000).await;
    cirque
        .until_metric("cirque_backend_requests_total", &["b"], 1)
        .await;
    client.send(&body[1000..]).await;

    assert!(client.reply().await.body == body);
}

#[apply(on_both_lanes)]
async fn an_upload_that_the_client_abandons_never_looks_whole(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;
    let chunked = "PUT / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n";

    for request in [put(MIB) + "half", chunked.into()] {
        let client = cirque.send(request).await;
        let mut backend = origin.accept().await;
        backend.read_until("half").await;
        drop(client);

        assert_eq!(backend.rest().await.trim_ascii(), b"");
    }
}

#[apply(on_both_lanes)]
async fn a_get_that_crosses_the_close_of_an_idle_connection_is_sent_again(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(lane, [&origin]).with("retries: 0")).await;

    let mut client = cirque.send([GET, GET].concat()).await;
    origin.answer(OK).await.head().await;
    origin.answer(OK).await;

    assert_eq!(client.reply().await.status, 200);
    assert_eq!(client.reply().await.status, 200);
    assert_eq!(cirque.metric("cirque_backend_failures_total", &[]).await, 0);
}

#[apply(on_both_lanes)]
async fn gets_around_the_backends_idle_timeout_all_succeed(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;
    let client = cirque.client();
    tokio::spawn(async move {
        loop {
            let _idle = origin.answer(OK).await;
            sleep(Duration::from_millis(2)).await;
        }
    });

    for round in 0..100 {
        assert_eq!(client.get("/").await.status, 200);
        sleep(Duration::from_millis(round % 4)).await;
    }
}

#[apply(on_both_lanes)]
async fn no_request_fails_when_backends_are_killed_between_replies(lane: Lane) {
    let origins = Origin::several::<3>();
    let config = Config::of(lane, &origins).with("eject: {for: 50ms}");
    let cirque = Cirque::start(config.with(PROBED_OFTEN)).await;
    let mut load = Load::on(&cirque).await;

    for origin in &origins {
        origin.kill();
        cirque.until_state(origin, "down").await;
        load.more_replies(30).await;
        origin.restart();
        origin.until_requests(origin.requests().len() + 10).await;
    }

    load.finish().await;
    assert_eq!(cirque.metric("cirque_failures_total", &[]).await, 0);
}
