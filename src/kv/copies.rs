//! Local copies, bounded in number and in bytes. Readers take no lock.
//!
//! The oldest copy goes first, unless it has been read since it was last considered.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use lru::LruCache;
use papaya::Guard;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::outcome::{Found, Reading};
use crate::allocation::allocated;

/// About what a copy costs besides its key and its value.
pub const OVERHEAD: usize = 256;
/// The map frees what is removed in batches, which must not be left to fill with large values.
const FREED_AT_ONCE: usize = 16 << 10;
const COPIED: usize = 4 << 10;
/// Keeps a sweep from holding up those who wait to write.
const SWEPT_AT_ONCE: usize = 10_000;

type Key = Arc<[u8]>;

pub struct Copies {
    map: papaya::HashMap<Key, Held, ahash::RandomState>,
    /// Held for every change to `map`.
    ledger: Mutex<Ledger>,
    capacity: usize,
    size: usize,
}

struct Held {
    reading: Reading,
    read_again: AtomicBool,
}

struct Ledger {
    weights: LruCache<Key, usize, ahash::RandomState>,
    bytes: usize,
}

impl Copies {
    pub fn new(capacity: usize, size: usize) -> Self {
        Self {
            map: papaya::HashMap::default(),
            ledger: Mutex::new(Ledger {
                weights: LruCache::unbounded_with_hasher(Default::default()),
                bytes: 0,
            }),
            capacity,
            size,
        }
    }

    pub fn count(&self) -> usize {
        self.ledger.lock().weights.len()
    }

    pub fn get(&self, key: &[u8]) -> Option<Found> {
        let (map, now) = (self.map.pin(), Instant::now());
        let copy = map.get(key).filter(|copy| now < copy.reading.expires)?;
        // Writing each time would pass the cache line from worker to worker.
        if !copy.read_again.load(Relaxed) {
            copy.read_again.store(true, Relaxed);
        }
        Some(match &copy.reading.found {
            // So would counting references to a value, which is worse than copying a short one.
            Found::Value(value) if value.len() <= COPIED => Found::Value(value.to_vec().into()),
            found => found.clone(),
        })
    }

    /// Returns how many copies had to go.
    pub fn keep(&self, key: &[u8], reading: Reading) -> usize {
        let value = match &reading.found {
            Found::Value(value) => value.len(),
            _ => 0,
        };
        let weight = OVERHEAD + allocated(key.len()) + allocated(value);
        let Some(room) = self.size.checked_sub(weight) else {
            return 0;
        };
        let ledger = &mut *self.ledger.lock();
        let held = ledger.weights.len();
        self.strike(ledger, key);
        let mut reprieves = held;
        while (ledger.weights.len() >= self.capacity || ledger.bytes > room)
            && let Some(oldest) = ledger.oldest()
        {
            let was_read = |copy: &Held| copy.read_again.swap(false, Relaxed);
            if reprieves > 0 && self.map.pin().get(&oldest).is_some_and(was_read) {
                reprieves -= 1;
                ledger.weights.promote(&oldest);
            } else {
                self.strike(ledger, &oldest);
            }
        }
        let gone = held - ledger.weights.len();
        let key = Key::from(key);
        ledger.weights.put(key.clone(), weight);
        ledger.bytes += weight;
        let copy = Held {
            reading,
            read_again: AtomicBool::new(false),
        };
        self.map.pin().insert(key, copy);
        gone
    }

    pub fn remove(&self, key: &[u8]) -> bool {
        self.strike(&mut self.ledger.lock(), key)
    }

    /// Removes expired copies from the old end, and returns how many.
    pub fn sweep(&self) -> usize {
        let now = Instant::now();
        self.strike_oldest(SWEPT_AT_ONCE, |copy| copy.reading.expires <= now)
    }

    /// Returns how many copies there were.
    pub fn clear(&self) -> usize {
        self.strike_oldest(usize::MAX, |_| true)
    }

    fn strike_oldest(&self, at_most: usize, is_due: impl Fn(&Held) -> bool) -> usize {
        let ledger = &mut *self.ledger.lock();
        let mut gone = 0;
        while gone < at_most
            && let Some(oldest) = ledger.oldest()
            && self.map.pin().get(&oldest).is_some_and(&is_due)
        {
            self.strike(ledger, &oldest);
            gone += 1;
        }
        gone
    }

    fn strike(&self, ledger: &mut Ledger, key: &[u8]) -> bool {
        let Some(weight) = ledger.weights.pop(key) else {
            return false;
        };
        ledger.bytes -= weight;
        let guard = self.map.guard();
        self.map.remove(key, &guard);
        if weight >= FREED_AT_ONCE {
            guard.flush();
        }
        true
    }
}

impl Ledger {
    fn oldest(&self) -> Option<Key> {
        self.weights.peek_lru().map(|(key, _)| key.clone())
    }
}
