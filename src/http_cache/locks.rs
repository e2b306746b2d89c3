//! Concurrent misses make one fetch.

use std::time::Duration;

use pingora_cache::CacheKey;
use pingora_cache::key::{CacheHashKey, HashBinary};
use pingora_cache::lock::{CacheKeyLock, CacheLock, LockStatus, Locked, ReadLock, WritePermit};
use quick_cache::sync::Cache;
use tokio::time::{Instant, timeout_at};

use super::query::{Found, Query};

/// Each waiter has its own deadline, so the lock's is only a backstop.
const LOCK_AGE: Duration = Duration::from_secs(60 * 60);
const PASSES: usize = 4096;

pub struct Locks {
    table: CacheLock,
    /// Keys for which a wait was in vain. Nobody waits on them until a response is stored again.
    passes: Cache<HashBinary, ()>,
}

pub enum Lock {
    Fetch(FetchPermit),
    Wait(Wait),
}

/// Whoever waits for this fetch is woken when it is dropped.
pub struct FetchPermit {
    locks: &'static Locks,
    key: CacheKey,
    write: Option<WritePermit>,
    status: LockStatus,
    /// Giving up counts as a wait in vain, though nobody waited.
    pub(super) on_trial: bool,
}

pub struct Wait {
    lock: ReadLock,
    alone: FetchPermit,
}

impl Default for Locks {
    fn default() -> Self {
        Self {
            table: CacheLock::new(LOCK_AGE),
            passes: Cache::new(PASSES),
        }
    }
}

impl Locks {
    pub fn lock(&'static self, query: &Query, found: &Found) -> Lock {
        // What cannot be stored for one kind of requester may be for another.
        let parts = [&[query.requester as u8], query.key.scope(), query.key.url()];
        let mut key = CacheKey::new(parts.concat(), "");
        found
            .variance
            .inspect(|variance| key.set_variance_key(*variance));
        let mut permit = FetchPermit {
            locks: self,
            key,
            write: None,
            status: LockStatus::TransientError,
            on_trial: false,
        };
        if query.may_collapse(found) && self.passes.get(&permit.key.combined_bin()).is_none() {
            match self.table.lock(&permit.key, false) {
                Locked::Write(write) => permit.write = Some(write),
                Locked::Read(lock) => {
                    return Lock::Wait(Wait {
                        lock,
                        alone: permit,
                    });
                }
            }
        }
        Lock::Fetch(permit)
    }
}

impl Lock {
    /// Waits until `deadline` at most. `None` says to look in the cache again.
    pub async fn acquire(self, deadline: Instant) -> Option<FetchPermit> {
        let Wait { lock, alone } = match self {
            Self::Fetch(permit) => return Some(permit),
            Self::Wait(wait) => wait,
        };
        if Instant::now() >= deadline {
            return Some(alone);
        }
        if timeout_at(deadline, lock.wait()).await.is_ok()
            && lock.lock_status() == LockStatus::GiveUp
        {
            alone.locks.passes.insert(alone.key.combined_bin(), ());
        }
        None
    }

    /// For a fetch that is worth making only if no other is under way.
    pub fn if_first(self) -> Option<FetchPermit> {
        match self {
            Self::Fetch(permit) => permit.write.is_some().then_some(permit),
            Self::Wait(_) => None,
        }
    }
}

impl FetchPermit {
    pub fn is_exclusive(&self) -> bool {
        self.write.is_some()
    }

    /// The waiters will find the response.
    pub(super) fn done(mut self) {
        self.locks.passes.remove(&self.key.combined_bin());
        self.status = LockStatus::Done;
    }

    /// The waiters must each fetch for themselves. Otherwise one of them takes over.
    pub(super) fn give_up(mut self) {
        if self.on_trial {
            self.locks.passes.insert(self.key.combined_bin(), ());
        }
        self.status = LockStatus::GiveUp;
    }
}

impl Drop for FetchPermit {
    fn drop(&mut self) {
        if let Some(permit) = self.write.take() {
            self.locks.table.release(&self.key, permit, self.status);
        }
    }
}
