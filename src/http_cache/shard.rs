//! The responses in memory for some of the URLs, and the fetches that are under way for them.

use std::collections::HashMap;
use std::sync::Arc;

use ahash::RandomState;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::key::Key;
use super::object::{Metadata, Object, Variants};
use super::part::Part;
use super::purge::Purge;
use super::worker_cache::{Invalidator, LastReport};
use crate::eviction::Bounded;

const MAX_VARIANTS: usize = 32;
/// A fetch that sees more tags purged than this is not stored, whatever its own are.
const MAX_PURGED_TAGS: usize = 64;

/// The slots of all the shards, each with the length of the URL that its name begins with.
pub type Policy = Mutex<Bounded<Arc<[u8]>, usize>>;

pub struct Shard {
    slots: HashMap<Arc<[u8]>, Slot, RandomState>,
    policy: Arc<Policy>,
    responses: usize,
    /// The fetches that no purge has overtaken.
    flights: HashMap<u64, Flight, RandomState>,
    tickets_issued: u64,
}

/// A URL's responses, or one part of a response.
pub struct Slot {
    pub variants: Variants,
    /// Set while workers may be using it from their own caches, unseen here.
    pub invalidator: Option<Invalidator>,
    url_length: usize,
    reported: LastReport,
}

/// What has made way for a response.
#[derive(Default)]
pub struct Displaced {
    /// Of its own URL.
    pub variants: usize,
    /// They have left the policy, and are still to be evicted from their shards.
    pub slots: Vec<(Arc<[u8]>, usize)>,
}

struct Flight {
    url: Box<[u8]>,
    /// Its own tags are not known until its head has come.
    purged_tags: Vec<u64>,
}

impl Shard {
    pub fn new(policy: Arc<Policy>) -> Self {
        Self {
            slots: HashMap::default(),
            policy,
            responses: 0,
            flights: HashMap::default(),
            tickets_issued: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.responses
    }

    pub fn use_slot(&mut self, name: &[u8], now: Instant) -> Option<&mut Slot> {
        let slot = self.slots.get_mut(name)?;
        if slot.reported.is_due(now) {
            self.policy.lock().get(name);
        }
        Some(slot)
    }

    fn variants(&self, name: &[u8]) -> &[Arc<Object>] {
        self.slots.get(name).map_or(&[], |slot| &slot.variants)
    }

    pub fn has_variant(&self, name: &[u8], metadata: &Metadata) -> bool {
        (self.variants(name).iter()).any(|it| it.metadata.is_variant(metadata))
    }

    pub fn put(&mut self, key: &Key, object: Arc<Object>) -> Displaced {
        let others = self.variants(key.slot()).iter();
        let others = others.filter(|other| !other.metadata.is_variant(&object.metadata));
        let mut all = std::iter::once(&object).chain(others);
        let variants: Variants = all.by_ref().take(MAX_VARIANTS).cloned().collect();
        let dropped = all.count();
        let weight = variants.iter().map(|it| it.weight() as u64).sum();
        let known = self.slots.get_key_value(key.slot());
        let name = known.map_or_else(|| key.slot().into(), |(name, _)| Arc::clone(name));
        self.replace(&name, key.url().len(), variants);
        Displaced {
            variants: dropped,
            slots: self.policy.lock().insert(name, key.url().len(), weight),
        }
    }

    /// Its parts stay, since a lower tier may have the response. Returns how many responses went.
    pub fn evict(&mut self, name: &[u8]) -> usize {
        let slot = self.slots.remove(name);
        let responses = slot.filter(|slot| slot.url_length == name.len());
        let count = responses.map_or(0, |slot| slot.variants.len());
        self.responses -= count;
        count
    }

    /// The parts of each body that is no longer there go with it.
    fn replace(&mut self, name: &Arc<[u8]>, url_length: usize, variants: Variants) {
        let slot = Slot {
            variants: Arc::clone(&variants),
            invalidator: None,
            url_length,
            reported: LastReport::default(),
        };
        let old = match variants.is_empty() {
            true => self.forget(name),
            false => self.slots.insert(Arc::clone(name), slot),
        };
        if url_length < name.len() {
            return;
        }
        let old = old.as_ref().map_or(&[][..], |slot| &slot.variants);
        self.responses = self.responses + variants.len() - old.len();
        let stays = |version| variants.iter().any(|it| it.metadata.version == version);
        for gone in old.iter().filter(|it| !stays(it.metadata.version)) {
            for part in Part::all_of(gone) {
                self.forget(Key::of_part(name, gone.metadata.version, part).slot());
            }
        }
    }

    fn forget(&mut self, name: &[u8]) -> Option<Slot> {
        let slot = self.slots.remove(name)?;
        self.policy.lock().remove(name);
        Some(slot)
    }

    /// Removes what is `meant`, or makes it stale. Returns how many responses that was.
    fn change(&mut self, name: &[u8], is_soft: bool, meant: impl Fn(&Object) -> bool) -> usize {
        let Some((name, slot)) = self.slots.get_key_value(name) else {
            return 0;
        };
        let (name, url_length) = (Arc::clone(name), slot.url_length);
        let count = slot.variants.iter().filter(|it| meant(it)).count();
        let kept = slot
            .variants
            .iter()
            .filter_map(|object| match meant(object) {
                false => Some(Arc::clone(object)),
                true if is_soft && !object.is_arriving() => Some(Arc::new(stale_copy(object))),
                true => None,
            });
        if count > 0 {
            self.replace(&name, url_length, kept.collect());
        }
        if url_length == name.len() { count } else { 0 }
    }

    pub fn discard(&mut self, name: &[u8], version: u64) -> usize {
        self.change(name, false, |object| object.metadata.version == version)
    }

    pub fn purge_url(&mut self, url: &[u8], is_soft: bool) -> usize {
        self.flights.retain(|_, flight| *flight.url != *url);
        self.change(url, is_soft, |_| true)
    }

    pub fn sweep(&mut self, purges: &[&Purge], is_soft: bool) -> usize {
        let tags: Vec<_> = purges.iter().filter_map(|purge| purge.tag()).collect();
        let covers = |url: &[u8]| purges.iter().any(|purge| purge.covers(url));
        self.flights.retain(|_, flight| {
            flight.purged_tags.extend(&tags);
            !covers(&flight.url) && flight.purged_tags.len() <= MAX_PURGED_TAGS
        });
        let meant = |url: &[u8], object: &Object| covers(url) || object.metadata.has_any(&tags);
        let touched = self.slots.iter().filter_map(|(name, slot)| {
            let url = &name[..slot.url_length];
            let is_meant = slot.variants.iter().any(|object| meant(url, object));
            is_meant.then(|| (Arc::clone(name), slot.url_length))
        });
        let touched: Vec<_> = touched.collect();
        let change = |(name, url_length): (Arc<[u8]>, usize)| {
            self.change(&name, is_soft, |object| meant(&name[..url_length], object))
        };
        touched.into_iter().map(change).sum()
    }

    pub fn begin_flight(&mut self, url: &[u8]) -> u64 {
        self.tickets_issued += 1;
        let flight = Flight {
            url: url.into(),
            purged_tags: Vec::new(),
        };
        self.flights.insert(self.tickets_issued, flight);
        self.tickets_issued
    }

    pub fn end_flight(&mut self, ticket: u64) {
        self.flights.remove(&ticket);
    }

    pub fn admits(&self, ticket: u64, metadata: &Metadata) -> bool {
        let flight = self.flights.get(&ticket);
        flight.is_some_and(|flight| !metadata.has_any(&flight.purged_tags))
    }
}

fn stale_copy(object: &Object) -> Object {
    let mut metadata = Metadata::clone(&object.metadata);
    metadata.freshness.expire(Instant::now());
    object.with(
        Arc::clone(&object.head),
        object.content.clone(),
        metadata.into(),
    )
}
