//! Orders with `?scope=fleet`, which reach every replica that shares the store.

use serde_json::{Value, json};

use super::setting::*;

async fn assert_every_order_reaches_all(replicas: &[Cirque]) {
    let steps = [
        ("a/drain", "a:draining b:up c:up", "bc"),
        ("b/disable", "a:draining b:disabled c:up", "c"),
        ("a/enable", "a:up b:disabled c:up", "ac"),
    ];
    for (giver, (order, members, turns)) in replicas.iter().cycle().zip(steps) {
        let reply = order_fleet(giver, order).await;

        assert_eq!(reply.status, 200, "{}", reply.text());
        assert_eq!(states(giver).await, members);
        for replica in replicas {
            until_states(replica, members).await;
            assert_eq!(taking_turns(replica).await, turns);
        }
    }
}

async fn until_stored(redis: &Redis) {
    eventually(async || redis.run::<bool>("EXISTS cirque:orders:v1").await).await;
}

/// Writes the record, with these orders for the pool `web`.
async fn store_orders(redis: &Redis, orders: Value) {
    let record = json!({"web": orders});
    let command = format!("SET cirque:orders:v1 v1:{record} EX 3600");
    redis.run::<()>(&command).await;
}

async fn stored_orders(redis: &Redis) -> Value {
    let text: String = redis.run("GET cirque:orders:v1").await;
    let record: Value = serde_json::from_str(text.strip_prefix("v1:").unwrap()).unwrap();
    record["web"].clone()
}

#[tokio::test]
async fn an_order_reaches_every_replica_over_redis() {
    let (redis, origins) = (Redis::start().await, Origin::several::<3>());
    let config = fixed(Lane::Express, &origins).store(&redis);
    let replicas: [_; 2] = Cirque::replicas(&config).await;

    assert_every_order_reaches_all(&replicas).await;
}

#[cfg(feature = "peers")]
#[tokio::test]
async fn an_order_reaches_every_replica_among_peers() {
    let quorum = crate::harness::peers::Quorum::of(3);
    let origins = Origin::several::<3>();
    let config = fixed(Lane::Express, &origins);
    let replicas: [_; 3] = quorum.replicas(&config, PATIENT).await;

    assert_every_order_reaches_all(&replicas).await;
}

#[tokio::test]
async fn an_order_stays_on_its_replica_unless_the_fleet_is_named() {
    let (redis, origins) = (Redis::start().await, Origin::several::<4>());
    let config = fixed(Lane::Express, &origins).store(&redis);
    let [first, second] = Cirque::replicas(&config).await;

    for (order, status) in [
        ("a/drain", 200),
        ("b/drain?scope=replica", 200),
        ("c/drain?scope=world", 400),
        ("z/drain?scope=fleet", 404),
    ] {
        let target = format!("/pools/web/backends/{order}");
        assert_eq!(first.admin().post(&target).await.status, status, "{order}");
    }
    let reply = order_fleet(&first, "d/drain").await;

    assert_eq!(
        reply.json(),
        json!({"pool": "web", "backend": "d", "state": "draining", "shared": true})
    );
    until_states(&second, "a:up b:up c:up d:draining").await;
    assert_eq!(
        states(&first).await,
        "a:draining b:draining c:up d:draining"
    );
}

#[tokio::test]
async fn with_no_shared_store_it_is_refused_and_nothing_is_done() {
    let a = Origin::start("a");
    let cirque = Cirque::start(fixed(Lane::Express, [&a])).await;

    assert_eq!(order_fleet(&cirque, "a/disable").await.status, 409);

    assert_eq!(states(&cirque).await, "a:up");
}

#[tokio::test]
async fn orders_given_at_once_on_different_replicas_all_hold() {
    let (redis, origins) = (Redis::start().await, Origin::several::<4>());
    let config = fixed(Lane::Express, &origins).store(&redis);
    let [first, second] = Cirque::replicas(&config).await;

    tokio::join!(
        order_fleet(&first, "a/drain"),
        order_fleet(&second, "b/disable"),
        order_fleet(&first, "c/disable"),
        order_fleet(&second, "d/drain"),
    );

    for replica in [&first, &second] {
        until_states(replica, "a:draining b:disabled c:disabled d:draining").await;
    }
}

#[tokio::test]
async fn a_replica_that_starts_later_or_discovers_the_backend_later_obeys() {
    let (redis, [a, b, c]) = (Redis::start().await, Origin::several());
    let config = fixed(Lane::Express, [&a, &b, &c]).store(&redis);
    let [giver] = Cirque::replicas(&config).await;
    order_fleet(&giver, "b/drain").await;
    order_fleet(&giver, "c/disable").await;
    giver.crash().await;

    let late = start_listing(&with_source(config, FROM_FILE), [&a, &b]).await;
    until_states(&late, "a:up b:draining").await;
    list(&late, [&a, &b, &c]);

    eventually(async || {
        assert_eq!(taking_turns(&late).await, "a");
        states(&late).await == "a:up b:draining c:disabled"
    })
    .await;
}

#[tokio::test]
async fn in_an_outage_it_applies_here_and_is_shared_when_the_store_returns() {
    let (mut redis, origins) = (Redis::start().await, Origin::several::<2>());
    let config = fixed(Lane::Express, &origins).store(&redis);
    let [first, second] = Cirque::replicas(&config).await;
    redis.stop();
    first.until_store_is_down().await;

    let reply = order_fleet(&first, "a/disable").await;

    assert_eq!(reply.status, 202);
    assert_eq!(reply.json()["shared"], false);
    assert_eq!(states(&first).await, "a:disabled b:up");
    assert_eq!(states(&second).await, "a:up b:up");
    redis.restart_empty().await;
    until_states(&second, "a:disabled b:up").await;
}

#[tokio::test]
async fn any_replica_writes_the_orders_back_after_a_flush() {
    let (redis, origins) = (Redis::start().await, Origin::several::<2>());
    let config = fixed(Lane::Express, &origins).store(&redis);
    let [giver, other] = Cirque::replicas(&config).await;
    order_fleet(&giver, "a/drain").await;
    until_states(&other, "a:draining b:up").await;
    giver.crash().await;

    redis.run::<()>("FLUSHALL").await;

    until_stored(&redis).await;
    assert_eq!(states(&other).await, "a:draining b:up");
    until_states(&Cirque::start(&config).await, "a:draining b:up").await;
}

#[tokio::test]
async fn it_outlasts_a_reload_and_an_upgrade_without_the_store() {
    let (mut redis, origins) = (Redis::start().await, Origin::several::<2>());
    let config = fixed(Lane::Express, &origins).store(&redis);
    let [cirque] = Cirque::replicas(&config).await;
    order_fleet(&cirque, "a/disable").await;
    redis.stop();

    cirque.reload(config.with("retries: 1")).await;
    assert_eq!(states(&cirque).await, "a:disabled b:up");
    let _successor = cirque.replace().await;
    assert_eq!(states(&cirque).await, "a:disabled b:up");

    redis.restart_empty().await;
    until_stored(&redis).await;
    assert_eq!(states(&cirque).await, "a:disabled b:up");
}

#[tokio::test]
async fn a_later_local_order_overrides_it_until_the_next_order_to_the_fleet() {
    let (redis, [a, b]) = (Redis::start().await, Origin::several());
    let config = fixed(Lane::Express, [&a, &b]).store(&redis);
    let [first, second] = Cirque::replicas(&config).await;
    order_fleet(&first, "a/drain").await;
    until_states(&second, "a:draining b:up").await;

    second.order(&a, "enable").await;

    // This shows that it has read the orders again, with the one for `a` among them.
    order_fleet(&first, "b/drain").await;
    until_states(&second, "a:up b:draining").await;
    assert_eq!(states(&first).await, "a:draining b:draining");

    order_fleet(&first, "a/drain").await;
    until_states(&second, "a:draining b:draining").await;
}

#[tokio::test]
async fn an_order_to_an_absent_backend_holds_at_any_age_until_it_is_taken_back() {
    let (redis, [a, b, c]) = (Redis::start().await, Origin::several());
    let ancient = json!({"at_ms": 1, "order": "disable"});
    store_orders(&redis, json!({"b": ancient, "c": ancient})).await;
    let config = discovered(Lane::Express, FROM_FILE).store(&redis);
    let cirque = start_listing(&config, [&a]).await;
    cirque.until_store_is_up().await;
    order_fleet(&cirque, "a/drain").await;

    let reply = order_fleet(&cirque, "c/enable").await;

    assert_eq!(
        reply.json(),
        json!({"pool": "web", "backend": "c", "state": "removed", "shared": true})
    );
    list(&cirque, [&a, &b, &c]);
    until_states(&cirque, "a:draining b:disabled c:up").await;
}

#[tokio::test]
async fn a_full_record_drops_orders_that_enable_and_then_the_oldest_that_drain() {
    const KEPT: usize = 1024;
    let (redis, origins) = (Redis::start().await, Origin::several::<2>());
    let mut orders = json!({
        "enabled": {"at_ms": 4, "order": "enable"},
        "older": {"at_ms": 2, "order": "drain"},
        "newer": {"at_ms": 3, "order": "drain"},
    });
    for number in 3..KEPT {
        orders[format!("disabled-{number}")] = json!({"at_ms": 9, "order": "disable"});
    }
    store_orders(&redis, orders).await;
    let [cirque] = Cirque::replicas(&fixed(Lane::Express, &origins).store(&redis)).await;

    for (order, dropped) in [("a/drain", "enabled"), ("b/drain", "older")] {
        assert_eq!(order_fleet(&cirque, order).await.status, 200);

        let stored = stored_orders(&redis).await;
        assert_eq!(stored.as_object().unwrap().len(), KEPT);
        assert!(stored[dropped].is_null(), "{dropped} is kept");
    }
}
