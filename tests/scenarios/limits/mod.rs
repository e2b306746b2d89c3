//! `limits`, and a pool's `timeouts` once a response has begun.

mod memory;

use std::time::{Duration, Instant};

use crate::failures::{assert_failure, assert_recorded};
use crate::harness::*;

const BLAMED_ON_CLIENT: &str = "http_request_error";

fn head_of_size(size: usize) -> String {
    let head = |filling| format!("GET / HTTP/1.1\r\nHost: h\r\nX-Filling: {filling}\r\n\r\n");
    head("x".repeat(size - head(String::new()).len()))
}

#[apply(on_both_lanes)]
async fn a_head_may_be_as_large_as_header_size_and_no_larger(lane: Lane) {
    let origin = Origin::start("a");
    for size in [1024, 256 * 1024] {
        let config = Config::of(lane, [&origin]).top(format!("limits: {{header_size: {size}}}"));
        let cirque = Cirque::start(config).await;

        let mut client = cirque.send(head_of_size(size)).await;
        assert_eq!(client.reply().await.status, 200);

        client.send(head_of_size(size + 1)).await;
        let reply = client.reply().await;
        assert_failure(&cirque, reply, 431, BLAMED_ON_CLIENT, "head_too_large").await;
    }
}

#[apply(on_both_lanes)]
async fn header_timeout_is_for_the_whole_head_however_it_trickles(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]);
    let cirque = Cirque::start(&config).await;
    // Connected under the old limit, so that only the head is in a hurry.
    let mut client = cirque.send(GET).await;
    client.reply().await;
    cirque
        .reload(config.top("limits: {header_timeout: 100ms}"))
        .await;

    client.send("GET / HTTP/1.1\r\nX-Slow: ").await;
    eventually(async || {
        client.try_send("x").await;
        cirque.metric("cirque_failures_total", &[]).await > 0
    })
    .await;

    let reply = client.reply().await;
    assert_failure(&cirque, reply, 408, BLAMED_ON_CLIENT, "head_timeout").await;
}

#[apply(on_both_lanes)]
async fn a_client_that_never_speaks_is_dropped_after_header_timeout(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).top("limits: {header_timeout: 50ms}");
    let cirque = Cirque::start(config).await;

    assert_eq!(Wire::connect(cirque.address()).await.rest().await, "");
}

#[apply(on_both_lanes)]
async fn a_body_may_be_as_large_as_body_size_and_no_larger(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).top("limits: {body_size: 1000}");
    let cirque = Cirque::start(config).await;

    assert_eq!(cirque.post("/").body(pattern(1000)).await.status, 200);
    let announced = "POST / HTTP/1.1\r\nHost: h\r\nContent-Length: 1001\r\n\r\n";
    let reply = cirque.send(announced).await.reply().await;

    assert_failure(&cirque, reply, 413, BLAMED_ON_CLIENT, "body_too_large").await;
    assert_eq!(origin.requests().len(), 1);
}

#[apply(on_both_lanes)]
async fn a_chunked_body_is_cut_off_at_body_size(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).top("limits: {body_size: 4}");
    let cirque = Cirque::start(config).await;
    let head = "POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n";

    let mut client = cirque.send(format!("{head}4\r\nfour\r\n0\r\n\r\n")).await;
    assert_eq!(client.reply().await.text(), "four");
    client
        .send(format!("{head}4\r\nfour\r\n1\r\n+\r\n0\r\n\r\n"))
        .await;

    let reply = client.reply().await;
    assert_failure(&cirque, reply, 413, BLAMED_ON_CLIENT, "body_too_large").await;
    eventually(async || origin.connections_open() == 0).await;
    assert!(origin.requests()[1..].iter().all(|r| r.body.is_none()));
}

#[apply(on_both_lanes)]
async fn an_idle_client_is_dropped_after_client_timeout(lane: Lane) {
    let origin = Origin::start("a");
    let limits = "limits: {client_timeout: 100ms, header_timeout: 1h}";
    let cirque = Cirque::start(Config::of(lane, [&origin]).top(limits)).await;

    let began = Instant::now();
    let mut client = cirque.send(GET).await;

    assert_eq!(client.reply().await.status, 200);
    assert_eq!(client.rest().await, "");
    assert!(began.elapsed() >= Duration::from_millis(100));
}

#[apply(on_both_lanes)]
async fn a_stalled_upload_gets_408(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).top("limits: {client_timeout: 100ms}");
    let cirque = Cirque::start(config).await;

    let half = "POST / HTTP/1.1\r\nHost: h\r\nContent-Length: 8\r\n\r\nhalf";
    let reply = cirque.send(half).await.reply().await;

    assert_failure(&cirque, reply, 408, BLAMED_ON_CLIENT, "client_timeout").await;
}

#[apply(on_both_lanes)]
async fn a_client_that_stops_reading_is_dropped_after_client_timeout(lane: Lane) {
    let origin = RawOrigin::start();
    let config = Config::of(lane, [&origin]).top("limits: {client_timeout: 100ms}");
    let cirque = Cirque::start(config).await;

    let _client = cirque.send(GET).await;
    let mut backend = origin.answer("HTTP/1.1 200 OK\r\n\r\n").await;
    patiently(async { while backend.try_send(vec![0; 1 << 20]).await {} }).await;

    assert_recorded(&cirque, 200, "client_timeout").await;
}

#[apply(on_both_lanes)]
async fn waiting_for_a_backend_does_not_count_against_the_client(lane: Lane) {
    let origin = Origin::start("a");
    origin.handle(async |_| {
        tokio::time::sleep(Duration::from_millis(200)).await;
        respond(200, "late")
    });
    let config = Config::of(lane, [&origin]).top("limits: {client_timeout: 50ms}");
    let cirque = Cirque::start(config).await;

    let whole = "POST / HTTP/1.1\r\nHost: h\r\nContent-Length: 2\r\n\r\nhi";
    for request in [GET, whole] {
        assert_eq!(cirque.send(request).await.reply().await.text(), "late");
    }
}

#[apply(on_both_lanes)]
async fn a_client_beyond_the_connection_limit_gets_503_until_another_leaves(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).top("limits: {connections: 2}");
    let cirque = Cirque::start(config).await;
    let [first, second] = [cirque.client(), cirque.client()];
    assert_eq!(first.origins(1).await + &second.origins(1).await, "aa");

    let reply = cirque.send(GET).await.reply().await;

    let error = "connection_limit_reached";
    assert_failure(&cirque, reply, 503, error, "too_many_connections").await;
    assert_eq!(first.get("/").await.status, 200);
    drop(second);
    eventually(async || cirque.send(GET).await.reply().await.status == 200).await;
}

#[apply(on_both_lanes)]
async fn a_gap_in_a_sized_body_is_limited_by_the_response_timeout(lane: Lane) {
    let origin = RawOrigin::start();
    let config = Config::of(lane, [&origin]).with("timeouts: {response: 100ms}");
    let cirque = Cirque::start(config).await;

    let half = "HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\nhalf";
    let (stream, _backend) = begun_in_time(&cirque, &origin, half).await;

    assert!(stream.finish().await.is_err());
    cirque.stdout.line("failure=response_timeout").await;
}

#[apply(on_both_lanes)]
async fn a_gap_in_a_stream_is_limited_by_stream_idle_alone(lane: Lane) {
    let origin = RawOrigin::start();
    let timeouts = "timeouts: {response: 100ms, stream_idle: 400ms}";
    let cirque = Cirque::start(Config::of(lane, [&origin]).with(timeouts)).await;

    let began = Instant::now();
    let (stream, _backend) = begun_in_time(&cirque, &origin, "HTTP/1.1 200 OK\r\n\r\n").await;

    assert!(stream.finish().await.is_err());
    assert!(began.elapsed() >= Duration::from_millis(400));
}

/// Asks again for as long as a busy machine makes the head itself late.
async fn begun_in_time(cirque: &Cirque, origin: &RawOrigin, response: &str) -> (Streaming, Wire) {
    patiently(async {
        loop {
            let both = tokio::join!(cirque.get("/").stream(), origin.answer(response));
            if both.0.head.status != 504 {
                return both;
            }
        }
    })
    .await
}

#[apply(on_both_lanes)]
async fn a_backend_that_stops_reading_an_upload_times_out(lane: Lane) {
    let origin = RawOrigin::start();
    let config = Config::of(lane, [&origin]).with("timeouts: {response: 100ms}");
    let cirque = Cirque::start(config).await;

    let upload = "PUT / HTTP/1.1\r\nHost: h\r\nContent-Length: 1000000000\r\n\r\n";
    let mut client = cirque.send(upload).await;
    eventually(async || {
        client.flood(1 << 20).await;
        cirque.metric("cirque_failures_total", &[]).await > 0
    })
    .await;

    let reply = client.reply().await;
    assert_failure(
        &cirque,
        reply,
        504,
        "http_response_timeout",
        "response_timeout",
    )
    .await;
}
