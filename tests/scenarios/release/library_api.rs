//! A program that uses all of the released `cirque::cache`, with every type written out. If it stops
//! compiling, so does someone else's: add to it, and change nothing.

use std::fmt::Debug;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use cirque::cache::{Ack, Cache, Change, Error, Health, Role, Store};
use futures::{Stream, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::watch;

const TTL: Duration = Duration::from_secs(600);

fn is_handle<T: Clone + Debug + Send + Sync + Unpin + 'static>() {}

fn is_value<T: Clone + Debug + Eq + Send + Sync + Unpin + 'static>(_: &[T]) {}

fn is_copy<T: Copy>(_: T) {}

fn is_error<T: std::error::Error>(_: &T) {}

/// A future that could be spawned.
fn sendable<T>(future: impl Future<Output = T> + Send) -> impl Future<Output = T> + Send {
    future
}

/// These ask nothing of `T`, and the stream does not borrow the cache.
async fn use_untyped<T: 'static>(
    store: &Store,
) -> Result<impl Stream<Item = Change> + Send + Unpin + 'static + use<T>, Error> {
    let cache: Cache<T> = store.cache::<T>("untyped", 10_usize, TTL)?;
    let changes = cache.changes();
    let () = sendable(cache.remove("key")).await?;
    let () = cache.clear_local();
    Ok(changes)
}

/// These ask no more of `T` than serde does.
async fn round_trip<T: Serialize + DeserializeOwned>(
    cache: &Cache<T>,
    value: &T,
) -> Result<Option<T>, Error> {
    let () = cache.put("key", value).await?;
    let () = cache.insert("key", value, Ack::Quorum).await?;
    cache.get("key").await
}

#[test]
fn the_types_have_their_variants_and_traits() {
    is_handle::<Store>();
    is_handle::<Cache<Rc<()>>>();
    is_value::<Health>(&[]);
    is_value(&[Ack::Leader, Ack::One, Ack::Quorum]);
    is_value(&[
        Role::Standalone,
        Role::Leader,
        Role::Follower,
        Role::Detached,
    ]);
    is_value(&[Change::Key(String::new()), Change::Missed]);
    is_value(&[
        Error::Settings(String::new()),
        Error::TooLarge,
        Error::Encoding(String::new()),
        Error::Unavailable(String::new()),
        Error::Unacknowledged,
        Error::Closed,
    ]);
    is_copy((Ack::Leader, Role::Leader));
    is_error(&Error::Closed);
}

#[tokio::test]
async fn every_way_to_open_a_store_refuses_unusable_settings() {
    let nodes: &[&str] = &[];
    let refusals: [Result<Store, Error>; 4] = [
        sendable(Store::redis("not a URL")).await,
        sendable(Store::open("{ack: nobody}")).await,
        sendable(Store::peers(nodes, "name", "token", "dir")).await,
        sendable(Store::peers(nodes, "name", "token", PathBuf::from("dir"))).await,
    ];

    for refusal in refusals {
        assert!(matches!(refusal, Err(Error::Settings(_))), "{refusal:?}");
    }
}

#[tokio::test]
async fn a_program_written_for_the_release_runs() -> Result<(), Error> {
    let store: Store = sendable(Store::in_process()).await?;
    let health: watch::Receiver<Health> = store.health();
    let Health {
        up, role, leader, ..
    } = health.borrow().clone();
    assert_eq!((up, role, leader), (true, Role::Standalone, None::<String>));

    let visits: Cache<u32> = store.cache("visits", 10, TTL)?;
    assert_eq!(sendable(round_trip(&visits, &3)).await?, Some(3));
    let mut changes = use_untyped::<Rc<()>>(&store).await?;
    let change = crate::harness::patiently(changes.next()).await;
    assert_eq!(change, Some(Change::Key("key".into())));

    let () = sendable(store.close()).await;
    assert_eq!(visits.get("key").await, Err(Error::Closed));
    Ok(())
}
