//! Each pool's table of alive backends.

use crate::harness::*;

const KEPT: &str = "caches: {routing: {ttl: 1h}}";

#[apply(on_both_lanes)]
async fn under_load_with_the_default_ttl_nearly_every_selection_is_a_hit(lane: Lane) {
    let origins = Origin::several::<3>();
    let cirque = Cirque::start(Config::of(lane, &origins)).await;

    let mut load = Load::on(&cirque).await;
    load.more_replies(400).await;
    let requests = load.finish().await as u64;

    let cache = cirque.cache("routing").await;
    assert!(cache.hit_rate > 0.9, "{cache:?}");
    assert_eq!(
        cache.hits + cache.misses,
        requests + 1,
        "one is the warm-up"
    );
}

#[apply(on_both_lanes)]
async fn a_change_of_health_or_orders_drops_the_table_at_once(lane: Lane) {
    let [a, b, c] = Origin::several();
    let cirque = Cirque::start(Config::of(lane, [&a, &b, &c]).with(PROBED_OFTEN).top(KEPT)).await;
    let client = cirque.client();

    c.set_healthy(false);
    cirque.until_state(&c, "down").await;
    assert!(!client.origins(6).await.contains('c'));
    cirque.order(&b, "drain").await;
    assert_eq!(client.origins(6).await, "aaaaaa");

    let cache = cirque.cache("routing").await;
    assert_eq!((cache.hits, cache.misses, cache.evictions), (10, 3, 2));
}

#[tokio::test]
async fn a_table_is_checked_again_when_its_ttl_ends() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin]).top("caches: {routing: {ttl: 10ms}}");
    let cirque = Cirque::start(config).await;

    eventually(async || {
        assert_eq!(cirque.get("/").await.status, 200);
        cirque.cache("routing").await.evictions > 0
    })
    .await;
}

#[tokio::test]
async fn a_flush_empties_it_until_the_next_request() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).top(KEPT)).await;

    cirque.flush("routing").await;
    assert_eq!(cirque.cache("routing").await.size, 0);
    assert_eq!(cirque.client().origins(2).await, "aa");

    let cache = cirque.cache("routing").await;
    assert_eq!((cache.hits, cache.misses), (1, 2));
    assert_eq!((cache.size, cache.evictions), (1, 1));
}

#[apply(on_both_lanes)]
async fn switched_off_it_picks_the_same_backends(lane: Lane) {
    let ([a, b, c], dead) = (Origin::several(), Origin::dead("d"));
    let backends = [
        a.with("weight: 2"),
        b.to_string(),
        c.with("backup: true"),
        dead.to_string(),
    ];
    let config = Config::of(lane, backends).top("caches: {routing: {enabled: false}}");
    let cirque = Cirque::start(config).await;

    let turns = cirque.client().origins(9).await;

    assert!("aab".repeat(4).contains(&turns), "{turns}");
    let cache = cirque.cache("routing").await;
    assert_eq!((cache.hits, cache.misses, cache.size), (0, 9, 0));
}
