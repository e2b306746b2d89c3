//! A handle on one named cache, for values of one type.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use bytes::Bytes;
use futures::Stream;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::raw::RawCache;
use super::{Change, Error, Store};
use crate::config;
use crate::store::Entry;

/// The same for every store, and within what peers can replicate.
const LARGEST_VALUE: usize = 256 * 1024;

/// Who has a write before [`Cache::insert`] returns.
///
/// Only Redis tells the three apart. Among peers a quorum always has it, and in the process there
/// is one copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ack {
    /// The primary.
    Leader,
    /// The primary and one replica.
    One,
    /// A majority of the primary and its replicas.
    Quorum,
}

/// A named cache of `T`, from [`Store::cache`]. Clones are cheap, and keep the store open.
///
/// Values are stored as JSON, so nodes may differ in their types as far as serde allows.
pub struct Cache<T> {
    raw: Arc<RawCache>,
    store: Store,
    values: PhantomData<fn(T) -> T>,
}

impl<T> Cache<T> {
    pub(super) fn new(raw: Arc<RawCache>, store: Store) -> Self {
        Self {
            raw,
            store,
            values: PhantomData,
        }
    }

    /// Removes the key on every node. An unknown key is no error.
    pub async fn remove(&self, key: &str) -> Result<(), Error> {
        let stored = self.raw.key(key)?;
        self.raw.write(key, self.raw.store().delete(&stored)).await
    }

    /// Drops this node's copies, so that each key is next read from the store. No value is lost,
    /// and so it does nothing to an in-process store.
    pub fn clear_local(&self) {
        self.raw.clear_local();
    }

    /// Every write and removal from now on, this node's too, each at least once. A write of
    /// this node's that fails is reported then, since it may take effect. Expiry and eviction are not
    /// reported. The stream ends when the store is closed or dropped.
    ///
    /// ```
    /// # use std::time::Duration;
    /// use cirque::cache::{Change, Store};
    /// use futures::StreamExt;
    ///
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), cirque::cache::Error> {
    /// # let store = Store::in_process().await?;
    /// let flags = store.cache("flags", 100, Duration::from_secs(60))?;
    /// let mut changes = flags.changes();
    ///
    /// flags.put("dark-mode", &true).await?;
    /// assert_eq!(changes.next().await, Some(Change::Key("dark-mode".into())));
    /// # Ok(())
    /// # }
    /// ```
    pub fn changes(&self) -> impl Stream<Item = Change> + Send + Unpin + use<T> {
        self.raw.feed.follow()
    }
}

impl<T: Serialize + DeserializeOwned> Cache<T> {
    /// The value, from a local copy if there is one. Reading does not prolong its life.
    ///
    /// A node reads its own writes at once, and a new key from any node. A copy of a key that
    /// another node has changed is used until the notice arrives.
    pub async fn get(&self, key: &str) -> Result<Option<T>, Error> {
        let found = self.raw.store().load(&self.raw.key(key)?).await;
        let decode = |json: Bytes| serde_json::from_slice(&json).map_err(Error::of_json);
        found.map_err(Error::of_store)?.map(decode).transpose()
    }

    /// Sets the key for the cache's TTL, and waits as the store's `ack` says.
    pub async fn put(&self, key: &str, value: &T) -> Result<(), Error> {
        let (stored, Entry { value, ttl }) = (self.raw.key(key)?, self.entry(value)?);
        let write = self.raw.store().store(&stored, value, ttl);
        self.raw.write(key, write).await
    }

    /// As [`put`](Self::put), replacing any value, but waits as `ack` says.
    pub async fn insert(&self, key: &str, value: &T, ack: Ack) -> Result<(), Error> {
        let (stored, entry) = (self.raw.key(key)?, self.entry(value)?);
        let ack = match ack {
            Ack::Leader => config::Ack::Leader,
            Ack::One => config::Ack::One,
            Ack::Quorum => config::Ack::Quorum,
        };
        let write = self.raw.store().store_acked(&stored, entry, ack);
        self.raw.write(key, write).await
    }

    fn entry(&self, value: &T) -> Result<Entry, Error> {
        let json = serde_json::to_vec(value).map_err(Error::of_json)?;
        if json.len() > LARGEST_VALUE {
            return Err(Error::TooLarge);
        }
        Ok(Entry {
            value: json.into(),
            ttl: self.raw.ttl,
        })
    }
}

impl<T> Clone for Cache<T> {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.raw), self.store.clone())
    }
}

impl<T> fmt::Debug for Cache<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("capacity", &self.raw.capacity)
            .field("ttl", &self.raw.ttl)
            .finish_non_exhaustive()
    }
}
