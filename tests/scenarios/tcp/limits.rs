//! Who may connect, how many at once, and how long a connection may be idle.

use std::time::{Duration, Instant};

use super::setting::*;

#[tokio::test]
async fn only_a_client_that_is_allowed_and_not_denied_gets_through() {
    let greeter = Greeter::start("a");
    let guarded = "tcp: {pool: web, allow: [127.0.0.0/28], deny: [127.0.0.8/30]}";
    let cirque = Cirque::start(relaying_to([&greeter]).top(listeners([guarded]))).await;

    for (host, heard) in [(2, "a"), (9, ""), (12, "a"), (16, "")] {
        let mut client = Wire::new(dial_from(host, cirque.address()).await);
        assert_eq!(client.read_some(1).await.unwrap_or_default(), heard);
    }

    cirque.until_metric(FAILURES, &["address_denied"], 2).await;
    let line = cirque.stdout.line("127.0.0.9 - - ").await;
    assert!(line.contains(r#""-" 403 0 "#), "{line}");
}

#[tokio::test]
async fn behind_a_proxy_the_client_that_its_header_names_is_judged() {
    let greeter = Greeter::start("a");
    let guarded = "proxy_protocol: true, tcp: {pool: web, allow: [203.0.113.0/24]}";
    let config = relaying_to([&greeter]).top(listeners([guarded]));
    let cirque = Cirque::start(config.top("trusted_proxies: [127.0.0.1]")).await;
    let from = |client: &str| format!("PROXY TCP4 {client} 192.0.2.1 4711 80\r\nearly");

    let mut allowed = cirque.send(from("203.0.113.7")).await;
    let mut denied = cirque.send(from("198.51.100.7")).await;
    let mut unnamed = cirque.send("no header at all\r\n").await;

    assert_eq!(allowed.read(6).await, "aearly");
    assert_eq!(denied.rest().await, "");
    assert_eq!(unnamed.rest().await, "");
    for failure in ["address_denied", "bad_proxy_header"] {
        cirque.until_metric(FAILURES, &[failure], 1).await;
    }
    drop(allowed);
    cirque.stdout.line("203.0.113.7 - - ").await;
}

#[tokio::test]
async fn a_connection_beyond_a_backends_max_waits_for_a_place() {
    let greeter = Greeter::start("a");
    let config = relaying_to([&greeter]).with("connections: {max: 1, queue_timeout: 1h}");
    let cirque = Cirque::start(config).await;
    let first = greeted_by('a', cirque.address()).await;

    let mut second = cirque.send("early").await;
    cirque.until_metric("cirque_queued_requests", &[], 1).await;
    drop(first);

    assert_eq!(second.read(6).await, "aearly");
}

#[tokio::test]
async fn a_connection_that_waits_out_queue_timeout_is_closed() {
    let greeter = Greeter::start("a");
    let config = relaying_to([&greeter]).with("connections: {max: 1, queue_timeout: 100ms}");
    let cirque = Cirque::start(config).await;
    let mut first = greeted_by('a', cirque.address()).await;

    let began = Instant::now();
    assert_closed_for("backends_busy", &cirque, dial(cirque.address()).await).await;

    assert!(began.elapsed() >= Duration::from_millis(100));
    assert_echoes(&mut first, 1).await;
}

#[tokio::test]
async fn a_client_beyond_the_limit_on_connections_is_closed_without_a_byte() {
    let greeter = Greeter::start("a");
    let cirque = Cirque::start(relaying_to([&greeter]).top("limits: {connections: 1}")).await;
    let first = greeted_by('a', cirque.address()).await;

    let second = dial(cirque.address()).await;
    assert_closed_for("too_many_connections", &cirque, second).await;

    drop(first);
    cirque.until_metric("cirque_connections", &[], 0).await;
    assert_eq!(greetings(&cirque, 1).await, "a");
}

#[tokio::test]
async fn stream_idle_closes_a_silent_connection_but_not_one_that_is_busy_one_way() {
    let origin = RawOrigin::start();
    let config = relaying_to([&origin])
        .with("timeouts: {stream_idle: 1s, response: 50ms}")
        .top("limits: {header_timeout: 50ms, client_timeout: 50ms}");
    let cirque = Cirque::start(config).await;
    let open = async || (cirque.send("x").await, origin.accept().await);
    let (mut uploader, mut receiving) = open().await;
    let (mut downloader, mut sending) = open().await;
    let began = Instant::now();
    let (mut silent, mut unheard) = open().await;

    eventually(async || {
        uploader.send("x").await;
        sending.send("x").await;
        !cirque.stdout.matching("failure=idle_timeout").is_empty()
    })
    .await;

    assert!(began.elapsed() >= Duration::from_millis(900));
    assert_eq!(silent.rest().await, "");
    assert_eq!(unheard.rest().await, "x");
    uploader.send("still here").await;
    receiving.read_until("still here").await;
    sending.send("still here").await;
    downloader.read_until("still here").await;
    cirque.until_metric(FAILURES, &["idle_timeout"], 1).await;
}
