//! `affinity: {mode: address}`.

use std::collections::HashSet;

use super::setting::*;
use crate::affinity::setting::{Redis, pins};

const BY_ADDRESS: &str = "mode: address";

async fn home_of(host: u8, cirque: &Cirque) -> char {
    greeting(&mut dial_from(host, cirque.address()).await).await
}

#[tokio::test]
async fn a_client_pinned_by_one_replica_keeps_its_backend_on_another() {
    let (redis, greeters) = (Redis::start().await, Greeter::several::<3>());
    let config = relaying_to(&greeters).affinity(BY_ADDRESS).store(&redis);
    let [first, second] = Cirque::replicas(&config.top("threads: 1")).await;
    let mut used = HashSet::new();

    for host in 1..=6 {
        let (pinning, other) = match host {
            1..=4 => (&first, &second),
            _ => (&second, &first),
        };
        let home = home_of(host, pinning).await;
        for replica in [other, other, pinning] {
            assert_eq!(home_of(host, replica).await, home);
        }
        used.insert(home);
    }

    assert_eq!(used.len(), 3);
    assert_eq!(pins(&redis).await, 6);
}

#[tokio::test]
async fn a_client_stays_on_a_draining_backend_and_leaves_a_disabled_one_for_good() {
    let greeters = Greeter::several::<2>();
    let cirque = Cirque::start(relaying_to(&greeters).affinity(BY_ADDRESS)).await;
    let home = home_of(2, &cirque).await;

    order(&cirque, home, "drain").await;
    assert_eq!(home_of(2, &cirque).await, home);
    assert_ne!(home_of(3, &cirque).await, home);

    order(&cirque, home, "disable").await;
    assert_ne!(home_of(2, &cirque).await, home);
    order(&cirque, home, "enable").await;
    for _ in 0..4 {
        assert_ne!(home_of(2, &cirque).await, home);
    }
}

#[tokio::test]
async fn an_open_connection_keeps_its_pin_alive() {
    let (redis, greeter) = (Redis::start().await, Greeter::start("a"));
    let config = relaying_to([&greeter]).affinity(format!("{BY_ADDRESS}, ttl: 3s"));
    let [cirque] = Cirque::replicas(&config.store(&redis)).await;
    let _silent = greeted_by('a', cirque.address()).await;
    let keys: Vec<String> = redis.run("KEYS cirque:pin:*").await;
    let expiry = format!("PEXPIRETIME {}", keys[0]);

    let first: i64 = redis.run(&expiry).await;

    eventually(async || redis.run::<i64>(&expiry).await > first + 500).await;
}

#[apply(on_both_lanes)]
async fn http_is_pinned_by_the_client_that_a_trusted_proxy_names(lane: Lane) {
    let (redis, origins) = (Redis::start().await, Origin::several::<3>());
    let config = Config::of(lane, &origins)
        .affinity(BY_ADDRESS)
        .store(&redis);
    let [first, second] = Cirque::replicas(&config.top("trusted_proxies: [127.0.0.1]")).await;
    let (proxy, mut used) = (first.client(), HashSet::new());

    for host in 2..=7 {
        let named = format!("127.0.0.{host}");
        let reply = proxy.get("/").header("x-forwarded-for", &named).await;
        assert_eq!(reply.header("set-cookie"), None);

        let socket = dial_from(host, second.address()).await;
        let itself = Client::http1_over(second.address(), socket).await;
        assert_eq!(itself.origins(3).await, reply.origin().repeat(3));
        used.insert(reply.origin());
    }

    assert_eq!(used.len(), 3);
}
