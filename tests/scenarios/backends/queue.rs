//! `connections.max` and `queue_timeout`.

use std::time::{Duration, Instant};

use crate::failures::assert_failure;
use crate::harness::*;

const ONE_AT_A_TIME: &str = "connections: {max: 1, queue_timeout: 1h}";

#[apply(on_both_lanes)]
async fn requests_beyond_max_wait_and_are_all_served(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).with(ONE_AT_A_TIME)).await;

    let replies = ["1", "2", "3", "4"].map(|body| cirque.post("/hold").body(body).begin());
    cirque.until_metric("cirque_queued_requests", &[], 3).await;
    origin.until_requests(1).await;
    assert_eq!(origin.requests().len(), 1);

    origin.release();
    for (reply, body) in replies.into_iter().zip(["1", "2", "3", "4"]) {
        assert_eq!(reply.await.text(), body);
    }
}

#[apply(on_both_lanes)]
async fn a_request_that_waits_out_queue_timeout_gets_503(lane: Lane) {
    for millis in [0, 100] {
        let origin = Origin::start("a");
        let connections = format!("connections: {{max: 1, queue_timeout: {millis}ms}}");
        let cirque = Cirque::start(Config::of(lane, [&origin]).with(connections)).await;
        let _stream = cirque.get("/events").stream().await;

        let began = Instant::now();
        let reply = cirque.get("/").await;

        assert!(began.elapsed() >= Duration::from_millis(millis));
        assert_failure(
            &cirque,
            reply,
            503,
            "connection_limit_reached",
            "backends_busy",
        )
        .await;
    }
}

#[apply(on_both_lanes)]
async fn a_full_backend_is_passed_over_for_one_with_room(lane: Lane) {
    let origins = Origin::several::<2>();
    let cirque = Cirque::start(Config::of(lane, &origins).with(ONE_AT_A_TIME)).await;

    let stream = cirque.get("/events").stream().await;
    let turns = cirque.client().origins(6).await;

    assert!(!turns.contains(&stream.head.origin()), "{turns}");
}

#[apply(on_both_lanes)]
async fn max_holds_across_a_reload_and_a_client_that_leaves_frees_its_place(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).with(ONE_AT_A_TIME);
    let cirque = Cirque::start(&config).await;
    let stream = cirque.get("/events").stream().await;
    cirque.reload(config).await;

    let waiting = cirque.get("/").begin();
    cirque.until_metric("cirque_queued_requests", &[], 1).await;
    drop(stream);

    assert_eq!(waiting.await.status, 200);
}

#[apply(on_both_lanes)]
async fn a_client_that_leaves_the_queue_is_not_served(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).with(ONE_AT_A_TIME)).await;
    let _stream = cirque.get("/events").stream().await;

    let impatient = cirque.send(GET).await;
    cirque.until_metric("cirque_queued_requests", &[], 1).await;
    drop(impatient);

    cirque.until_metric("cirque_queued_requests", &[], 0).await;
    cirque.stdout.line("failure=client_closed").await;
}
