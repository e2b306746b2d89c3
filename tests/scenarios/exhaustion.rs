//! More connections, and more failures, than there is room for.

use std::net::SocketAddr;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal::SIGUSR1;

use crate::harness::*;
use crate::tls::site;

const PATIENT: &str = "limits: {header_timeout: 10m}";
const DESCRIPTORS: u32 = 64;

fn raise_own_limit() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
}

async fn unfinished_heads(cirque: &Cirque, count: usize) -> Vec<Wire> {
    let mut clients = Vec::new();
    for _ in 0..count {
        clients.push(cirque.send("GET / HTTP/1.1\r\nHost: cirque.test\r\n").await);
    }
    clients
}

#[apply(on_both_lanes)]
async fn with_5000_clients_trickling_headers_others_are_still_served(lane: Lane) {
    raise_own_limit();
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
    cirque.stderr.line("cannot accept connections").await;

    crowd[0].send("\r\n").await;
    let refusal = crowd[0].reply().await;
    assert_eq!(refusal.status, 503);
    assert!(refusal.text().contains("out of descriptors"));

    drop(crowd);
    cirque.until_metric("cirque_connections", &[], 0).await;
    assert_eq!(cirque.client().origins(4).await.matches('a').count(), 2);
    assert_eq!(cirque.metric("cirque_backend_failures_total", &[]).await, 0);
}

async fn silent_crowd(address: SocketAddr, count: usize) -> Vec<Wire> {
    raise_own_limit();
    let mut crowd = Vec::new();
    for _ in 0..count {
        crowd.push(Wire::connect(address).await);
    }
    crowd
}

async fn assert_operable(cirque: &Cirque) {
    assert_eq!(cirque.admin().get("/healthz").await.status, 200);
    assert_eq!(cirque.admin().post("/reload").await.status, 200);
    let reload = Command::new("reload").config(cirque.path("cirque.yaml"));
    reload.run().await.text();
    assert_eq!(cirque.metric("cirque_reloads_total", &["success"]).await, 2);
    cirque.signal(SIGUSR1);
    cirque.stderr.line("reopened the logs").await;
    let _successor = cirque.upgrade().await;
}

#[tokio::test]
async fn a_crowd_beyond_the_descriptors_is_refused_at_once_and_the_operator_is_still_served() {
    let (origin, (_authority, site)) = (Origin::start("a"), site());
    let plain = Config::of(Lane::Express, [&origin]).top("access_log: {to: log}");
    let proxied = (plain.clone().top("trusted_proxies: [127.0.0.1]"))
        .top("listeners: [{address: '127.0.0.1:0', proxy_protocol: true}]");
    let tls = plain.clone().tls(&[&site], "");

    for (config, connections, refusal) in [
        (&plain, 100, "HTTP/1.1 503"),
        (&plain, 50_000, "HTTP/1.1 503"),
        (&proxied, 50_000, "HTTP/1.1 503"),
        (&tls, 50_000, ""),
    ] {
        let limits = format!("limits: {{header_timeout: 10m, connections: {connections}}}");
        let launch = Launch::run(config.clone().top(limits)).descriptor_limit(256);
        let cirque = Cirque::ready(launch.spawn()).await;

        let mut crowd = silent_crowd(cirque.address(), 400).await;

        let said = crowd[399].rest().await;
        assert_eq!(&said[..said.len().min(12)], refusal.as_bytes());
        let refused = cirque.metric("cirque_failures_total", &["too_many_connections"]);
        assert!(refused.await >= 400 - 256);
        assert_operable(&cirque).await;
    }
}

#[tokio::test]
async fn refused_clients_and_a_crowd_at_the_admin_api_leave_descriptors_for_those_admitted() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin]);
    let config = config.top("limits: {header_timeout: 10m, connections: 1}");
    let cirque = Cirque::ready(Launch::run(config).descriptor_limit(256).spawn()).await;
    let mut admitted = Wire::connect(cirque.address()).await;

    let _at_admin = silent_crowd(cirque.admin().address, 300).await;
    let mut refused = silent_crowd(cirque.address(), 300).await;
    assert_eq!(refused[299].reply().await.status, 503);

    admitted.send(GET).await;
    assert_eq!(admitted.reply().await.origin(), "a");
}

#[tokio::test]
async fn neither_backends_nor_files_take_the_operators_descriptors() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin])
        .top("listeners: [{address: '127.0.0.1:0', h2c: true}]")
        .route("{path: /events, pool: web}")
        .route("{files: site}");

    for target in ["/events", "/large"] {
        let launch = Launch::run(&config).file("site/large", pattern(16 << 20));
        let cirque = Cirque::ready(launch.descriptor_limit(DESCRIPTORS).spawn()).await;
        let (client, mut streams) = (Client::h2c(cirque.address()).await, Vec::new());

        for _ in 0..DESCRIPTORS {
            streams.push(client.get(target).stream().await);
        }

        assert_eq!(streams.last().unwrap().head.status, 503);
        assert_operable(&cirque).await;
    }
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
