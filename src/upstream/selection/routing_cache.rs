//! The backends that a pool's `Backends` has as ready, in tables that are read without a lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwapOption;
use tokio::time::Instant;

use super::table::Table;
use crate::config::{Balance, TimedCache};
use crate::telemetry::CacheMeter;
use crate::upstream::member::Tier;
use crate::upstream::moment::Moment;
use crate::upstream::version::Version;
use crate::upstream::{Member, Pool};

pub struct RoutingCache {
    pub settings: TimedCache,
    pub(super) everyone: Table,
    alive: ArcSwapOption<Alive>,
    meter: Arc<CacheMeter>,
}

pub(super) struct Alive {
    tiers: Box<[Option<Tier>]>,
    pub tables: [Table; Tier::ALL.len()],
    version: AtomicU64,
    checked: Moment,
}

impl RoutingCache {
    pub fn new(
        balance: &Balance,
        members: &[Member],
        settings: TimedCache,
        meter: Arc<CacheMeter>,
    ) -> Self {
        Self {
            settings,
            everyone: Table::new(balance, members.iter().map(|member| &member.settings)),
            alive: ArcSwapOption::empty(),
            meter,
        }
    }

    /// `read` is given `None` if the cache is off.
    pub(super) fn with<T>(&self, pool: &Pool, read: impl FnOnce(Option<&Alive>) -> T) -> T {
        match &*self.alive.load() {
            Some(alive) if alive.version.load(Relaxed) == pool.state.version.get() => {
                self.meter.hit(pool.name());
                read(Some(alive))
            }
            _ => read(self.refresh(pool).as_deref()),
        }
    }

    pub fn warm(&self, pool: &Pool) {
        if self.settings.enabled {
            self.with(pool, |_| ());
        }
    }

    /// Workers may do this at the same time. If the older result lands last, its version says so.
    #[cold]
    fn refresh(&self, pool: &Pool) -> Option<Arc<Alive>> {
        self.meter.miss(pool.name());
        if !self.settings.enabled {
            return None;
        }
        let version = pool.state.version.get();
        let tiers: Box<[_]> = pool.members.iter().map(|member| member.tier()).collect();
        let old = self.alive.load_full();
        if let Some(old) = &old {
            let cause = match old.version.load(Relaxed) {
                Version::NEVER => "its TTL ended",
                _ => "the version moved",
            };
            self.meter.invalidated(pool.name(), cause);
        }
        let alive = old.filter(|old| old.tiers == tiers).unwrap_or_else(|| {
            Arc::new(Alive {
                tables: Tier::ALL.map(|tier| self.everyone.only(|i| tiers[i] == Some(tier))),
                tiers,
                version: AtomicU64::new(Version::NEVER),
                checked: Moment::default(),
            })
        });
        alive.checked.mark(Instant::now());
        alive.version.store(version, Relaxed);
        self.alive.store(Some(Arc::clone(&alive)));
        Some(alive)
    }

    /// Applies the TTL from outside, so that a selection need not read the clock.
    pub fn sweep(&self, now: Instant) {
        if let Some(alive) = &*self.alive.load()
            && alive
                .checked
                .age(now)
                .is_some_and(|age| age >= self.settings.ttl)
        {
            alive.version.store(Version::NEVER, Relaxed);
        }
    }

    pub fn flush(&self) {
        self.meter.evicted(self.alive.swap(None).iter().len());
    }

    pub fn is_filled(&self) -> bool {
        self.alive.load().is_some()
    }
}
