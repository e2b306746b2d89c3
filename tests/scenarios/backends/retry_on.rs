//! Retries for a status, and for a backend that takes too long.

use std::time::Duration;

use http::Response;

use super::{answers, hangs, in_order};
use crate::harness::*;

const RETRY: &str = "retry_on: [502-503, timeout]";
/// Only a backend that hangs reaches a short `try`: no other is given one, or it is the last.
const IMPATIENT: &str = "timeouts: {try: 50ms, response: 10m}";
const NO_EJECTION: &str = "eject: {after: 0}";

#[apply(on_both_lanes)]
async fn a_listed_status_is_retried_on_another_backend_with_the_whole_body(lane: Lane) {
    let [a, b] = Origin::several();
    answers(&a, 503);
    let cirque = Cirque::start(in_order(lane, &a, &b).with(RETRY)).await;
    let client = cirque.client();

    for size in [0, 5, 65_536] {
        let reply = client.put("/").body(pattern(size)).await;
        assert!(reply.origin() == "b" && reply.body == pattern(size));
    }

    assert_eq!(cirque.metric("cirque_retries_total", &[]).await, 3);
    assert_eq!(
        cirque
            .metric("cirque_backend_responses_total", &["a", "5xx"])
            .await,
        3
    );
    assert_eq!(cirque.metric("cirque_requests_total", &["5xx"]).await, 0);
    assert!(cirque.stdout.line("backend=b").await.ends_with("failure=-"));
}

#[apply(on_both_lanes)]
async fn the_connection_of_a_response_that_was_held_back_is_reused(lane: Lane) {
    let [a, b] = Origin::several();
    answers(&a, 503);
    let cirque = Cirque::start(in_order(lane, &a, &b).with(RETRY)).await;

    assert_eq!(cirque.client().origins(4).await, "bbbb");

    assert_eq!((a.requests().len(), a.connections_used()), (4, 1));
}

#[apply(on_both_lanes)]
async fn it_works_over_http2_and_for_the_caches_fetches(lane: Lane) {
    let (a, b) = (Origin::http2("a"), Origin::http2("b"));
    answers(&a, 502);
    let config = in_order(lane, &a, &b)
        .with(RETRY)
        .with("protocol: http2")
        .top("listeners: [{address: '127.0.0.1:0', h2c: true}]")
        .route("{pool: web}")
        .route("{path: /cached, pool: web, cache: {default_ttl: 1h}}");
    let cirque = Cirque::start(config).await;
    let client = Client::h2c(cirque.address()).await;

    assert_eq!(client.put("/").body("hello").await.text(), "hello");
    assert_eq!(client.get("/cached").await.origin(), "b");
}

#[apply(on_both_lanes)]
async fn what_is_not_listed_or_may_not_be_sent_twice_is_passed_on(lane: Lane) {
    let [a, b] = Origin::several();
    let cirque = Cirque::start(in_order(lane, &a, &b).with(RETRY)).await;

    answers(&a, 500);
    assert_eq!(cirque.get("/").await.text(), "500 from a");
    answers(&a, 503);
    assert_eq!(cirque.post("/").body("pay").await.text(), "503 from a");
    assert_eq!(
        cirque.put("/").body(pattern(65_537)).await.text(),
        "503 from a"
    );

    assert_eq!(b.requests().len(), 0);
}

#[apply(on_both_lanes)]
async fn retry_unsafe_retries_a_post_on_its_route_alone(lane: Lane) {
    let [a, b] = Origin::several();
    let config = in_order(lane, &a, &b)
        .with(RETRY)
        .with(NO_EJECTION)
        .route("{pool: web}")
        .route("{path: /search, pool: web, retry_unsafe: true, timeouts: {try: 50ms}}");
    let cirque = Cirque::start(config).await;
    let faults: [fn(&Origin); 3] = [|it| answers(it, 503), hangs, |it| it.handle(async |_| None)];

    for fault in faults {
        fault(&a);
        let reply = cirque.post("/search").body("shoes").await;
        assert_eq!((&*reply.origin(), &*reply.text()), ("b", "shoes"));
    }

    assert_eq!(cirque.post("/pay").await.status, 502);
    assert_eq!(b.requests().len(), 3);
}

#[apply(on_both_lanes)]
async fn when_retries_run_out_the_client_gets_the_last_real_response(lane: Lane) {
    let [a, b] = Origin::several();
    answers(&a, 503);
    answers(&b, 502);
    let config = in_order(lane, &a, &b).with(RETRY).with(NO_EJECTION);
    let cirque = Cirque::start(config).await;
    assert_eq!(cirque.get("/").await.text(), "502 from b");

    b.handle(async |_| None);
    assert_eq!(cirque.put("/").body("hello").await.text(), "503 from a");

    b.kill();
    let reply = cirque.get("/killed").await;
    assert_eq!((reply.status, &*reply.text()), (503, "503 from a"));
    let line = cirque.stdout.line("/killed").await;
    assert!(
        line.contains("backend=a") && line.ends_with("failure=-"),
        "{line}"
    );
}

#[apply(on_both_lanes)]
async fn a_long_response_that_was_held_back_arrives_whole(lane: Lane) {
    let [a, b] = Origin::several();
    a.handle(async |_| respond(503, pattern(4 << 20)));
    let cirque = Cirque::start(in_order(lane, &a, &b).with(RETRY)).await;
    b.kill();

    assert!(cirque.get("/").await.body == pattern(4 << 20));
}

#[apply(on_both_lanes)]
async fn a_backend_that_answered_early_gets_no_body_with_a_gap_in_it(lane: Lane) {
    let (early, b) = (RawOrigin::start(), RawOrigin::start());
    let backup = format!("{{name: b, address: '{}', backup: true}}", b.address());
    let cirque = Cirque::start(Config::of(lane, [early.to_string(), backup]).with(RETRY)).await;
    let head = "PUT / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n";
    let mut client = cirque.send(head).await;
    let mut first = (early.answer("HTTP/1.1 503 No\r\nContent-Length: 2\r\n\r\nn")).await;

    let mut second = b.answer("").await;
    client.send("3\r\none\r\n").await;
    second.read_until("3\r\none\r\n").await;
    drop(second);
    cirque
        .until_metric("cirque_backend_failures_total", &["b"], 1)
        .await;
    client.send("3\r\ntwo\r\n0\r\n\r\n").await;
    first.send("o").await;

    assert_eq!(client.reply().await.text(), "no");
    assert_eq!(first.rest().await.len(), 0);
}

#[apply(on_both_lanes)]
async fn retries_and_the_budget_bound_the_attempts(lane: Lane) {
    let origins = Origin::several::<4>();
    origins.iter().for_each(|it| answers(it, 503));
    let attempts = || origins.iter().map(|it| it.requests().len()).sum::<usize>();
    let cirque = Cirque::start(Config::of(lane, &origins).with(RETRY).top("threads: 1")).await;

    assert_eq!(cirque.get("/").await.status, 503);
    assert_eq!(attempts(), 3);

    cirque.client().origins(199).await;
    assert!((330..=340).contains(&attempts()), "{}", attempts());
}

#[apply(on_both_lanes)]
async fn a_backend_that_hangs_is_left_after_try(lane: Lane) {
    for settings in [
        [IMPATIENT, "retries: 1"],
        [IMPATIENT, RETRY],
        // Each of the attempts gets an equal part.
        [
            "timeouts: {response: 11s}",
            "retry_on: timeout\n    retries: 10",
        ],
    ] {
        let [a, b] = Origin::several();
        hangs(&a);
        let config = in_order(lane, &a, &b).with(settings[0]).with(settings[1]);
        let cirque = Cirque::start(config).await;

        let reply = cirque.put("/").body("hello").await;

        assert_eq!((&*reply.origin(), &*reply.text()), ("b", "hello"));
        assert_eq!(
            cirque.metric("cirque_backend_failures_total", &["a"]).await,
            1
        );
        eventually(async || a.connections_open() == 0).await;
    }
}

#[apply(on_both_lanes)]
async fn an_attempt_that_no_other_can_follow_is_not_cut_at_try(lane: Lane) {
    let [a, b] = Origin::several();
    for origin in [&a, &b] {
        origin.handle(async |_| {
            tokio::time::sleep(Duration::from_millis(200)).await;
            respond(200, "")
        });
    }
    let cirque = Cirque::start(in_order(lane, &a, &b).with(IMPATIENT)).await;

    assert_eq!(cirque.post("/").await.origin(), "a");
    assert_eq!(b.requests().len(), 0);
    cirque.order(&b, "disable").await;
    assert_eq!(cirque.get("/").await.origin(), "a");
}

#[apply(on_both_lanes)]
async fn all_the_attempts_share_one_deadline(lane: Lane) {
    let origins = Origin::several::<6>();
    origins.iter().for_each(hangs);
    let config = Config::of(lane, &origins)
        .with("retries: 10")
        .with("timeouts: {try: 400ms, response: 1s}");
    let cirque = Cirque::start(config).await;

    assert_eq!(cirque.get("/").await.status, 504);

    // A slow machine can only make these fewer.
    assert!(cirque.metric("cirque_backend_requests_total", &[]).await <= 3);
    assert!(cirque.metric("cirque_backend_failures_total", &[]).await <= 2);
}

#[apply(on_both_lanes)]
async fn at_the_deadline_a_response_that_was_held_back_is_better_than_a_504(lane: Lane) {
    let [a, b] = Origin::several();
    answers(&a, 503);
    hangs(&b);
    let config = in_order(lane, &a, &b)
        .with("retry_on: 503")
        .with("timeouts: {response: 2s}");
    let cirque = Cirque::start(config).await;

    assert_eq!(cirque.get("/").await.text(), "503 from a");
}

#[apply(on_both_lanes)]
async fn a_grpc_call_that_is_unavailable_counts_as_a_503(lane: Lane) {
    let (a, b) = (Origin::http2("a"), GrpcOrigin::start("b"));
    a.handle(async |_| {
        let head = Response::builder().header("content-type", "application/grpc");
        head.header("grpc-status", "14").body(full("")).ok()
    });
    let config = Config::of(
        lane,
        [a.to_string(), format!("{{address: {b}, backup: true}}")],
    )
    .with("protocol: http2")
    .with(RETRY)
    .top("listeners: [{address: '127.0.0.1:0', h2c: true}]")
    .route("{pool: web, retry_unsafe: true}");
    let cirque = Cirque::start(config).await;
    let mut client = GrpcClient::over(dial(cirque.address()).await).await;

    assert_eq!(
        client.call("Say", "hi").await.unwrap().into_inner(),
        "b: hi"
    );
    assert_eq!(
        cirque
            .metric("cirque_backend_responses_total", &["a", "5xx"])
            .await,
        1
    );
}
