//! `limits` on HTTP/2, and floods of streams and frames.

use std::time::Duration;

use h2::Reason;
use http::Method;
use tokio::time::sleep;

use super::to_both_protocols;
use crate::failures::{assert_failure, assert_recorded};
use crate::harness::*;

const REQUEST_ERROR: &str = "http_request_error";

#[apply(to_both_protocols)]
async fn a_head_over_header_size_gets_431_and_the_connection_goes_on(
    origin: Origin,
    config: Config,
) {
    let cirque = Cirque::start(config.top("limits: {header_size: 4KiB}")).await;
    let client = cirque.h2c().await;
    let padded = |length| client.get("/").header("x-padding", &"x".repeat(length));

    assert_failure(
        &cirque,
        padded(4096).await,
        431,
        REQUEST_ERROR,
        "head_too_large",
    )
    .await;
    assert_eq!(padded(10_000).await.status, 431);
    assert_eq!(padded(4000).await.status, 200);

    assert_eq!(origin.requests().len(), 1);
}

#[apply(on_both_lanes)]
async fn a_refused_head_request_gets_no_body(lane: Lane) {
    let config = Config::of(lane, ["127.0.0.1:1"]).h2c();
    let cirque = Cirque::start(config.top("limits: {header_size: 4KiB}")).await;

    let call = cirque.h2c().await.request(Method::HEAD, "/");
    let reply = call.header("x-padding", &"x".repeat(4096)).await;

    assert_eq!(reply.status, 431);
    assert!(reply.body.is_empty());
}

#[apply(to_both_protocols)]
async fn a_head_with_too_many_fields_gets_431(origin: Origin, config: Config) {
    let cirque = Cirque::start(config).await;

    let call = cirque.h2c().await.get("/");
    let reply = (0..300)
        .fold(call, |call, _| call.another_header("x", "1"))
        .await;

    assert_failure(&cirque, reply, 431, REQUEST_ERROR, "head_too_large").await;
    assert!(origin.requests().is_empty());
}

#[apply(to_both_protocols)]
async fn a_body_over_body_size_gets_413_with_or_without_a_length(origin: Origin, config: Config) {
    let cirque = Cirque::start(config.top("limits: {body_size: 1KiB}")).await;
    let client = cirque.h2c().await;

    let reply = client.put("/").body(pattern(1025)).await;
    assert_failure(&cirque, reply, 413, REQUEST_ERROR, "body_too_large").await;
    let (pieces, body) = channel();
    pieces.send(pattern(1025)).unwrap();
    assert_eq!(client.put("/").streamed_body(body).await.status, 413);

    assert!(
        origin
            .requests()
            .iter()
            .all(|request| request.body.is_none())
    );
    assert_eq!(client.put("/").body(pattern(1024)).await.status, 200);
}

#[apply(to_both_protocols)]
async fn a_stalled_upload_gets_408(origin: Origin, config: Config) {
    let cirque = Cirque::start(config.top("limits: {client_timeout: 100ms}")).await;

    let (pieces, body) = channel();
    pieces.send("half".into()).unwrap();
    let reply = cirque.h2c().await.put("/").streamed_body(body).await;

    assert_failure(&cirque, reply, 408, REQUEST_ERROR, "client_timeout").await;
    assert!(
        origin
            .requests()
            .iter()
            .all(|request| request.body.is_none())
    );
    assert_eq!(cirque.metric("cirque_backend_failures_total", &[]).await, 0);
}

#[tokio::test]
async fn an_upload_that_outlasts_its_response_is_cut_only_when_it_stalls() {
    let origin = RawOrigin::start();
    let config = Config::of(Lane::Express, [&origin])
        .h2c()
        .top("limits: {client_timeout: 2s}");
    let cirque = Cirque::start(config).await;
    let mut frames = Frames::connect(cirque.address()).await;
    frames.head(1, &[("content-length", "1000")], false);
    frames.flush().await;
    let mut backend = origin.answer(OK).await;
    assert_eq!(frames.hear().await, Heard::Ok(1));

    for _ in 0..30 {
        sleep(Duration::from_millis(100)).await;
        frames.data(1, "x", false);
        frames.flush().await;
        assert_eq!(backend.read(1).await, "x");
    }

    assert_eq!(backend.rest().await, "");
    assert_eq!(frames.hear().await, Heard::Reset(1, Reason::NO_ERROR));
}

#[apply(to_both_protocols)]
async fn a_stream_that_is_not_read_is_reset_after_client_timeout(origin: Origin, config: Config) {
    origin.handle(async |_| respond(200, pattern(1 << 20)));
    let cirque = Cirque::start(config.top("limits: {client_timeout: 100ms}")).await;
    let mut frames = Frames::connect(cirque.address()).await;

    frames.head(1, &[], true);

    assert_eq!(frames.hear().await, Heard::Ok(1));
    assert!(matches!(frames.hear().await, Heard::Reset(1, _)));
    assert_recorded(&cirque, 200, "client_timeout").await;
}

#[apply(to_both_protocols)]
async fn an_idle_connection_is_closed_however_often_it_pings(origin: Origin, config: Config) {
    let cirque = Cirque::start(config.top("limits: {client_timeout: 100ms}")).await;
    let mut frames = Frames::connect(cirque.address()).await;
    frames.head(1, &[(":path", "/hold")], true);
    frames.flush().await;
    origin.until_requests(1).await;

    sleep(Duration::from_millis(300)).await;
    origin.release();

    assert_eq!(frames.hear().await, Heard::Ok(1));
    assert_eq!(frames.hear().await, Heard::GoAway(Reason::NO_ERROR));
    eventually(async || {
        frames.ping();
        !frames.flush().await
    })
    .await;
}

#[tokio::test]
async fn a_preface_or_a_first_head_that_is_never_finished_ends_at_header_timeout() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin])
        .h2c()
        .top("limits: {header_timeout: 100ms}");
    let cirque = Cirque::start(config).await;

    for preface in ["PRI * HT", "PRI * HTTP/2.0\r\n\r\nS"] {
        cirque.send(preface).await.rest().await;
    }
    let mut frames = Frames::connect(cirque.address()).await;
    frames.unfinished_head(1, 2);
    frames.flush().await;

    frames.wire.rest().await;
    assert!(origin.requests().is_empty());
}

#[apply(to_both_protocols)]
async fn streams_beyond_the_limit_are_refused(origin: Origin, config: Config) {
    let cirque = Cirque::start(config.top("limits: {streams: 100}")).await;
    let mut frames = Frames::connect(cirque.address()).await;

    for stream in (1..=201).step_by(2) {
        frames.head(stream, &[(":path", "/hold")], true);
    }

    assert_eq!(
        frames.hear().await,
        Heard::Reset(201, Reason::REFUSED_STREAM)
    );
    origin.until_requests(100).await;
    origin.release();
    for _ in 0..100 {
        assert!(matches!(frames.hear().await, Heard::Ok(_)));
    }
    assert_eq!(origin.requests().len(), 100);
}

#[apply(to_both_protocols)]
async fn a_client_may_cancel_all_its_streams_but_not_without_end(origin: Origin, config: Config) {
    let cirque = Cirque::start(config.top("threads: 1")).await;
    // With a connection at hand, a request goes to the backend without a pause.
    cirque.get("/").await;
    let cancelling = async |count: u32| {
        let mut frames = Frames::connect(cirque.address()).await;
        for stream in (1..2 * count).step_by(2) {
            frames.head(stream, &[(":path", "/hold")], true);
            frames.cancel(stream);
        }
        frames.head(2 * count + 1, &[], true);
        frames.hear().await
    };

    assert_eq!(cancelling(100).await, Heard::Ok(201));
    assert_eq!(
        cancelling(500).await,
        Heard::GoAway(Reason::ENHANCE_YOUR_CALM)
    );

    cirque
        .until_metric("cirque_backend_in_flight", &[], 0)
        .await;
    assert!(
        origin
            .requests()
            .iter()
            .all(|request| request.target != "/hold")
    );
}

#[apply(to_both_protocols)]
async fn a_flood_of_empty_frames_ends_its_connection(origin: Origin, config: Config) {
    let cirque = Cirque::start(config).await;
    let mut continued = Frames::connect(cirque.address()).await;
    continued.unfinished_head(1, 1000);
    let mut empty = Frames::connect(cirque.address()).await;
    empty.head(1, &[], false);
    (0..1000).for_each(|_| empty.data(1, "", false));

    for mut frames in [continued, empty] {
        assert_eq!(
            frames.hear().await,
            Heard::GoAway(Reason::ENHANCE_YOUR_CALM)
        );
    }

    assert!(
        origin
            .requests()
            .iter()
            .all(|request| request.body.is_none())
    );
    assert_eq!(cirque.h2c().await.get("/").await.status, 200);
}
