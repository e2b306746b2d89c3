//! Settings and bounds, which need no server.

use std::time::Duration;

use cirque::cache::{Change, Error, Store};
use futures::StreamExt;

use super::HOUR;
use crate::harness::patiently;

#[tokio::test]
async fn each_cache_holds_no_more_than_its_capacity() {
    let store = Store::in_process().await.unwrap();
    for (name, capacity) in [("small", 10), ("large", 50)] {
        let cache = store.cache(name, capacity, HOUR).unwrap();
        let mut held = 0;
        for number in 0..100 {
            cache.put(&number.to_string(), &number).await.unwrap();
        }
        for number in 0..100 {
            held += usize::from(cache.get(&number.to_string()).await == Ok(Some(number)));
        }
        assert_eq!(held, capacity);
    }
}

#[tokio::test]
async fn a_follower_that_falls_behind_is_told_and_its_stream_ends_with_the_store() {
    let store = Store::in_process().await.unwrap();
    let cache = store.cache("busy", 10, HOUR).unwrap();
    let mut changes = cache.changes();
    for number in 0..1025 {
        cache.put("key", &number).await.unwrap();
    }
    assert_eq!(changes.next().await, Some(Change::Missed));
    drop((store, cache));
    assert_eq!(patiently(changes.count()).await, 1024);
}

#[tokio::test]
async fn unusable_caches_are_refused() {
    let store = Store::in_process().await.unwrap();
    store.cache::<u8>("taken", 1, HOUR).unwrap();
    for (name, capacity, ttl, cause) in [
        ("a:b", 1, HOUR, "name"),
        ("", 1, HOUR, "name"),
        ("fine", 0, HOUR, "capacity"),
        ("fine", usize::MAX, HOUR, "capacity"),
        ("fine", 1, Duration::ZERO, "TTL"),
        ("taken", 2, HOUR, "another capacity"),
    ] {
        let refusal = store.cache::<u8>(name, capacity, ttl).unwrap_err();
        assert!(refusal.to_string().contains(cause), "{refusal}");
    }
    let forever = store.cache("forever", 1, Duration::MAX).unwrap();
    forever.put("key", &1).await.unwrap();
    assert_eq!(forever.get("key").await, Ok(Some(1)));
}

#[tokio::test]
async fn unusable_settings_are_refused_without_their_secrets() {
    for refused in [
        Store::redis("redis://user:hunter2@host:port").await,
        Store::open("ulr: redis://user:hunter2@host").await,
        Store::peers(&["a:1"], "b:1", "hunter2", "state").await,
    ] {
        let Err(Error::Settings(cause)) = refused else {
            panic!("{refused:?}");
        };
        assert!(!cause.contains("hunter2"), "{cause}");
    }
}
