use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::sync::oneshot;
use tokio::time::{Instant, advance};

use super::Found;
use super::cache::Cache;
use super::copies::{Copies, OVERHEAD};
use super::outcome::Reading;
use crate::telemetry::CacheMeter;

const TTL: Duration = Duration::from_secs(5);

fn value(text: &str) -> Found {
    Found::Value(text.to_owned().into())
}

fn reading(text: &str) -> Reading {
    Reading {
        found: value(text),
        expires: Instant::now() + TTL,
    }
}

fn cache() -> Cache {
    Cache::new(Copies::new(10, 1 << 20), Arc::new(CacheMeter::new("kv")))
}

#[tokio::test]
async fn a_load_that_races_with_a_change_does_not_put_the_old_value_back() {
    for change in [|cache: &Cache| cache.changed(b"k"), Cache::flush] {
        let cache = cache();
        let (reply, replied) = oneshot::channel();
        let mut early = Box::pin(cache.load(b"k", async { Ok(replied.await.unwrap()) }));
        assert_eq!((&mut early).now_or_never(), None);

        change(&cache);
        let late = cache.load(b"k", async { Ok(reading("new")) });
        assert_eq!(late.now_or_never(), Some(Ok(value("new"))));
        reply.send(reading("old")).unwrap();

        assert_eq!(early.await, Ok(value("old")));
        assert_eq!(cache.get(b"k"), Some(value("new")));
    }
}

#[tokio::test]
async fn a_load_that_is_abandoned_is_taken_over() {
    let cache = cache();
    let mut first = Box::pin(cache.load(b"k", std::future::pending()));
    let mut second = Box::pin(cache.load(b"k", async { Ok(reading("v")) }));
    assert_eq!((&mut first).now_or_never(), None);
    assert_eq!((&mut second).now_or_never(), None);

    drop(first);

    assert_eq!(second.await, Ok(value("v")));
    assert_eq!(cache.get(b"k"), Some(value("v")));
}

#[tokio::test(start_paused = true)]
async fn a_copy_ends_on_time_however_often_it_is_read() {
    let copies = Copies::new(10, 1 << 20);
    copies.keep(b"old", reading("v"));
    advance(TTL - Duration::from_millis(1)).await;
    copies.keep(b"young", reading("v"));
    assert_eq!((copies.get(b"old"), copies.sweep()), (Some(value("v")), 0));

    advance(Duration::from_millis(1)).await;

    assert_eq!(copies.get(b"old"), None);
    assert_eq!((copies.sweep(), copies.count()), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_copy_in_use_outlasts_a_scan() {
    let copies = Copies::new(3, 1 << 20);
    copies.keep(b"hot", reading("v"));
    for key in 0..100 {
        assert_eq!(copies.get(b"hot"), Some(value("v")));
        copies.keep(&[key], reading("v"));
    }
    assert_eq!(copies.count(), 3);
}

#[tokio::test(start_paused = true)]
async fn bytes_are_counted_through_replacement_and_removal() {
    let copies = Copies::new(100, 3 * (OVERHEAD + 2));
    let gone = [b"a", b"a", b"b", b"c", b"d"].map(|key| copies.keep(key, reading("v")));
    assert_eq!(gone, [0, 1, 0, 0, 1]);

    assert!(copies.remove(b"b"));
    assert_eq!(copies.keep(b"e", reading("v")), 0);
    assert_eq!(copies.keep(b"f", reading("vv")), 2);

    assert_eq!(copies.keep(b"g", reading(&"v".repeat(3 * OVERHEAD))), 0);
    assert_eq!((copies.get(b"g"), copies.clear()), (None, 2));
}

#[tokio::test(start_paused = true)]
async fn a_value_weighs_what_the_allocator_takes_for_it() {
    let copies = Copies::new(100, 10 * (OVERHEAD + 1 + 1025));
    for key in 0..10 {
        copies.keep(&[key], reading(&"v".repeat(1025)));
    }
    assert_eq!(copies.count(), 8);
}
