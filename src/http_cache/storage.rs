//! Where responses are kept: in shards, within one size, the least recently used going first.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ahash::RandomState;
use crossbeam_utils::CachePadded;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::object::{Object, Variants};
use super::purge::Purge;
use super::reservation::{MemoryUsage, Reservation};
use super::worker_cache::{Invalidator, Lookup, WorkerCaches};
use crate::telemetry::CacheMeter;

const SHARDS: usize = 16;
const MAX_VARIANTS: usize = 32;
/// A fetch that sees more tags purged than this is not stored, whatever its own are.
const MAX_PURGED_TAGS: usize = 64;

pub struct Storage {
    pub meter: CacheMeter,
    shards: [CachePadded<Mutex<Shard>>; SHARDS],
    worker_caches: WorkerCaches,
    hasher: RandomState,
    usage: CachePadded<MemoryUsage>,
    size: AtomicU64,
    max_object: AtomicU64,
}

struct Shard {
    slots: LruCache<Box<[u8]>, Slot, RandomState>,
    objects: usize,
    /// The fetches that no purge has overtaken.
    flights: HashMap<u64, Flight, RandomState>,
    tickets_issued: u64,
}

struct Slot {
    variants: Variants,
    used: Instant,
    /// Set while workers may be using it from their own caches, unseen here.
    invalidator: Option<Invalidator>,
}

struct Flight {
    url: Arc<[u8]>,
    /// Its own tags are not known until its head has come.
    purged_tags: Vec<u64>,
}

/// A fetch's place among the flights.
pub struct Ticket {
    storage: &'static Storage,
    url: Arc<[u8]>,
    number: u64,
}

impl Default for Storage {
    fn default() -> Self {
        let shard = || Shard {
            slots: LruCache::unbounded_with_hasher(RandomState::new()),
            objects: 0,
            flights: HashMap::default(),
            tickets_issued: 0,
        };
        Self {
            meter: CacheMeter::new("response"),
            shards: std::array::from_fn(|_| Mutex::new(shard()).into()),
            worker_caches: WorkerCaches::default(),
            hasher: RandomState::new(),
            usage: CachePadded::default(),
            size: AtomicU64::new(0),
            max_object: AtomicU64::new(0),
        }
    }
}

impl Storage {
    fn shard(&self, url: &[u8]) -> &Mutex<Shard> {
        &self.shards[self.hasher.hash_one(url) as usize % SHARDS]
    }

    pub fn set_limits(&self, size: u64, max_object: u64) {
        self.size.store(size, Relaxed);
        self.max_object.store(max_object, Relaxed);
        self.evict_to_fit();
    }

    pub fn max_object(&self) -> u64 {
        self.max_object.load(Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        self.usage.total()
    }

    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().objects).sum()
    }

    pub fn variants(&'static self, url: &[u8], now: Instant) -> Option<Variants> {
        let hash = self.hasher.hash_one(url);
        let wanted = match self.worker_caches.look_up(url, hash) {
            Lookup::Held(variants) => return Some(variants),
            Lookup::Wanted => true,
            Lookup::Absent => false,
        };
        let mut shard = self.shard(url).lock();
        let slot = shard.slots.get_mut(url)?;
        slot.used = now;
        let variants = Arc::clone(&slot.variants);
        if wanted {
            self.worker_caches
                .hold((url, hash), &variants, &mut slot.invalidator, &self.usage);
            drop(shard);
            self.evict_to_fit();
        }
        Some(variants)
    }

    /// `None` if all that is left is held by responses on their way in or out.
    pub fn reserve(&'static self, size: usize) -> Option<Reservation> {
        let reservation = self.usage.reserve(size);
        self.evict_to_fit().then_some(reservation)
    }

    fn evict_to_fit(&self) -> bool {
        while self.usage.total() > self.size.load(Relaxed) {
            let tails = self.shards.iter().filter_map(|shard| {
                let used = shard.lock().slots.peek_lru()?.1.used;
                Some((used, shard))
            });
            let Some((_, shard)) = tails.min_by_key(|(used, _)| *used) else {
                return false;
            };
            self.meter.evicted(shard.lock().evict());
        }
        true
    }

    pub fn ticket(&'static self, url: &[u8]) -> Ticket {
        let url = Arc::<[u8]>::from(url);
        let flight = Flight {
            url: Arc::clone(&url),
            purged_tags: Vec::new(),
        };
        let mut shard = self.shard(&url).lock();
        shard.tickets_issued += 1;
        let number = shard.tickets_issued;
        shard.flights.insert(number, flight);
        Ticket {
            storage: self,
            url,
            number,
        }
    }

    pub fn discard(&self, url: &[u8], object: &Arc<Object>) {
        let count = self
            .shard(url)
            .lock()
            .remove(url, |other| Arc::ptr_eq(&other.metadata, &object.metadata));
        self.meter.evicted(count);
    }

    /// Returns how many responses went.
    pub fn purge(&self, purges: &[Purge]) -> usize {
        let mut count = 0;
        let mut sweeping = Vec::new();
        for purge in purges {
            match purge.single_url() {
                Some(url) => count += self.shard(url).lock().purge_url(url),
                None => sweeping.push(purge),
            }
        }
        for shard in self.shards.iter().filter(|_| !sweeping.is_empty()) {
            count += shard.lock().sweep(&sweeping);
        }
        self.meter.evicted(count);
        count
    }
}

impl Shard {
    /// Drops the URL that was least recently used, and counts its responses. One that was in a
    /// worker's cache is only taken out of it, and so has to show that it is still wanted.
    fn evict(&mut self) -> usize {
        let Some((url, mut slot)) = self.slots.pop_lru() else {
            return 0;
        };
        if slot.invalidator.take().is_some() {
            slot.used = Instant::now();
            self.slots.put(url, slot);
            return 0;
        }
        self.objects -= slot.variants.len();
        slot.variants.len()
    }

    fn admits(&self, ticket: u64, object: &Object) -> bool {
        let flight = self.flights.get(&ticket);
        flight.is_some_and(|flight| !has_any(object, &flight.purged_tags))
    }

    fn remove(&mut self, url: &[u8], goes: impl Fn(&Object) -> bool) -> usize {
        let Some(slot) = self.slots.peek_mut(url) else {
            return 0;
        };
        let before = slot.variants.len();
        slot.invalidator = None;
        slot.variants = slot
            .variants
            .iter()
            .filter(|object| !goes(object))
            .cloned()
            .collect();
        let count = before - slot.variants.len();
        if count == before {
            self.slots.pop(url);
        }
        self.objects -= count;
        count
    }

    fn purge_url(&mut self, url: &[u8]) -> usize {
        self.flights.retain(|_, flight| *flight.url != *url);
        self.remove(url, |_| true)
    }

    fn sweep(&mut self, purges: &[&Purge]) -> usize {
        let tags: Vec<_> = purges.iter().filter_map(|purge| purge.tag()).collect();
        let covers = |url: &[u8]| purges.iter().any(|purge| purge.covers(url));
        self.flights.retain(|_, flight| {
            flight.purged_tags.extend(&tags);
            !covers(&flight.url) && flight.purged_tags.len() <= MAX_PURGED_TAGS
        });
        let goes = |url: &[u8], object: &Object| covers(url) || has_any(object, &tags);
        let slots = self.slots.iter();
        let touched =
            slots.filter(|(url, slot)| slot.variants.iter().any(|object| goes(url, object)));
        let urls: Vec<_> = touched.map(|(url, _)| url.clone()).collect();
        urls.iter()
            .map(|url| self.remove(url, |object| goes(url, object)))
            .sum()
    }
}

fn has_any(object: &Object, tags: &[u64]) -> bool {
    tags.iter().any(|tag| object.metadata.tags.contains(tag))
}

impl Ticket {
    pub fn url(&self) -> &[u8] {
        &self.url
    }

    /// Whether no purge since this was issued is for `object`.
    pub fn admits(&self, object: &Object) -> bool {
        let shard = self.storage.shard(&self.url).lock();
        shard.admits(self.number, object)
    }

    /// Stores `object` in place of the same variant, unless it was purged since this was issued.
    pub fn redeem(self, object: Object) -> bool {
        let mut shard = self.storage.shard(&self.url).lock();
        if !shard.admits(self.number, &object) {
            return false;
        }
        let object = Arc::new(object);
        let old = shard
            .slots
            .peek(&*self.url)
            .map_or(&[][..], |slot| &slot.variants);
        let others = old
            .iter()
            .filter(|other| !other.metadata.is_variant(&object.metadata));
        let mut all = std::iter::once(&object).chain(others);
        let variants: Variants = all.by_ref().take(MAX_VARIANTS).cloned().collect();
        self.storage.meter.evicted(all.count());
        shard.objects = shard.objects - old.len() + variants.len();
        let (used, invalidator) = (Instant::now(), None);
        shard.slots.put(
            (*self.url).into(),
            Slot {
                variants,
                used,
                invalidator,
            },
        );
        true
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.storage
            .shard(&self.url)
            .lock()
            .flights
            .remove(&self.number);
    }
}
