//! Stopping: as soon as nothing is in flight, and no sooner.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal::{SIGQUIT, SIGUSR2};

use crate::harness::*;

const PATIENT: &str = "shutdown_timeout: 1h";
const DELAYED: &str = "shutdown_delay: 1h";

#[apply(on_both_lanes)]
async fn idle_connections_do_not_delay_the_exit(lane: Lane) {
    for signal in [SIGTERM, SIGINT] {
        let origin = Origin::start("a");
        let config = Config::of(lane, [&origin]).top("limits: {header_timeout: 1h}");
        let cirque = Cirque::start(config.top(PATIENT)).await;
        let mut silent = Wire::connect(cirque.address()).await;
        let mut served = cirque.send(GET).await;
        served.reply().await;

        cirque.signal(signal);

        assert!(cirque.exit().await.success());
        assert_eq!(silent.rest().await, "");
        assert_eq!(served.rest().await, "");
    }
}

#[apply(on_both_lanes)]
async fn a_request_in_flight_is_finished_and_logged_while_new_clients_are_refused(lane: Lane) {
    let (origin, port) = (Origin::start("a"), Port::reserve());
    let listeners = format!("listeners: [{{address: '{}'}}]", port.address);
    let cirque = Cirque::start(Config::of(lane, [&origin]).top(listeners).top(PATIENT)).await;
    let held = cirque.post("/hold").body("whole").begin();
    origin.until_requests(1).await;

    cirque.signal(SIGTERM);
    eventually(async || tokio::net::TcpStream::connect(port.address).await.is_err()).await;
    assert_eq!(cirque.admin().get("/readyz").await.status, 503);
    assert_eq!(cirque.admin().get("/healthz").await.status, 200);
    origin.release();

    let reply = held.await;
    assert_eq!(reply.text(), "whole");
    assert_eq!(reply.header("connection"), Some("close"));
    assert!(cirque.exit().await.success());
    cirque.stdout.line("POST /hold").await;
}

#[apply(on_both_lanes)]
async fn a_response_begun_before_the_signal_ends_whole(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(lane, [&origin]).top(PATIENT)).await;
    let mut client = cirque.send(GET).await;
    let mut backend = origin.answer(OK.strip_suffix("ok").unwrap()).await;
    client.reply_head().await;

    cirque.signal(SIGTERM);
    cirque.stderr.line("draining").await;
    backend.send("ok").await;

    assert_eq!(client.rest().await, "ok");
    assert!(cirque.exit().await.success());
}

#[apply(on_both_lanes)]
async fn shutdown_timeout_cuts_what_is_left(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).top("shutdown_timeout: 200ms")).await;
    let stream = cirque.get("/events").stream().await;

    let began = Instant::now();
    cirque.signal(SIGTERM);

    assert!(cirque.exit().await.success());
    assert!(began.elapsed() >= Duration::from_millis(200));
    assert!(stream.finish().await.is_err());
    cirque.stderr.line("cutting 1 connections").await;
}

#[apply(on_both_lanes)]
async fn a_second_signal_exits_at_once(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).top(PATIENT)).await;
    let mut stream = cirque.get("/events").stream().await;

    cirque.signal(SIGTERM);
    cirque.stderr.line("draining").await;
    origin.emit("data: on\n\n");
    stream.expect("data: on\n\n").await;
    cirque.signal(SIGTERM);

    cirque.exit().await;
    cirque.stderr.line("second signal").await;
    assert!(stream.finish().await.is_err());
}

#[tokio::test]
async fn a_signal_during_the_first_probes_is_obeyed() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin]).with("health: {path: /hold, timeout: 1h}");
    let process = Launch::run(config).spawn();
    origin.more_probes(1).await;

    process.signal(SIGHUP);
    process.signal(SIGTERM);

    assert!(process.exit().await.success());
}

#[apply(on_both_lanes)]
async fn during_the_delay_it_is_not_ready_and_does_all_else_but_upgrade(lane: Lane) {
    let [a, b] = Origin::several();
    let cirque = Cirque::start(Config::of(lane, [&a])).await;
    cirque.reload(Config::of(lane, [&a]).top(DELAYED)).await;
    let old = cirque.client();
    assert_eq!(old.origins(1).await, "a");

    cirque.signal(SIGTERM);
    eventually(async || cirque.admin().get("/readyz").await.status == 503).await;
    assert_eq!(
        old.origins(2).await + &cirque.client().origins(2).await,
        "aaaa"
    );

    cirque.signal(SIGUSR2);
    cirque.stderr.line("it has been told to stop").await;
    cirque.reload(Config::of(lane, [&b]).top(PATIENT)).await;
    assert_eq!(cirque.admin().get("/readyz").await.status, 503);
    let held = cirque.get("/hold").begin();
    b.until_requests(1).await;

    // A second signal ends only the delay.
    cirque.signal(SIGTERM);
    cirque.stderr.line("draining").await;
    b.release();
    assert_eq!(held.await.origin(), "b");
    assert!(cirque.exit().await.success());
}

#[tokio::test]
async fn shutdown_timeout_begins_when_the_delay_ends() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin]).top("shutdown_delay: 300ms");
    let cirque = Cirque::start(config.top("shutdown_timeout: 300ms")).await;
    let _stream = cirque.get("/events").stream().await;

    let began = Instant::now();
    cirque.signal(SIGTERM);

    assert!(cirque.exit().await.success());
    assert!(began.elapsed() >= Duration::from_millis(600));
}

#[tokio::test]
async fn there_is_no_delay_for_a_person_or_after_an_upgrade() {
    let origin = Origin::start("a");
    for signal in [SIGINT, SIGQUIT] {
        let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).top(DELAYED)).await;

        let successor = cirque.replace().await;
        successor.signal(signal);

        successor.until_gone().await;
        assert!(cirque.exit().await.success());
        assert_eq!(cirque.stderr.matching("] stopped").len(), 2);
    }
}
