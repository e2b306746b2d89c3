//! Who has been let in lately, by a digest of all that the decision went by. No refusal is kept.

use std::sync::Arc;

use quick_cache::sync::Cache;
use tokio::time::Instant;

use super::Identity;
use crate::digest::Digest;
use crate::telemetry::{CacheMeter, CacheReading};

const CAPACITY: usize = 10_000;
/// An identity with more is not kept.
const MAX_BYTES: usize = 8 * 1024;

pub struct AuthCache {
    /// Each with the time at which it ends, if it does.
    entries: Cache<Digest, (Arc<Identity>, Option<Instant>)>,
    pub meter: CacheMeter,
}

impl Default for AuthCache {
    fn default() -> Self {
        Self {
            entries: Cache::new(CAPACITY),
            meter: CacheMeter::new("auth"),
        }
    }
}

impl AuthCache {
    pub(super) fn get(&self, key: &Digest) -> Option<Arc<Identity>> {
        let entry = self.entries.get(key);
        let fresh = entry.filter(|(_, end)| end.is_none_or(|end| Instant::now() < end));
        match fresh {
            Some(_) => self.meter.hit("credentials"),
            None => self.meter.miss("credentials"),
        }
        fresh.map(|(identity, _)| identity)
    }

    pub(super) fn insert(&self, key: Digest, identity: &Arc<Identity>, end: Option<Instant>) {
        if identity.user.len() + identity.copied.size() <= MAX_BYTES {
            let before = self.entries.len() + usize::from(!self.entries.contains_key(&key));
            self.entries.insert(key, (Arc::clone(identity), end));
            self.meter
                .evicted(before.saturating_sub(self.entries.len()));
        }
    }

    pub fn flush(&self) {
        self.meter.evicted(self.entries.len());
        self.entries.clear();
    }

    pub fn read(&self) -> CacheReading {
        self.meter.read(self.entries.len())
    }
}
