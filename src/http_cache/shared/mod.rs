//! The shared tier: responses in Redis, under each replica's own, and one fetch for the whole fleet.
//!
//! It has connections of its own even to the store's Redis, so that no pin waits behind a body, and a
//! failure here is no outage of the store.

mod asking;
mod diagnosis;
mod lease;
mod purges;
mod scripts;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use log::{info, warn};
use parking_lot::Mutex;
use redis::ToRedisArgs;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

pub use self::asking::Answer;
pub use self::diagnosis::diagnose;
pub use self::lease::Lease;
pub use self::purges::KnownPurges;
use self::scripts::{Address, GROUPS};
use super::tiers::TierReading;
use crate::config::{self, Ack, SharedCache};
use crate::store::{Error, RedisStore};

/// After a failure, each replica fetches for itself for this long.
const REST: Duration = Duration::from_secs(1);
/// How many URLs may wait to be dropped, while Redis is down.
const MAX_UNDROPPED: usize = 4096;

pub struct SharedTier {
    pub settings: SharedCache,
    redis: RedisStore,
    timeout: Duration,
    pub purges: watch::Sender<KnownPurges>,
    /// Has the journal read at once.
    read_journal: Arc<Notify>,
    /// URLs that have changed, and that Redis may still have.
    undropped: Mutex<HashSet<Vec<u8>>>,
    failed: Mutex<Option<Instant>>,
    errors: AtomicU64,
    /// The bytes and URLs of each group, as Redis last gave them.
    groups: [[AtomicU64; 2]; GROUPS],
}

impl SharedTier {
    /// Its connections stay on the runtime that calls this.
    pub fn open(
        settings: &SharedCache,
        store: &config::Store,
        read_journal: Arc<Notify>,
    ) -> Result<Self, Error> {
        let redis = settings.redis.as_ref().or(store.redis.as_ref());
        let redis =
            redis.ok_or_else(|| Error::Settings("there is no Redis for responses".into()))?;
        let prefix = format!("{}:responses", store.prefix);
        Ok(Self {
            settings: settings.clone(),
            redis: RedisStore::open(redis, &prefix, Ack::Leader, store.timeout)?,
            timeout: store.timeout,
            purges: watch::Sender::default(),
            read_journal,
            undropped: Mutex::default(),
            failed: Mutex::default(),
            errors: AtomicU64::new(0),
            groups: Default::default(),
        })
    }

    pub fn is_worth_trying(&self) -> bool {
        self.failed.lock().is_none_or(|at| at.elapsed() >= REST)
    }

    /// The script's code and value, or `None` if Redis has failed, now or a moment ago.
    async fn run(
        &self,
        address: &Address,
        script: &str,
        arguments: impl ToRedisArgs,
    ) -> Option<(u8, Vec<u8>)> {
        if !self.is_worth_trying() {
            return None;
        }
        let answer = timeout(self.timeout, self.evaluate(address, script, arguments)).await;
        let mut failed = self.failed.lock();
        match answer.unwrap_or(Err(Error::Timeout)) {
            Ok(answer) => {
                failed
                    .take()
                    .inspect(|_| info!("responses are shared through Redis again"));
                Some(answer)
            }
            Err(error) => {
                self.errors.fetch_add(1, Relaxed);
                if failed.replace(Instant::now()).is_none() {
                    warn!(
                        "responses cannot be shared through Redis, so each replica fetches its own: {error}"
                    );
                }
                None
            }
        }
    }

    async fn evaluate(
        &self,
        address: &Address,
        script: &str,
        arguments: impl ToRedisArgs,
    ) -> Result<(u8, Vec<u8>), Error> {
        let command = |index: &str| {
            let mut command = address.command(script, index);
            command.arg(arguments);
            command
        };
        let (code, value, bytes, urls) = self.redis.evaluate(&address.index(), command).await?;
        let [group_bytes, group_urls] = &self.groups[address.group];
        group_bytes.store(i64::max(bytes, 0) as u64, Relaxed);
        group_urls.store(urls, Relaxed);
        Ok((code, value))
    }

    async fn until_journal_is_read(&self) {
        let mut updates = self.purges.subscribe();
        self.read_journal.notify_one();
        let _ = timeout(self.timeout, updates.changed()).await;
    }

    /// Drops every variant of a URL, now or when Redis is back. Returns whether it can be sure to.
    pub async fn drop_url(&self, url: &[u8]) -> bool {
        let address = Address::new(url, &Default::default());
        let is_dropped = self.run(&address, scripts::DROP, "").await.is_some();
        let mut undropped = self.undropped.lock();
        match is_dropped {
            true => drop(undropped.remove(url)),
            false if undropped.len() < MAX_UNDROPPED => drop(undropped.insert(url.into())),
            false => {
                undropped.clear();
                return false;
            }
        }
        true
    }

    /// The URLs that are still to be dropped.
    pub fn undropped(&self) -> Vec<Vec<u8>> {
        self.undropped.lock().iter().cloned().collect()
    }

    pub fn read(&self, hits: u64) -> TierReading {
        let sum = |index: usize| self.groups.iter().map(|it| it[index].load(Relaxed)).sum();
        TierReading {
            state: if self.failed.lock().is_some() {
                "failing"
            } else {
                "up"
            },
            hits,
            objects: sum(1),
            bytes: sum(0),
            limit_bytes: self.settings.size,
            errors: self.errors.load(Relaxed),
        }
    }
}
