//! What clients notice of an upgrade.

use std::process::Stdio;

use nix::sys::signal::kill;
use nix::unistd::Pid;
use tokio::process::Command;

use crate::harness::*;

const UNHURRIED: &str = "shutdown_timeout: 10m";

#[apply(on_both_lanes)]
async fn no_request_fails_under_wrk_across_five_upgrades(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).top("access_log: {to: none}")).await;
    let wrk = Command::new("wrk")
        .args([
            "--threads=1",
            "--connections=16",
            "--duration=5m",
            "--timeout=1m",
        ])
        .arg(format!("http://{}/", cirque.address()))
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .expect("wrk is installed");
    let more_requests = || origin.until_requests(origin.requests().len() + 100);

    more_requests().await;
    let mut line = vec![cirque.upgrade().await];
    while line.len() < 5 {
        more_requests().await;
        line.push(cirque.upgrade_again(line.last().unwrap()).await);
    }
    eventually(async || !cirque.is_running() && !line[..4].iter().any(Descendant::is_running))
        .await;
    more_requests().await;

    kill(Pid::from_raw(wrk.id().unwrap().cast_signed()), SIGINT).unwrap();
    let report =
        String::from_utf8(patiently(wrk.wait_with_output()).await.unwrap().stdout).unwrap();
    assert!(report.contains(" requests in "), "{report}");
    assert!(
        !report.contains("Socket errors") && !report.contains("Non-2xx"),
        "{report}"
    );
}

#[apply(on_both_lanes)]
async fn an_idle_client_is_closed_only_after_its_next_response(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).top(UNHURRIED)).await;
    let mut client = cirque.send(GET).await;
    client.reply().await;

    let successor = cirque.upgrade().await;
    // By the end of a second upgrade, a process that closed idle clients would have done so.
    let _third = cirque.upgrade_again(&successor).await;
    cirque.stderr.line("passing on pins").await;
    client.send(GET).await;

    let reply = client.reply().await;
    assert_eq!(
        (reply.status, reply.header("connection")),
        (200, Some("close"))
    );
    assert_eq!(client.rest().await, "");
    eventually(async || !cirque.is_running() && !successor.is_running()).await;
}

#[apply(on_both_lanes)]
async fn a_response_that_promised_to_keep_the_connection_keeps_it(lane: Lane) {
    let origin = RawOrigin::start();
    let cirque = Cirque::start(Config::of(lane, [&origin]).top(UNHURRIED)).await;
    let mut client = cirque.send(GET).await;
    let mut backend = origin.answer(OK.strip_suffix('k').unwrap()).await;
    client.reply_head().await;

    let _successor = cirque.upgrade().await;
    cirque.stderr.line("draining").await;
    backend.send("k").await;
    assert_eq!(client.read(2).await, "ok");

    client.send(GET).await;
    backend.answer(OK).await;
    assert_eq!(client.reply().await.header("connection"), Some("close"));
}

#[apply(on_both_lanes)]
async fn requests_in_flight_and_streams_go_on_in_the_old_process(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).top(UNHURRIED)).await;
    let mut events = cirque.get("/events").stream().await;
    let held = cirque.post("/hold").body("kept").begin();
    origin.until_requests(2).await;

    let _successor = cirque.upgrade().await;
    origin.release();
    origin.emit("data: 1\n\n");

    assert_eq!(held.await.text(), "kept");
    events.expect("data: 1\n\n").await;
    assert!(cirque.is_running());
    drop(events);
    eventually(async || !cirque.is_running()).await;
}

#[apply(on_both_lanes)]
async fn a_stream_is_cut_at_the_shutdown_timeout(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).top("shutdown_timeout: 200ms")).await;
    let events = cirque.get("/events").stream().await;

    let _successor = cirque.replace().await;

    assert!(events.finish().await.is_err());
    cirque.stderr.line("cutting 1 connections").await;
    assert_eq!(cirque.get("/").await.origin(), "a");
}

#[tokio::test]
async fn a_relieved_process_drains_through_one_stop_signal_and_not_through_two() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).top(UNHURRIED)).await;
    let mut events = cirque.get("/events").stream().await;
    let _successor = cirque.upgrade().await;

    cirque.signal(SIGTERM);
    cirque.stderr.line("told to stop").await;
    origin.emit("data: 1\n\n");
    events.expect("data: 1\n\n").await;

    cirque.signal(SIGTERM);
    assert!(events.finish().await.is_err());
    assert_eq!(cirque.get("/").await.origin(), "a");
}
