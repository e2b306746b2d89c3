//! A shared HTTP cache (RFC 9111): what may be stored, for whom and for how long, where it is kept,
//! and how it is purged. Fetching is the proxy's business.

mod claim;
mod dates;
mod directives;
mod draft;
mod excerpt;
mod fleet;
mod freshness;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod journal;
mod key;
mod locks;
mod object;
mod purge;
mod query;
mod report;
mod reservation;
mod selection;
mod sharing;
mod storage;
mod validation;
mod vary;
mod worker_cache;

use std::sync::Arc;

pub use self::claim::{Claim, Fill};
pub use self::draft::Draft;
pub use self::excerpt::Excerpt;
pub use self::fleet::{Fleet, Purged};
pub use self::key::Key;
pub use self::locks::{FetchPermit, Lock};
pub use self::object::Object;
pub use self::purge::Purge;
pub use self::query::{Found, Query, Verdict};
pub use self::report::{Forward, Report};
pub use self::selection::{
    fails_precondition, is_not_modified, not_modified, select, select_range,
};
pub use self::sharing::Requester;
pub use self::validation::{confirms, has_validator, merge, write_validators};

use self::locks::Locks;
use self::storage::Storage;
use crate::config::ResponseCache;
use crate::telemetry::{CacheMeter, CacheReading};
use crate::wire::{Fields, Request, Response};

/// This part of the size is left for the allocator's pages that are not full, and for the buffers
/// of fetches. Neither grows with the cache.
const SLACK_DIVISOR: u64 = 4;
const MAX_SLACK: u64 = 24 << 20;

/// It outlives reloads, and is the same for all routes.
#[derive(Default)]
pub struct HttpCache {
    storage: Storage,
    locks: Locks,
}

impl HttpCache {
    pub fn configure(&self, settings: &ResponseCache) {
        let slack = (settings.size / SLACK_DIVISOR).min(MAX_SLACK);
        self.storage
            .set_limits(settings.size - slack, settings.max_object);
    }

    /// `forwarded` gives the fields that a backend would get, and is called only for a `Vary`.
    pub fn find(&'static self, query: &Query, forwarded: impl FnOnce() -> Fields) -> Found {
        let variants = self.storage.variants(query.key.url(), query.began);
        query.choose(variants.as_deref().unwrap_or_default(), forwarded)
    }

    /// Whether this request is to fetch what was not `found`, or to wait for one that does.
    pub fn lock(&'static self, query: &Query, found: &Found) -> Lock {
        self.locks.lock(query, found)
    }

    /// Drops a stored response that its origin has replaced.
    pub fn discard(&self, key: &Key, object: &Arc<Object>) {
        self.storage.discard(key.url(), object);
    }

    /// Drops what this exchange may have changed at the origin (RFC 9111, section 4.4).
    pub fn invalidate_after(&self, request: &Request, response: &Response) {
        if !request.method.is_safe() && (200..400).contains(&response.status.as_u16()) {
            self.storage.purge(&Purge::after(request, response));
        }
    }

    pub fn flush(&self) {
        self.storage.purge(&[Purge::Everything]);
    }

    pub fn meter(&self) -> &CacheMeter {
        &self.storage.meter
    }

    pub fn read(&self) -> CacheReading {
        self.storage.meter.read(self.storage.len())
    }

    /// The memory that counts toward `caches.response.size`.
    pub fn bytes(&self) -> u64 {
        self.storage.bytes()
    }
}

#[cfg(test)]
mod tests;
