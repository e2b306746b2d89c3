//! A bounded map of expiring records that takes every write and is read without a lock.

mod order;
mod record;
#[cfg(test)]
mod tests;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};

use super::clock::{self, Moment};
use order::Order;
pub use record::Record;

/// How many records a sweep frees before it lets other writers in.
const SWEEP_STEP: usize = 256;

pub struct Table {
    records: papaya::HashMap<Arc<str>, Arc<Record>, ahash::RandomState>,
    capacity: usize,
    /// Whether an eviction loses data, and so deserves a warning.
    sole_copy: bool,
    state: CachePadded<Mutex<WriteState>>,
}

#[derive(Default)]
struct WriteState {
    order: Order,
    written: u64,
    evicted: u64,
}

/// The sole right to change a table.
pub struct Writer<'a> {
    table: &'a Table,
    state: MutexGuard<'a, WriteState>,
}

impl Table {
    pub fn new(capacity: NonZeroUsize) -> Self {
        Self {
            records: papaya::HashMap::default(),
            capacity: capacity.get(),
            sole_copy: false,
            state: CachePadded::default(),
        }
    }

    pub fn sole_copy(capacity: NonZeroUsize) -> Self {
        Self {
            sole_copy: true,
            ..Self::new(capacity)
        }
    }

    /// Shows `reader` the key's live record, and the time at which it was found live.
    pub fn read<T>(&self, key: &str, reader: impl FnOnce(&Arc<Record>, Moment) -> T) -> Option<T> {
        let records = self.records.pin();
        let record = records.get(key)?;
        let now = clock::now();
        (record.expires() > now).then(|| reader(record, now))
    }

    pub fn get(&self, key: &str) -> Option<Arc<Record>> {
        self.read(key, |record, _| record.clone())
    }

    pub fn map_live<T>(&self, map: impl Fn(&Record) -> T) -> Vec<T> {
        let now = clock::now();
        let records = self.records.pin();
        let live = records.values().filter(|record| record.expires() > now);
        live.map(|record| map(record)).collect()
    }

    pub fn write(&self) -> Writer<'_> {
        Writer {
            table: self,
            state: self.state.lock(),
        }
    }

    pub fn len(&self) -> usize {
        self.state.lock().order.len()
    }

    /// How many live records have had to make room.
    pub fn evicted(&self) -> u64 {
        self.state.lock().evicted
    }

    /// Frees the records that expire by `limit`, and counts them.
    pub fn sweep(&self, limit: Moment) -> usize {
        let mut writer = self.write();
        let mut freed = 0;
        while let Some(record) = writer.state.order.expiring_by(limit) {
            writer.remove(&record.key);
            freed += 1;
            if freed % SWEEP_STEP == 0 {
                MutexGuard::bump(&mut writer.state);
            }
        }
        freed
    }
}

impl Writer<'_> {
    pub fn insert(&mut self, key: &str, value: &[u8], ttl: Duration) -> Arc<Record> {
        let records = self.table.records.pin();
        let previous = records.get(key);
        match previous {
            Some(previous) => self.state.order.remove(previous),
            None if self.state.order.len() >= self.table.capacity => self.evict(),
            None => {}
        }
        self.state.written += 1;
        let key = previous.map_or_else(|| key.into(), |previous| previous.key.clone());
        let record = Arc::new(Record::new(key, value, self.state.written, ttl));
        let now = clock::now();
        if previous.is_some_and(|previous| previous.expires() > now) {
            record.mark_reused(now);
        }
        self.state.order.add(&record);
        records.insert(record.key.clone(), record.clone());
        record
    }

    pub fn remove(&mut self, key: &str) {
        if let Some(record) = self.table.records.pin().remove(key) {
            self.state.order.remove(record);
        }
    }

    /// Records that were never used again go before those in use, so a flood of them displaces
    /// only itself. A tenth of the table is left to them, or no new record could prove itself.
    fn evict(&mut self) {
        let order = &mut self.state.order;
        if let Some(expired) = order.expiring_by(clock::now()) {
            return self.remove(&expired.key);
        }
        let Some(victim) = order.least_needed(self.table.capacity / 10) else {
            return;
        };
        self.remove(&victim.key);
        self.state.evicted += 1;
        if self.state.evicted.is_power_of_two() && self.table.sole_copy {
            log::warn!(
                "the in-process store is full at {} entries and has evicted {} live pins; raise store.capacity",
                self.table.capacity,
                self.state.evicted,
            );
        }
    }
}
