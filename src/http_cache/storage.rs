//! The memory tier: responses in shards, within one size.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ahash::RandomState;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::key::Key;
use super::object::{Content, Metadata, Object, Variants};
use super::purge::Purge;
use super::reservation::{PIECE_OVERHEAD, Reservation, Usage};
use super::shard::{Displaced, Policy, Shard};
use super::worker_cache::{Lookup, WorkerCaches};
use crate::allocation::allocated;
use crate::eviction::Bounded;
use crate::telemetry::CacheMeter;

const SHARDS: usize = 16;
/// A client is given a piece at a time, and so holds no more of its own.
const PIECE: usize = 64 * 1024;

pub struct Storage {
    pub meter: CacheMeter,
    shards: [CachePadded<Mutex<Shard>>; SHARDS],
    /// It may be locked while a shard is, and never the other way round.
    policy: Arc<Policy>,
    worker_caches: WorkerCaches,
    hasher: RandomState,
    usage: CachePadded<Usage>,
    size: AtomicU64,
    max_object: AtomicU64,
}

/// The right to store something for a URL, which a purge takes away.
pub struct Ticket {
    storage: &'static Storage,
    pub key: Key,
    number: u64,
}

impl Default for Storage {
    fn default() -> Self {
        let policy = Arc::new(Mutex::new(Bounded::new(0)));
        Self {
            meter: CacheMeter::new("response"),
            shards: std::array::from_fn(|_| Mutex::new(Shard::new(Arc::clone(&policy))).into()),
            policy,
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
        let evicted = self.policy.lock().resize(size);
        self.evict(evicted);
        self.evict_to_fit();
    }

    pub fn max_object(&self) -> u64 {
        self.max_object.load(Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        self.usage.total()
    }

    pub fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    /// Responses, and not their parts.
    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().len()).sum()
    }

    pub fn variants(&'static self, key: &Key, now: Instant) -> Option<Variants> {
        let (name, hash) = (key.slot(), self.hasher.hash_one(key.slot()));
        let is_wanted = match self.worker_caches.look_up(name, hash, now) {
            Lookup::Held {
                variants,
                is_report_due,
            } => {
                if is_report_due {
                    self.policy.lock().get(name);
                }
                return Some(variants);
            }
            Lookup::Wanted => true,
            Lookup::Absent => false,
        };
        let mut shard = self.shard(key.url()).lock();
        let slot = shard.use_slot(name, now)?;
        let variants = Arc::clone(&slot.variants);
        if is_wanted {
            (self.worker_caches).hold((name, hash), &variants, &mut slot.invalidator);
            drop(shard);
            self.evict_to_fit();
        }
        Some(variants)
    }

    /// `None` if all that is left is held by responses on their way in or out.
    pub fn reserve(&'static self, size: usize) -> Option<Reservation> {
        let reservation = self.usage.reserve(size);
        (size as u64 <= self.size() && self.evict_to_fit()).then_some(reservation)
    }

    /// For a piece of a body.
    pub fn reserve_piece(&'static self, length: usize) -> Option<Reservation> {
        self.reserve(allocated(length) + PIECE_OVERHEAD)
    }

    /// A body in pieces of the usual size, if there is room for it.
    pub fn copy(&'static self, body: &[u8]) -> Option<Content> {
        let hold = |piece: &[u8]| Some(self.reserve_piece(piece.len())?.hold(piece));
        body.chunks(PIECE)
            .map(hold)
            .collect::<Option<_>>()
            .map(Content::Memory)
    }

    /// For what is only passing through, whether there is room or not.
    pub fn overdraw(&'static self, size: usize) -> Reservation {
        self.usage.reserve(size)
    }

    pub fn overdraw_piece(&'static self, length: usize) -> Reservation {
        self.overdraw(allocated(length) + PIECE_OVERHEAD)
    }

    fn evict_to_fit(&self) -> bool {
        while let excess @ 1.. = self.usage.total().saturating_sub(self.size()) {
            let evicted = self.policy.lock().free(excess);
            if evicted.is_empty() {
                return false;
            }
            self.evict(evicted);
        }
        true
    }

    fn evict(&self, slots: Vec<(Arc<[u8]>, usize)>) {
        for (name, url_length) in slots {
            let count = self.shard(&name[..url_length]).lock().evict(&name);
            self.meter.evicted(count);
        }
    }

    pub fn ticket(&'static self, key: &Key) -> Ticket {
        Ticket {
            storage: self,
            number: self.shard(key.url()).lock().begin_flight(key.url()),
            key: key.clone(),
        }
    }

    /// Drops the response whose body has this version.
    pub fn discard(&self, key: &Key, version: u64) {
        let count = self.shard(key.url()).lock().discard(key.slot(), version);
        self.meter.evicted(count);
    }

    /// Returns how many responses went, or became stale.
    pub fn purge(&self, purges: &[Purge]) -> usize {
        let (soft, hard) = purges.iter().partition(|purge| purge.is_soft());
        let removed = self.purge_alike(hard, false);
        self.meter.evicted(removed);
        removed + self.purge_alike(soft, true)
    }

    fn purge_alike(&self, purges: Vec<&Purge>, is_soft: bool) -> usize {
        let (mut count, mut sweeping) = (0, Vec::new());
        for purge in purges {
            match purge.single_url() {
                Some(url) => count += self.shard(url).lock().purge_url(url, is_soft),
                None => sweeping.push(purge),
            }
        }
        for shard in self.shards.iter().filter(|_| !sweeping.is_empty()) {
            count += shard.lock().sweep(&sweeping, is_soft);
        }
        count
    }
}

impl Ticket {
    /// Whether no purge since this was issued is for such a response.
    pub fn admits(&self, metadata: &Metadata) -> bool {
        self.redeem(metadata, None, || ())
    }

    /// Unless it was purged since this was issued, stores `object` in place of the same variant, and
    /// runs `also` before any later purge takes effect.
    pub fn redeem(
        &self,
        metadata: &Metadata,
        object: Option<Arc<Object>>,
        also: impl FnOnce(),
    ) -> bool {
        self.while_admitted(metadata, |shard| {
            also();
            object.map(|object| shard.put(&self.key, object))
        })
    }

    /// For a copy from a lower tier, which must not take the place of a newer one.
    pub fn promote(&self, object: &Arc<Object>) -> bool {
        self.while_admitted(&object.metadata, |shard| {
            let is_new = !shard.has_variant(self.key.slot(), &object.metadata);
            is_new.then(|| shard.put(&self.key, Arc::clone(object)))
        })
    }

    fn while_admitted(
        &self,
        metadata: &Metadata,
        act: impl FnOnce(&mut Shard) -> Option<Displaced>,
    ) -> bool {
        let mut shard = self.storage.shard(self.key.url()).lock();
        if !shard.admits(self.number, metadata) {
            return false;
        }
        let displaced = act(&mut shard).unwrap_or_default();
        drop(shard);
        self.storage.meter.evicted(displaced.variants);
        self.storage.evict(displaced.slots);
        true
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        (self.storage.shard(self.key.url()).lock()).end_flight(self.number);
    }
}
