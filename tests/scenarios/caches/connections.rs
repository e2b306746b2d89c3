//! Idle connections to backends.

use std::time::{Duration, Instant};

use futures::future::join_all;

use crate::harness::*;

#[apply(on_both_lanes)]
async fn one_connection_carries_request_after_request(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    cirque.client().origins(10).await;

    assert_eq!(origin.connections_used(), 1);
    eventually(async || cirque.cache("connection").await.size == 1).await;
    let cache = cirque.cache("connection").await;
    assert_eq!((cache.hits, cache.misses, cache.evictions), (9, 1, 0));
    assert_eq!(cache.hit_rate, 0.9);
}

#[apply(on_both_lanes)]
async fn a_connection_outlives_the_client_it_was_opened_for(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).top("threads: 1")).await;

    for _ in 0..5 {
        let closing =
            "POST / HTTP/1.1\r\nHost: h\r\nConnection: close\r\nContent-Length: 1\r\n\r\nx";
        assert!(cirque.send(closing).await.rest().await.ends_with(b"x"));
    }

    assert_eq!(origin.connections_used(), 1);
}

#[apply(on_both_lanes)]
async fn switched_off_it_keeps_nothing(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).with("connections: {enabled: false}");
    let cirque = Cirque::start(config).await;

    cirque.client().origins(5).await;

    assert_eq!(origin.connections_used(), 5);
    eventually(async || origin.connections_open() == 0).await;
    let cache = cirque.cache("connection").await;
    assert_eq!((cache.hits, cache.size), (0, 0));
}

#[tokio::test]
async fn probes_reuse_a_connection_and_lose_nothing_when_it_is_closed() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).with(PROBED_OFTEN)).await;

    origin.more_probes(4).await;
    assert!(origin.probes().iter().all(|probe| probe.connection == 1));

    origin.close_connections();
    origin.more_probes(2).await;
    let failed = "cirque_backend_probe_failures_total";
    assert_eq!(cirque.metric(failed, &[]).await, 0);
}

#[apply(on_both_lanes)]
async fn an_idle_connection_is_closed_after_idle_timeout(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).with("connections: {idle_timeout: 300ms}");
    let cirque = Cirque::start(config).await;

    let began = Instant::now();
    cirque.get("/").await;
    eventually(async || origin.connections_open() == 0).await;

    assert!(began.elapsed() >= Duration::from_millis(300));
    let cache = cirque.cache("connection").await;
    assert_eq!((cache.size, cache.evictions), (0, 1));
}

#[apply(on_both_lanes)]
async fn a_busy_connection_is_replaced_after_max_lifetime(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).with("connections: {max_lifetime: 100ms}");
    let cirque = Cirque::start(config).await;
    let client = cirque.client();

    let began = Instant::now();
    eventually(async || client.origins(1).await == "a" && origin.connections_used() == 3).await;

    assert!(began.elapsed() >= Duration::from_millis(200));
}

#[apply(on_both_lanes)]
async fn no_more_than_max_idle_are_kept(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).with("connections: {max_idle: 4}");
    let cirque = Cirque::start(config).await;

    let burst = [(); 10].map(|()| cirque.get("/hold").begin());
    origin.until_requests(10).await;
    origin.release();
    join_all(burst).await;

    cirque
        .until_metric("cache_eviction_total", &["connection"], 6)
        .await;
    assert_eq!(cirque.cache("connection").await.size, 4);
    eventually(async || origin.connections_open() == 4).await;
}

#[apply(on_both_lanes)]
async fn a_connection_that_the_backend_closed_is_dropped_before_a_post_can_meet_it(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;
    let client = cirque.client();
    client.get("/").await;

    origin.close_connections();

    cirque
        .until_metric("cache_eviction_total", &["connection"], 1)
        .await;
    assert_eq!(client.post("/").body("once").await.text(), "once");
}

#[apply(on_both_lanes)]
async fn a_connection_that_the_backend_means_to_close_is_not_kept(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    for head in ["HTTP/1.1 200 OK\r\nConnection: close", "HTTP/1.0 200 OK"] {
        let _client = cirque.send(GET).await;
        let response = format!("{head}\r\nContent-Length: 0\r\n\r\n");

        assert_eq!(origin.answer(response).await.rest().await, "");
    }
}

#[apply(on_both_lanes)]
async fn a_flush_closes_idle_connections_and_spares_busy_ones(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;
    let mut stream = cirque.get("/events").stream().await;
    cirque.get("/").await;
    cirque.until_metric("cache_size", &["connection"], 1).await;

    cirque.flush("connection").await;

    assert_eq!(cirque.cache("connection").await.size, 0);
    eventually(async || origin.connections_open() == 1).await;
    origin.emit("still here");
    stream.expect("still here").await;
}

#[apply(on_both_lanes)]
async fn a_removed_backends_connections_are_closed_as_they_fall_idle(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [&a]).with(PROBED_OFTEN);
    let cirque = Cirque::start(&config).await;
    let held = cirque.get("/hold").begin();
    a.until_requests(1).await;
    cirque.get("/").await;

    cirque.reload(config.backends([&b])).await;
    eventually(async || a.connections_open() == 1).await;
    a.release();

    assert_eq!(held.await.origin(), "a");
    eventually(async || a.connections_open() == 0).await;
}
