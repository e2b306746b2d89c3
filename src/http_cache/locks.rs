//! Concurrent misses make one fetch.

use std::time::Duration;

use pingora_cache::CacheKey;
use pingora_cache::key::{CacheHashKey, HashBinary};
use pingora_cache::lock::{CacheKeyLock, CacheLock, LockStatus, Locked, ReadLock, WritePermit};
use quick_cache::sync::Cache;
use tokio::time::{Instant, timeout_at};

use super::query::{Found, Query, Verdict};

/// Each waiter has its own deadline, so the lock's is only a backstop.
const LOCK_AGE: Duration = Duration::from_secs(60 * 60);
const PASSES: usize = 4096;
/// For this long, a URL whose slice was fetched in vain is asked for as its clients ask.
const UNSLICED_FOR: Duration = Duration::from_secs(60);

pub struct Locks {
    table: CacheLock,
    /// Keys for which a wait was in vain. Nobody waits on them until a response is stored again.
    passes: Cache<HashBinary, Pass>,
    /// Keys whose slices could not be stored, and when that was found.
    unsliced: Cache<HashBinary, Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    Unshareable,
    Failed,
}

pub enum Turn {
    Fetch(FetchPermit),
    LookAgain,
    /// The fetch that it waited for has failed.
    Failed,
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
            unsliced: Cache::new(PASSES),
        }
    }
}

impl Locks {
    pub fn lock(&'static self, query: &Query, found: &Found) -> Lock {
        // What cannot be stored for one kind of requester may be for another.
        let parts = [
            &[query.requester as u8],
            query.key.scope(),
            query.key.slot(),
        ];
        let mut key = CacheKey::new(parts.concat(), "");
        found
            .variance
            .inspect(|variance| key.set_variance_key(*variance));
        let mut permit = FetchPermit {
            locks: self,
            key,
            write: None,
            on_trial: false,
        };
        let has_stand_in = || {
            let now = Instant::now();
            query.judge(found, now) == Verdict::UseAndRefresh
                || (found.object.iter()).any(|it| query.settles_for(it, now))
        };
        let is_worth_a_wait = match self.passes.get(&permit.key.combined_bin()) {
            None => true,
            Some(Pass::Unshareable) => false,
            Some(Pass::Failed) => has_stand_in(),
        };
        if query.may_collapse(found) && is_worth_a_wait {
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
    /// Waits until `deadline` at most.
    pub async fn acquire(self, deadline: Instant) -> Turn {
        let Wait { lock, alone } = match self {
            Self::Fetch(permit) => return Turn::Fetch(permit),
            Self::Wait(wait) => wait,
        };
        if Instant::now() >= deadline {
            return Turn::Fetch(alone);
        }
        if timeout_at(deadline, lock.wait()).await.is_ok()
            && lock.lock_status() == LockStatus::GiveUp
        {
            let (passes, key) = (&alone.locks.passes, alone.key.combined_bin());
            match passes.get(&key) {
                Some(Pass::Failed) => return Turn::Failed,
                _ => passes.insert(key, Pass::Unshareable),
            }
        }
        Turn::LookAgain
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

    pub(super) fn may_slice(&self) -> bool {
        let failed = self.locks.unsliced.get(&self.key.combined_bin());
        failed.is_none_or(|at| at.elapsed() > UNSLICED_FOR)
    }

    pub(super) fn note_unsliceable(&self) {
        (self.locks.unsliced).insert(self.key.combined_bin(), Instant::now());
    }

    /// The waiters will find the response, whose body is arriving.
    pub(super) fn admit_waiters(&mut self) {
        self.release(LockStatus::Done);
        self.on_trial = true;
    }

    /// The waiters will find the response.
    pub(super) fn done(mut self) {
        self.locks.passes.remove(&self.key.combined_bin());
        self.release(LockStatus::Done);
    }

    /// The waiters must each fetch for themselves.
    pub(super) fn give_up(mut self) {
        let (passes, key) = (&self.locks.passes, self.key.combined_bin());
        if self.on_trial || passes.get(&key).is_some() {
            passes.insert(key, Pass::Unshareable);
        }
        self.release(LockStatus::GiveUp);
    }

    /// The origin has failed. If the waiters took turns, each would wait for all the failures before it.
    pub(super) fn fail(mut self) {
        (self.locks.passes).insert(self.key.combined_bin(), Pass::Failed);
        self.release(LockStatus::GiveUp);
    }

    fn release(&mut self, status: LockStatus) {
        if let Some(permit) = self.write.take() {
            self.locks.table.release(&self.key, permit, status);
        }
    }
}

/// One of the waiters takes over.
impl Drop for FetchPermit {
    fn drop(&mut self) {
        self.release(LockStatus::TransientError);
    }
}
