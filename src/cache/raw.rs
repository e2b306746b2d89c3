//! One named cache as bytes, which all of its handles share.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::changes::Feed;
use super::{Change, Error};
use crate::store::{self, MemoryStore, Store, Tiered};

/// The longest that a copy is used unchecked, in case a notice was lost unseen.
const TRUST: Duration = Duration::from_secs(60);
const LONGEST_NAME: usize = 64;
const LONGEST_KEY: usize = 1024;
/// The local tier reserves room for all of its capacity.
const MOST_ENTRIES: usize = 100_000_000;

pub struct RawCache {
    pub capacity: usize,
    pub ttl: Duration,
    pub feed: Arc<Feed>,
    backing: Backing,
}

enum Backing {
    Alone(Box<MemoryStore>),
    Shared(Arc<Tiered>),
}

impl RawCache {
    pub fn new(
        name: &str,
        capacity: usize,
        ttl: Duration,
        remote: Option<Arc<dyn Store>>,
        closed: CancellationToken,
    ) -> Result<Self, Error> {
        let refuse = |cause: &str| Err(Error::Settings(cause.into()));
        let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if !(1..=LONGEST_NAME).contains(&name.len()) || !name.chars().all(plain) {
            return refuse("a cache's name is 1 to 64 letters, digits, `-`, `_` or `.`");
        }
        let Some(entries) = NonZeroUsize::new(capacity).filter(|_| capacity <= MOST_ENTRIES) else {
            return refuse("a cache's capacity is from 1 to 100,000,000");
        };
        if ttl < Duration::from_millis(1) {
            return refuse("a cache's TTL is at least 1 ms");
        }
        let feed = Arc::new(Feed::new(format!("cache:v1:{name}:"), closed));
        let backing = match remote {
            None => Backing::Alone(Box::new(MemoryStore::cache(entries))),
            Some(remote) => {
                let tier = Tiered::new(remote, capacity, TRUST).map_err(Error::of_store)?;
                // Second, so that a follower who is told of a change finds no stale copy.
                tier.watch(Arc::<Feed>::downgrade(&feed));
                Backing::Shared(tier)
            }
        };
        Ok(Self {
            capacity,
            ttl,
            feed,
            backing,
        })
    }

    pub fn store(&self) -> &dyn Store {
        match &self.backing {
            Backing::Alone(memory) => &**memory,
            Backing::Shared(tier) => &**tier,
        }
    }

    /// The key as the store has it.
    pub fn key(&self, key: &str) -> Result<String, Error> {
        if key.len() > LONGEST_KEY {
            return Err(Error::TooLarge);
        }
        Ok([&self.feed.prefix, key].concat())
    }

    /// Tells followers of this node's own write, which the store need not do. One that fails or is
    /// given up may have taken effect all the same.
    pub async fn write(
        &self,
        key: &str,
        write: impl Future<Output = Result<(), store::Error>>,
    ) -> Result<(), Error> {
        let _tell = scopeguard::guard((), |()| self.feed.tell(|| Change::Key(key.into())));
        write.await.map_err(Error::of_store)
    }

    pub fn clear_local(&self) {
        if let Backing::Shared(tier) = &self.backing {
            tier.clear_local();
        }
    }

    /// Frees what has expired. A shared store sees to that itself.
    pub async fn sweep(&self) {
        if let Backing::Alone(memory) = &self.backing {
            let _ = memory.delete_expired().await;
        }
    }
}
