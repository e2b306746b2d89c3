//! Which entries a cache gives up when it is full.
//!
//! The policy is `quick_cache`'s. A new entry is on probation, in a tenth of the capacity, until it is
//! used again. So a scan of entries that are wanted once cannot flush the others.

use std::hash::Hash;

use quick_cache::unsync::Cache;
use quick_cache::{DefaultHashBuilder, Equivalent, Lifecycle, Weighter};

/// The part of the capacity for entries that have passed probation.
const PROTECTED: f64 = 0.9;
/// The library keeps that part as a whole number, from which it works out the next.
const MIN_CAPACITY: u64 = 100;

/// A map whose entries have weights, which add up to no more than its capacity.
pub struct Bounded<K, V>(Cache<Slot<K>, Weighed<V>, Scales, DefaultHashBuilder, Scales>);

#[derive(PartialEq, Eq)]
enum Slot<K> {
    Key(K),
    /// Put in and taken out again, which is the one way to make the library evict.
    Ballast,
}

struct Weighed<V> {
    /// `None` for the ballast, and for an entry that is being replaced.
    value: Option<V>,
    weight: u64,
}

/// What a key is looked up by.
struct Borrowed<'a, Q: ?Sized>(&'a Q);

#[derive(Clone)]
struct Scales;

impl<K: Eq + Hash, V> Bounded<K, V> {
    pub fn new(capacity: u64) -> Self {
        let mut options = quick_cache::OptionsBuilder::new();
        let options = options
            .weight_capacity(capacity.max(MIN_CAPACITY))
            .hot_allocation(PROTECTED);
        let hasher = DefaultHashBuilder::default();
        Self(match options.build() {
            Ok(options) => Cache::with_options(options, Scales, hasher, Scales),
            Err(_) => Cache::with(capacity, Scales, hasher, Scales),
        })
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn weight(&self) -> u64 {
        self.0.weight()
    }

    pub fn capacity(&self) -> u64 {
        self.0.capacity()
    }

    /// Returns what no longer fits.
    pub fn resize(&mut self, capacity: u64) -> Vec<(K, V)> {
        let evicted = self.free(self.weight().saturating_sub(capacity));
        if capacity.max(MIN_CAPACITY) != self.capacity() {
            self.0.set_capacity(capacity.max(MIN_CAPACITY));
        }
        evicted
    }

    /// Counts as a use.
    pub fn get<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<&V> {
        self.0.get(&Borrowed(key))?.value.as_ref()
    }

    pub fn peek<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<&V> {
        self.0.peek(&Borrowed(key))?.value.as_ref()
    }

    /// Returns what was evicted for it. A key that is there already keeps its standing.
    pub fn insert(&mut self, key: K, value: V, weight: u64) -> Vec<(K, V)> {
        if weight > self.capacity() {
            self.remove(&key);
            return vec![(key, value)];
        }
        // The library refuses an entry that is heavier than its protected part, as it rounds that.
        let most = (self.capacity() as f64 * (PROTECTED - 0.02)) as u64;
        let mut evicted = Vec::new();
        if weight > most {
            self.remove(&key);
            evicted = self.free((self.weight() + weight).saturating_sub(self.capacity()));
        }
        evicted.extend(self.put(Slot::Key(key), Some(value), weight.min(most)));
        evicted
    }

    pub fn remove<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q) -> Option<V> {
        self.0.remove(&Borrowed(key))?.1.value
    }

    /// Evicts entries of at least this weight, if there are so many.
    pub fn free(&mut self, weight: u64) -> Vec<(K, V)> {
        if weight == 0 {
            return Vec::new();
        }
        let unused = self.capacity().saturating_sub(self.weight());
        let evicted = self.put(Slot::Ballast, None, unused + weight.min(self.weight()));
        self.0.remove(&Slot::Ballast);
        evicted
    }

    fn put(&mut self, slot: Slot<K>, value: Option<V>, weight: u64) -> Vec<(K, V)> {
        let (mut evicted, weight) = (Vec::new(), weight.max(1));
        // Or the value that is replaced would be returned as evicted.
        self.0.peek_mut(&slot).map(|mut old| old.value.take());
        (self.0).insert_with_lifecycle(slot, Weighed { value, weight }, &mut evicted);
        evicted
    }
}

impl<K: Hash> Hash for Slot<K> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        if let Self::Key(key) = self {
            key.hash(state);
        }
    }
}

impl<Q: Hash + ?Sized> Hash for Borrowed<'_, Q> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl<K, Q: Equivalent<K> + ?Sized> Equivalent<Slot<K>> for Borrowed<'_, Q> {
    fn equivalent(&self, slot: &Slot<K>) -> bool {
        matches!(slot, Slot::Key(key) if self.0.equivalent(key))
    }
}

impl<K, V> Weighter<Slot<K>, Weighed<V>> for Scales {
    fn weight(&self, _: &Slot<K>, entry: &Weighed<V>) -> u64 {
        entry.weight
    }
}

impl<K, V> Lifecycle<Slot<K>, Weighed<V>> for Scales {
    type RequestState = Vec<(K, V)>;

    /// A pinned entry may have any weight.
    fn is_pinned(&self, slot: &Slot<K>, _: &Weighed<V>) -> bool {
        matches!(slot, Slot::Ballast)
    }

    fn on_evict(&self, evicted: &mut Vec<(K, V)>, slot: Slot<K>, entry: Weighed<V>) {
        if let (Slot::Key(key), Some(value)) = (slot, entry.value) {
            evicted.push((key, value));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_leaves_what_is_in_use() {
        let mut cache = Bounded::new(10_000);
        for key in 0..500 {
            cache.insert(key, (), 10);
            cache.get(&key);
        }
        for key in 1000..100_000 {
            cache.insert(key, (), 10);
        }
        assert!((0..500).all(|key| cache.peek(&key).is_some()));
        assert_eq!(cache.weight(), 10_000);
    }

    #[test]
    fn as_much_is_freed_as_is_asked_for_and_all_of_it_is_returned() {
        let mut cache = Bounded::new(10_000);
        (0..50).for_each(|key| drop(cache.insert(key, (), 10)));

        assert_eq!(cache.insert(7, (), 10), []);
        assert_eq!(cache.free(25).len(), 3);
        assert_eq!(cache.resize(400).len(), 7);
        assert_eq!(cache.free(u64::MAX).len(), 40);
        assert_eq!(cache.len(), 0);
    }

    #[test]
    fn an_entry_may_take_the_whole_capacity_and_no_more() {
        let mut cache = Bounded::new(10_000);
        cache.insert(1, (), 10);

        assert_eq!(cache.insert(2, (), 10_000), [(1, ())]);
        assert_eq!(cache.insert(3, (), 10_001), [(3, ())]);
        assert!(cache.peek(&2).is_some());
    }
}
