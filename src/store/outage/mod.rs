//! Pins over a store that may fail: what is served, queued or refused meanwhile, and how the
//! store is brought up to date.

mod backlog;
mod breaker;
mod following;
mod guarded;
mod handover;
mod known;
mod reads;
mod roster;
#[cfg(test)]
mod tests;
mod upkeep;
mod writes;

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::{Access, Error, Status, Store, Tiered};
use crate::config::{self, OnOutage};
use backlog::Backlog;
pub use breaker::Breaker;
use following::SubscriptionIds;
pub use guarded::Guarded;
use known::Known;
use roster::Roster;
pub use writes::{Claim, Fallback};

pub struct Resilient {
    /// The local tier if there is one, or else the remote, behind the breaker.
    store: Guarded,
    /// For work that no request waits on, which is neither counted nor a sign of an outage.
    remote: Arc<dyn Store>,
    tier: Option<Arc<Tiered>>,
    known: Arc<Known>,
    roster: Arc<Roster>,
    follows: bool,
    /// One for each shard.
    subscriptions: Mutex<Vec<SubscriptionIds>>,
    backlog: CachePadded<Mutex<Backlog>>,
    policy: OnOutage,
}

impl Resilient {
    pub fn new(
        remote: Guarded,
        settings: &config::Store,
        cache: &config::SessionCache,
    ) -> Result<Self, Error> {
        let (mut store, remote) = (remote.clone(), remote.inner);
        let mut tier = None;
        if cache.enabled {
            let tiered = Tiered::new(store.inner, cache.capacity.get(), cache.ttl)?;
            store.inner = tiered.clone();
            tier = Some(tiered);
        }
        let known = Arc::new(Known::new(settings.capacity));
        store.watch(Arc::<Known>::downgrade(&known));
        let roster = Arc::new(Roster::default());
        store.watch(Arc::<Roster>::downgrade(&roster));
        Ok(Self {
            store,
            remote,
            roster,
            follows: settings.follow && settings.on_outage == OnOutage::Serve,
            subscriptions: Mutex::default(),
            tier,
            known,
            backlog: Mutex::new(Backlog::new(settings.capacity)).into(),
            policy: settings.on_outage,
        })
    }

    pub fn flush_local(&self) {
        if let Some(tier) = &self.tier {
            tier.clear_local();
        }
    }

    /// `None` unless this replica knows every pin under the prefix.
    pub fn count_followed(&self, prefix: &str, values: &[&[u8]]) -> Option<usize> {
        self.known.followed.count(prefix, values)
    }

    pub fn status(&self) -> Status {
        let backlog = self.backlog.lock();
        Status {
            local_size: self.tier.as_deref().map_or(0, Tiered::local_size),
            local_evictions: self.tier.as_deref().map_or(0, Tiered::local_evictions),
            pins: self.known.used.len(),
            evicted_pins: self.known.used.evicted(),
            followed_pins: self.known.followed.len(),
            caught_up: self.known.followed.is_caught_up(),
            hashing: self.is_hashing(),
            queued_writes: backlog.len(),
            dropped_writes: backlog.dropped(),
            ..self.store.breaker.status()
        }
    }

    fn is_queued(&self, key: &str) -> bool {
        self.backlog.lock().get(key).is_some()
    }

    fn refuses(&self, key: &str) -> bool {
        self.policy == OnOutage::Refuse && !self.store.allows(Access::Write, key)
    }

    /// Passes the error on, unless the policy is to carry on without the store.
    fn tolerate(&self, error: &Error) -> Result<(), Error> {
        if self.policy == OnOutage::Serve && *error != Error::Closed {
            Ok(())
        } else {
            Err(error.clone())
        }
    }
}
