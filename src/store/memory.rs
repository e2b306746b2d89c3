//! The in-process store.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream};

use super::change::Watchers;
use super::contract::{COUNTER_LIMIT, DELETION_MEMORY};
use super::table::{Record, Table, Writer};
use super::{
    Access, Digest, Entry, Error, Pages, Renewal, State, Status, Store, Swap, Value, Watcher, clock,
};

const DELETIONS_KEPT: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

/// It takes every write. When full, it evicts an expired entry, or else the oldest that was never
/// used again, or else the one that has been idle the longest.
pub struct MemoryStore {
    entries: Table,
    /// Keys that neither a renewal nor an import may bring back.
    deleted: Table,
    watchers: Watchers,
    closed: AtomicBool,
}

impl MemoryStore {
    pub fn new(capacity: NonZeroUsize) -> Self {
        Self::over(Table::sole_copy(capacity))
    }

    /// One whose evictions are routine, and not logged.
    pub fn cache(capacity: NonZeroUsize) -> Self {
        Self::over(Table::new(capacity))
    }

    fn over(entries: Table) -> Self {
        let watchers = Watchers::default();
        watchers.resume_if(|| true);
        Self {
            entries,
            deleted: Table::new(DELETIONS_KEPT),
            watchers,
            closed: AtomicBool::new(false),
        }
    }

    /// Reads an entry and makes it outlive `ttl` from now.
    pub fn note_use(&self, key: &str, ttl: Duration) -> Option<Value> {
        self.entries.read(key, |record, now| {
            record.note_use(now, ttl);
            record.value.clone()
        })
    }

    pub fn state(&self, key: &str) -> State {
        let live = self
            .entries
            .read(key, |record, _| State::Live(record.entry()));
        live.or_else(|| {
            (self.deleted).read(key, |it, _| State::Deleted(clock::until(it.expires())))
        })
        .unwrap_or(State::Absent)
    }

    /// The live entries, each with the time that it has left.
    pub fn export(&self) -> Vec<(String, Bytes, Duration)> {
        self.entries.map_live(|record| {
            let Entry { value, ttl } = record.entry();
            (record.key.to_string(), value, ttl)
        })
    }

    /// How many live entries under this prefix hold one of these values.
    pub fn count(&self, prefix: &str, values: &[&[u8]]) -> usize {
        let matches =
            |it: &Record| it.key.starts_with(prefix) && values.contains(&it.value.as_ref());
        self.entries
            .map_live(matches)
            .into_iter()
            .filter(|it| *it)
            .count()
    }

    /// Takes the entries whose keys have been neither written nor deleted here.
    pub fn import(&self, entries: impl IntoIterator<Item = (String, Bytes, Duration)>) {
        for (key, value, ttl) in entries {
            if let Some(record) = self.restore(&mut self.entries.write(), &key, &value, ttl) {
                // Which of them were in use is not handed over, so all get the benefit of the doubt.
                record.mark_reused(clock::now());
            }
        }
    }

    /// The keys that are remembered as deleted, each with the time for which it still is.
    pub fn deletions(&self) -> Vec<(String, Duration)> {
        (self.deleted).map_live(|it| (it.key.to_string(), clock::until(it.expires())))
    }

    /// Unless the key has been written here.
    pub fn import_deletion(&self, key: &str, ttl: Duration) {
        let _no_writes = self.entries.write();
        if self.entries.get(key).is_none() {
            self.deleted.write().insert(key, &[], ttl);
        }
    }

    pub fn status(&self) -> Status {
        let (pins, evicted_pins) = (self.entries.len(), self.entries.evicted());
        Status {
            up: self.ensure_open().is_ok(),
            local_size: pins,
            local_evictions: evicted_pins,
            pins,
            evicted_pins,
            ..Status::default()
        }
    }

    fn ensure_open(&self) -> Result<(), Error> {
        if self.closed.load(Relaxed) {
            Err(Error::Closed)
        } else {
            Ok(())
        }
    }

    fn writer(&self) -> Result<Writer<'_>, Error> {
        self.ensure_open().map(|()| self.entries.write())
    }

    fn put(&self, writer: &mut Writer<'_>, key: &str, value: &[u8], ttl: Duration) {
        writer.insert(key, value, ttl);
        self.deleted.write().remove(key);
        self.watchers.changed(key, Some(Digest::of(value)));
    }

    fn restore(
        &self,
        writer: &mut Writer<'_>,
        key: &str,
        value: &[u8],
        ttl: Duration,
    ) -> Option<Arc<Record>> {
        let vacant = self.entries.get(key).is_none() && self.deleted.get(key).is_none();
        vacant.then(|| writer.insert(key, value, ttl))
    }
}

#[async_trait]
impl Store for MemoryStore {
    async fn store(&self, key: &str, value: Bytes, ttl: Duration) -> Result<(), Error> {
        self.put(&mut self.writer()?, key, &value, ttl);
        Ok(())
    }

    async fn load_entry(&self, key: &str) -> Result<Option<Entry>, Error> {
        self.ensure_open()?;
        Ok(self.entries.read(key, |record, _| record.entry()))
    }

    async fn inspect(&self, keys: &[String]) -> Result<Vec<State>, Error> {
        self.ensure_open()?;
        Ok(keys.iter().map(|key| self.state(key)).collect())
    }

    fn scan<'a>(&'a self, _shard: usize, prefix: &'a str) -> Pages<'a> {
        let keys = [&self.entries, &self.deleted]
            .into_iter()
            .flat_map(|table| table.map_live(|record| record.key.to_string()))
            .filter(|key| key.starts_with(prefix));
        stream::iter([self.ensure_open().map(|()| keys.collect())]).boxed()
    }

    async fn compare_and_swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        value: Bytes,
        ttl: Duration,
    ) -> Result<Swap, Error> {
        let mut writer = self.writer()?;
        if let Some(held) = self.entries.get(key)
            && Some(held.value.as_ref()) != expected
        {
            return Ok(Swap::Kept(held.entry()));
        }
        self.put(&mut writer, key, &value, ttl);
        Ok(Swap::Written)
    }

    async fn add(&self, key: &str, delta: u64, ttl: Duration) -> Result<u64, Error> {
        let mut writer = self.writer()?;
        let counter = self.entries.get(key).and_then(|held| {
            let count: u64 = str::from_utf8(held.value.as_ref()).ok()?.parse().ok()?;
            Some((count, clock::until(held.expires())))
        });
        let (count, ttl) = counter.unwrap_or((0, ttl));
        let sum = count.saturating_add(delta).min(COUNTER_LIMIT);
        self.put(&mut writer, key, sum.to_string().as_bytes(), ttl);
        Ok(sum)
    }

    async fn renew(&self, renewals: &[Renewal]) -> Result<Vec<bool>, Error> {
        let mut writer = self.writer()?;
        let renew = |Renewal { key, value, ttl }: &Renewal| match self.entries.get(key) {
            Some(held) if held.value.as_ref() == value => {
                held.mark_reused(clock::now());
                held.extend_to(clock::after(*ttl));
                true
            }
            _ => self.restore(&mut writer, key, value, *ttl).is_some(),
        };
        Ok(renewals.iter().map(renew).collect())
    }

    async fn delete(&self, key: &str) -> Result<(), Error> {
        let mut writer = self.writer()?;
        let left = self
            .entries
            .read(key, |held, _| clock::until(held.expires()));
        writer.remove(key);
        self.deleted
            .write()
            .insert(key, &[], left.unwrap_or_default().max(DELETION_MEMORY));
        self.watchers.changed(key, None);
        Ok(())
    }

    async fn delete_expired(&self) -> Result<usize, Error> {
        self.ensure_open()?;
        self.deleted.sweep(clock::now());
        Ok(self.entries.sweep(clock::now()))
    }

    async fn check(&self, _: Access) -> Result<(), Error> {
        self.ensure_open()
    }

    fn watch(&self, watcher: Weak<dyn Watcher>) {
        self.watchers.add(watcher);
    }

    async fn close(&self) -> Result<(), Error> {
        self.closed.store(true, Relaxed);
        self.watchers.interrupt();
        Ok(())
    }
}
