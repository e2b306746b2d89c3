//! Pins in the store: `pool + hash of the id → backend name`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::Mirror;
use crate::config::{self, AffinityMode, OnOutage};
use crate::hex;
use crate::store::{PoolKeys, Shared};
use crate::telemetry::{CacheMeter, CacheReading};
use crate::upstream::Pool;

pub struct Pins {
    pub store: Arc<Shared>,
    pub(super) timeout: Duration,
    pub(super) on_outage: OnOutage,
    pub(super) mirrors: Mutex<Vec<Mirror>>,
    meter: CacheMeter,
    evictions_seen: AtomicU64,
}

impl Pins {
    pub fn new(store: Arc<Shared>, settings: &config::Store) -> Self {
        Self {
            store,
            timeout: settings.timeout,
            on_outage: settings.on_outage,
            mirrors: Mutex::default(),
            meter: CacheMeter::new("session"),
            evictions_seen: AtomicU64::new(0),
        }
    }

    /// The session cache's meter, brought up to date with what the store has evicted.
    pub fn meter(&self) -> &CacheMeter {
        let total = self.store.status().local_evictions;
        let new = total.saturating_sub(self.evictions_seen.fetch_max(total, Relaxed));
        self.meter.evicted(new as usize);
        &self.meter
    }

    pub(super) fn count(&self, pool: &str, hit: bool) {
        if hit {
            self.meter.hit(pool);
        } else {
            self.meter.miss(pool);
        }
    }

    /// The in-process store holds the only copies, so it is left alone.
    pub fn flush(&self) {
        if self.store.remote().is_some() {
            self.meter.evicted(self.store.status().local_size);
            self.store.flush_local();
        }
    }

    /// Has the store follow the pins of these pools, and no others.
    pub async fn follow(&self, pools: &[Arc<Pool>]) {
        let keys_of = |pool: &Arc<Pool>| {
            let settings = pool.settings.affinity.as_ref()?;
            let names = pool.members.iter().map(|it| it.id.clone().into());
            (!matches!(settings.mode, AffinityMode::Cookie { .. })).then(|| PoolKeys {
                prefix: prefix(pool.name()).concat(),
                ttl: settings.ttl,
                names: names.collect(),
                assigns: settings.mode.assigns(),
            })
        };
        if let Some(store) = self.store.resilient() {
            store
                .follow(&Vec::from_iter(pools.iter().filter_map(keys_of)))
                .await;
        }
    }

    pub fn read(&self) -> CacheReading {
        self.meter().read(self.store.status().local_size)
    }
}

/// The id is a credential, so only its hash goes any further.
pub(super) fn key(pool: &str, id: &[u8]) -> String {
    let mut key = String::with_capacity(pool.len() + 40);
    key.extend(prefix(pool));
    push_digest(&mut key, id);
    key
}

pub(super) fn prefix(pool: &str) -> [&str; 3] {
    ["pin:v1:", pool, ":"]
}

/// Adds the first half of SHA-256, in hexadecimal.
pub(super) fn push_digest(text: &mut String, bytes: &[u8]) {
    // The one-call function looks the algorithm up by name each time.
    let mut hasher = openssl::sha::Sha256::new();
    hasher.update(bytes);
    let hash = hasher.finish();
    let digits = hex::digits(std::array::from_fn(|index| hash[index]));
    text.push_str(str::from_utf8(&digits).unwrap_or_default());
}

#[cfg(test)]
mod tests {
    /// Pins in Redis outlive any release.
    #[test]
    fn the_key_of_a_pin_never_changes() {
        assert_eq!(
            super::key("web", b"abc"),
            "pin:v1:web:ba7816bf8f01cfea414140de5dae2223"
        );
    }
}
