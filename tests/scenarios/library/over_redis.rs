//! Copies, acknowledgements and outages, which show only with a server to watch or break.

use cirque::cache::{Ack, Change, Error, Role, Store};
use futures::StreamExt;

use super::{Basket, HOUR, node_on, until_up};
use crate::harness::redis::Redis;
use crate::harness::{eventually, patiently};

#[tokio::test]
async fn reads_are_local_until_the_copies_are_cleared() {
    let redis = Redis::start().await;
    let cache = node_on(&redis, "20s")
        .await
        .cache("baskets", 10, HOUR)
        .unwrap();
    cache.put("ada", &Basket { items: 1 }).await.unwrap();
    let key = "cirque:cache:v1:baskets:ada";
    // What one release has stored, every later one must read.
    assert_eq!(
        redis.run::<String>(&format!("GET {key}")).await,
        r#"v1:{"items":1}"#
    );

    redis
        .run::<()>(&format!(r#"SET {key} v1:{{"items":2}} EX 3600"#))
        .await;
    assert_eq!(cache.get("ada").await, Ok(Some(Basket { items: 1 })));
    cache.clear_local();
    assert_eq!(cache.get("ada").await, Ok(Some(Basket { items: 2 })));
}

#[tokio::test]
async fn each_insert_waits_for_as_many_replicas_as_it_names() {
    let primary = Redis::start().await;
    let mut replicas = [
        Redis::replica_of(&primary).await,
        Redis::replica_of(&primary).await,
        Redis::replica_of(&primary).await,
    ];
    let cache = node_on(&primary, "5s")
        .await
        .cache("levels", 10, HOUR)
        .unwrap();
    cache.insert("all", &1, Ack::Quorum).await.unwrap();

    replicas[..2].iter_mut().for_each(Redis::stop);
    // Sent together, and more failures than it takes to count as an outage.
    let quorum = || cache.insert("quorum", &1, Ack::Quorum);
    let outcomes = tokio::join!(
        cache.insert("leader", &1, Ack::Leader),
        cache.insert("one", &1, Ack::One),
        futures::future::join_all([quorum(), quorum(), quorum()]),
    );
    assert_eq!(
        outcomes,
        (Ok(()), Ok(()), vec![Err(Error::Unacknowledged); 3])
    );
    assert_eq!(cache.put("after", &1).await, Ok(()));
}

#[tokio::test]
async fn an_outage_shows_in_health_fails_calls_and_ends_with_a_gap() {
    let mut redis = Redis::start().await;
    redis.stop();
    let store = Store::redis(&redis.url()).await.unwrap();
    assert!(!store.health().borrow().up);
    let cache = store.cache("baskets", 10, HOUR).unwrap();
    redis.restart_empty().await;
    until_up(&store, true).await;
    eventually(async || cache.put("ada", &1).await.is_ok()).await;

    let mut changes = cache.changes();
    redis.stop();
    until_up(&store, false).await;
    assert!(matches!(cache.get("ada").await, Err(Error::Unavailable(_))));
    assert!(matches!(
        cache.put("bob", &1).await,
        Err(Error::Unavailable(_))
    ));

    redis.restart_empty().await;
    until_up(&store, true).await;
    for awaited in [Change::Key("bob".into()), Change::Missed] {
        while patiently(changes.next()).await.unwrap() != awaited {}
    }
    eventually(async || cache.get("ada").await == Ok(None)).await;
    assert_eq!(store.health().borrow().role, Role::Standalone);
}
