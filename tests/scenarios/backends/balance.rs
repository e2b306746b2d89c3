//! The five methods. The bounds on random ones fail by chance less than once in a billion runs.

use std::collections::HashSet;
use std::time::Duration;

use super::share;
use crate::harness::*;

#[apply(on_both_lanes)]
async fn round_robin_interleaves_weights(lane: Lane) {
    let [a, b, c] = Origin::several();
    let backends = [
        a.with("weight: 3"),
        b.with("weight: 2"),
        c.with("weight: 1"),
    ];
    let cirque = Cirque::start(Config::of(lane, backends)).await;

    let turns = cirque.client().origins(24).await;

    for start in 0..=18 {
        let lap = &turns[start..start + 6];
        assert_eq!(["a", "b", "c"].map(|name| share(lap, name)), [3, 2, 1]);
    }
    assert!(!turns.contains("aaa") && !turns.contains("bb"), "{turns}");
}

#[apply(on_both_lanes)]
async fn random_follows_weights_in_no_order(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [a.with("weight: 3"), b.with("weight: 1")]);
    let cirque = Cirque::start(config.with("balance: random")).await;

    let turns = cirque.client().origins(500).await;

    assert!((60..=190).contains(&share(&turns, "b")), "{turns}");
    assert!(turns.contains("bb"), "{turns}");
}

#[apply(on_both_lanes)]
async fn least_requests_avoids_a_busy_backend(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [&a]).with("balance: least_requests");
    let cirque = Cirque::start(&config).await;
    let _stream = cirque.get("/events").stream().await;
    cirque.reload(config.backends([&a, &b])).await;

    let turns = cirque.client().origins(40).await;

    assert!(share(&turns, "a") <= 5, "{turns}");
}

#[apply(on_both_lanes)]
async fn peak_ewma_avoids_a_slow_backend(lane: Lane) {
    let [fast, slow] = Origin::several();
    slow.handle(async |_| {
        tokio::time::sleep(Duration::from_millis(300)).await;
        respond(200, "")
    });
    let config = Config::of(lane, [&fast, &slow]).with("balance: peak_ewma");
    let cirque = Cirque::start(config).await;
    let client = cirque.client();

    eventually(async || client.origins(1).await == slow.name).await;

    eventually(async || share(&client.origins(30).await, fast.name) == 30).await;
}

/// The origin that each of 60 keys leads to. `ask` puts a key into a request.
async fn homes(ask: impl Fn(&str) -> Call) -> Vec<String> {
    let mut homes = Vec::new();
    for key in 0..60 {
        homes.push(ask(&format!("key{key}")).await.origin());
    }
    homes
}

#[apply(on_both_lanes)]
async fn hash_gives_a_key_the_same_backend_wherever_it_is_read(lane: Lane) {
    let origins = Origin::several::<3>();
    let config = Config::of(lane, &origins).with("balance: hash");
    let cirque = Cirque::start(config.clone().with("hash: {header: X-Tenant}")).await;
    let client = cirque.client();

    let by_header = homes(|key| cirque.get("/").header("x-tenant", key)).await;
    cirque
        .reload(config.clone().with("hash: {cookie: id}"))
        .await;
    let by_cookie = homes(|key| client.get("/").header("cookie", &format!("x=1; id={key}"))).await;
    cirque.reload(config.with("hash: {query: id}")).await;
    let by_query = homes(|key| client.get(&format!("/?x=1&id={key}"))).await;

    assert_eq!(by_header.iter().collect::<HashSet<_>>().len(), 3);
    assert_eq!(by_cookie, by_header);
    assert_eq!(by_query, by_header);
}

#[apply(on_both_lanes)]
async fn hash_without_a_key_goes_by_the_clients_address(lane: Lane) {
    let origins = Origin::several::<3>();
    let cirque = Cirque::start(Config::of(lane, &origins).with("balance: hash")).await;

    let homes = homes(|key| cirque.get(&format!("/{key}"))).await;

    assert_eq!(homes.iter().collect::<HashSet<_>>().len(), 1);
}

#[apply(on_both_lanes)]
async fn hash_moves_only_the_keys_of_a_backend_that_is_lost(lane: Lane) {
    let [a, b, c] = Origin::several();
    let config = Config::of(lane, [&a, &b, &c]).with("balance: hash");
    let cirque = Cirque::start(config.with("hash: {header: X-Tenant}")).await;
    let client = cirque.client();
    let ask = |key: &str| client.get("/").header("x-tenant", key);

    let before = homes(ask).await;
    cirque.order(&c, "disable").await;
    let during = homes(ask).await;
    cirque.order(&c, "enable").await;

    for (before, during) in before.iter().zip(&during) {
        assert_eq!(before != during, before == "c");
    }
    assert_eq!(homes(ask).await, before);
}
