//! A shared HTTP cache (RFC 9111): what may be stored, for whom and for how long, where it is kept,
//! and how it is purged. Fetching is the proxy's business.

mod claim;
mod dates;
mod directives;
mod disk;
mod draft;
mod excerpt;
mod feed;
mod fill;
mod fleet;
mod freshness;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod journal;
mod key;
mod locks;
mod lookup;
mod object;
mod part;
mod purge;
mod query;
mod record;
mod refusal;
mod report;
mod reservation;
mod rules;
mod selection;
mod shard;
mod shared;
mod sharing;
mod storage;
mod tiers;
mod validation;
mod vary;
mod worker_cache;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use arc_swap::{ArcSwap, ArcSwapOption};

pub use self::claim::Claim;
pub use self::draft::Draft;
pub use self::excerpt::Excerpt;
pub use self::feed::FeedReader;
pub use self::fill::Fill;
pub use self::fleet::{Fleet, Purged};
pub use self::key::Key;
pub use self::lookup::Lookup;
pub use self::object::{Content, Object};
pub use self::part::{Part, content_range, is_same_body, strong_validator, whole_of};
pub use self::purge::Purge;
pub use self::query::{Found, Query, Verdict, is_error};
pub use self::refusal::Refusal;
pub use self::report::{Forward, Report};
pub use self::rules::{add_chosen_fields, kept_cookies, respell, write_kept_cookies};
pub use self::selection::{fails_precondition, first_wanted, select_range};
pub(crate) use self::shared::diagnose;
pub use self::sharing::Requester;
pub use self::tiers::{Tier, TierReading};
pub use self::validation::{confirms, has_validator, merge, write_validators};

use self::disk::Disk;
use self::locks::Locks;
use self::refusal::Refusals;
use self::rules::Spellings;
use self::shared::SharedTier;
use self::storage::Storage;
use crate::config::Config;
use crate::telemetry::{CacheMeter, CacheReading, Counters};
use crate::wire::{Request, Response};

/// This part of the size is left for the allocator's pages that are not full, and for the buffers
/// of fetches. Neither grows with the cache.
const SLACK_DIVISOR: u64 = 4;
const MAX_SLACK: u64 = 24 << 20;

/// It outlives reloads, and is the same for all routes.
#[derive(Default)]
pub struct HttpCache {
    storage: Storage,
    disk: OnceLock<&'static Disk>,
    /// Set while a route is `shared`.
    shared: ArcSwapOption<SharedTier>,
    /// Set if there are other replicas to tell of a change.
    fleet: OnceLock<std::sync::Weak<Fleet>>,
    /// Of the tiers below memory.
    lower_hits: Counters<3>,
    locks: Locks,
    spellings: ArcSwap<Spellings>,
    pub refusals: Refusals,
}

impl HttpCache {
    pub fn configure(&self, config: &Config) {
        let settings = &config.caches.response;
        self.spellings.store(Spellings::new(&config.routes).into());
        let slack = (settings.size / SLACK_DIVISOR).min(MAX_SLACK);
        self.storage
            .set_limits(settings.size - slack, settings.max_object);
    }

    fn disk(&self) -> Option<&'static Disk> {
        self.disk.get().copied()
    }

    fn shared(&self) -> Option<Arc<SharedTier>> {
        self.shared.load_full()
    }

    /// Whether any tier takes a body of its length.
    fn check_length(&self, draft: &Draft) -> Result<(), Refusal> {
        let length = draft.length.unwrap_or(0);
        let takes_it = |disk: &Disk| length <= disk.max_body() && disk.is_open();
        let fits = length <= self.storage.max_object() || self.disk().is_some_and(takes_it);
        fits.then_some(()).ok_or(Refusal::TooLarge)
    }

    /// Drops a stored response that its origin has replaced.
    pub fn discard(&self, key: &Key, object: &Object) {
        self.disk().inspect(|disk| disk.discard(key, object));
        self.storage.discard(key, object.metadata.version);
    }

    /// As [`Self::discard`], for a response that is wrong though it is fresh, and so on every replica.
    pub async fn withdraw(&self, query: &Query) {
        self.invalidate(vec![Purge::Url(query.key.url().into())])
            .await;
    }

    /// Drops what this exchange may have changed at the origin (RFC 9111, section 4.4).
    pub async fn invalidate_after(&self, request: &Request, response: &Response) {
        if (200..400).contains(&response.status.as_u16()) {
            let purges = Purge::after(request, response, &self.spellings.load());
            self.invalidate(purges).await;
        }
    }

    async fn invalidate(&self, purges: Vec<Purge>) {
        self.purge(&purges);
        if let Some((shared, fleet)) = self
            .shared()
            .zip(self.fleet.get().and_then(|it| it.upgrade()))
        {
            // It goes on if the client leaves.
            let _ = tokio::spawn(async move { fleet.invalidate(&shared, purges).await }).await;
        }
    }

    /// On this replica. Returns how many responses in memory it was for.
    fn purge(&self, purges: &[Purge]) -> usize {
        // The first ban keeps a file from coming into memory behind the purge, and the second is for
        // a response that was on its way to the disk.
        self.disk().inspect(|disk| disk.ban(purges));
        let count = self.storage.purge(purges);
        self.disk().inspect(|disk| disk.ban(purges));
        count
    }

    /// What an operator's words ask for.
    pub fn parse_purge(&self, kind: &[u8], value: &[u8]) -> Result<Vec<Purge>, &'static str> {
        let values = match kind {
            b"url" => self.spellings.load().of(value),
            _ => [value.into()].into(),
        };
        values.iter().map(|it| Purge::parse(kind, it)).collect()
    }

    pub fn flush(&self) {
        self.purge(&[Purge::Everything]);
    }

    /// Writes what is pending, and leaves the disk tier's directory to the next process.
    pub async fn leave_disk(&self) {
        if let Some(disk) = self.disk() {
            disk.leave().await;
        }
    }

    pub fn count_hit(&self, key: &Key, tier: Tier) {
        self.storage.meter.hit(key);
        if tier != Tier::Memory {
            self.lower_hits.add(tier as usize, 1);
        }
    }

    /// Those that are in use.
    pub fn read_tiers(&self) -> BTreeMap<&'static str, TierReading> {
        let ([_, on_disk, shared], all) = (self.lower_hits.totals(), self.read());
        let memory = TierReading {
            state: "up",
            hits: all.hits.saturating_sub(on_disk + shared),
            objects: all.size as u64,
            bytes: self.bytes(),
            limit_bytes: self.storage.size(),
            errors: 0,
        };
        let tiers = [
            (Tier::Memory, Some(memory)),
            (Tier::Disk, self.disk().map(|it| it.read(on_disk))),
            (Tier::Shared, self.shared().map(|it| it.read(shared))),
        ];
        let in_use = tiers
            .into_iter()
            .filter_map(|(tier, reading)| Some((tier.label(), reading?)));
        in_use.collect()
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
