//! More connections, and more failures, than there is room for.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::harness::*;

const PATIENT: &str = "limits: {header_timeout: 10m}";
const DESCRIPTORS: u32 = 64;

async fn unfinished_heads(cirque: &Cirque, count: usize) -> Vec<Wire> {
    let mut clients = Vec::new();
    for _ in 0..count {
        clients.push(cirque.send("GET / HTTP/1.1\r\nHost: cirque.test\r\n").await);
    }
    clients
}

#[apply(on_both_lanes)]
async fn with_5000_clients_trickling_headers_others_are_still_served(lane: Lane) {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).top(PATIENT)).await;
    let mut slow = unfinished_heads(&cirque, 5000).await;
    cirque.until_metric("cirque_connections", &[], 5000).await;

    for some in slow.chunks_mut(250) {
        for client in some {
            client.send("X-Slow: 1\r\n").await;
        }
        assert_eq!(cirque.get("/").await.origin(), "a");
    }

    assert_eq!(origin.requests().len(), 20);
    slow[0].send("\r\n").await;
    assert_eq!(slow[0].reply().await.origin(), "a");
}

#[apply(on_both_lanes)]
async fn running_out_of_descriptors_gets_503_and_is_not_held_against_the_backend(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [&a, &b])
        .top(PATIENT)
        .with("eject: {after: 1, for: 1h}");
    let cirque = Cirque::ready(Launch::run(config).descriptor_limit(DESCRIPTORS).spawn()).await;
    let mut crowd = unfinished_heads(&cirque, 2 * DESCRIPTORS as usize).await;
    let mut waiting = cirque.send(GET).await;
    cirque.stderr.line("cannot accept connections").await;

    crowd[0].send("\r\n").await;
    let refusal = crowd[0].reply().await;
    assert_eq!(refusal.status, 503);
    assert!(refusal.text().contains("out of descriptors"));

    drop(crowd);
    assert!([200, 503].contains(&waiting.reply().await.status));
    cirque.until_metric("cirque_connections", &[], 1).await;
    assert_eq!(cirque.client().origins(4).await.matches('a').count(), 2);
    assert_eq!(cirque.metric("cirque_backend_failures_total", &[]).await, 0);
}

#[tokio::test]
async fn a_probe_that_finds_no_descriptor_changes_no_verdict() {
    let origin = Origin::start("a");
    let health = "health: {interval: 10ms, timeout: 1m, fall: 1, rise: 100000}";
    let config = Config::of(Lane::Express, [&origin])
        .top(PATIENT)
        .with(health);
    let cirque = Cirque::ready(Launch::run(config).descriptor_limit(DESCRIPTORS).spawn()).await;

    let crowd = unfinished_heads(&cirque, 2 * DESCRIPTORS as usize).await;
    cirque.stderr.line("cannot probe ").await;
    drop(crowd);

    cirque.until_metric("cirque_connections", &[], 0).await;
    assert_eq!(cirque.metric("cirque_backend_up", &[]).await, 1);
}

fn without_ejection(lane: Lane, origins: &[Origin]) -> Config {
    let config = Config::of(lane, origins).top("threads: 1");
    config.with("eject: {after: 0}")
}

#[apply(on_both_lanes)]
async fn retries_cannot_multiply_an_outage(lane: Lane) {
    let origins: [Origin; 3] = Origin::several();
    origins
        .iter()
        .for_each(|origin| origin.handle(|_| async { None }));
    let cirque = Cirque::start(without_ejection(lane, &origins)).await;
    let client = cirque.client();

    for _ in 0..200 {
        assert_eq!(client.get("/").await.status, 502);
    }

    // A reserve of 100, and one for every five requests. With no budget there would be 400.
    let attempts: usize = origins.iter().map(|origin| origin.requests().len()).sum();
    assert!((130..=140).contains(&(attempts - 200)), "{attempts}");
}

#[apply(on_both_lanes)]
async fn going_round_a_dead_backend_needs_no_budget(lane: Lane) {
    let origins: [Origin; 2] = Origin::several();
    let cirque = Cirque::start(without_ejection(lane, &origins)).await;

    origins[0].kill();

    assert_eq!(cirque.client().origins(400).await, "b".repeat(400));
    assert!(cirque.metric("cirque_retries_total", &[]).await >= 200);
}
