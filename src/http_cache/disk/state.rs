//! What the workers and the disk's own thread share. Nobody holds it during a call to the disk.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;

use super::bans::{Bans, Mark, Ruling};
use super::directory::Name;
use super::index::Index;
use crate::config::DiskCache;
use crate::http_cache::journal::{Journal, MAX_ENTRIES};
use crate::http_cache::object::Content;
use crate::http_cache::purge::Purge;
use crate::http_cache::record::Record;

/// Beyond these, the disk is too slow for a response, which is then only in memory.
const MAX_PENDING: usize = 16 * 1024;
const MAX_PENDING_BYTES: u64 = 64 << 20;

pub struct State {
    /// `None` unless this process has the directory.
    pub bans: Option<Bans>,
    /// Counts the changes to the bans, to `unsent` or to `unshared`.
    pub changes: u64,
    /// Counts the times that bans were forgotten.
    pub sweeps: u64,
    /// Purges for whichever process has the directory, or comes to have it.
    pub unsent: Vec<Purge>,
    /// Purges that the fleet has yet to be told of, by this process or the next.
    pub unshared: Vec<Purge>,
    pub journal: FleetJournal,
    pub index: Index,
    /// What each file is to become. `None` removes it.
    pending: HashMap<Name, Option<Arc<Write>>, ahash::RandomState>,
    queue: VecDeque<Name>,
    pending_bytes: u64,
    /// Someone waits for the bans to be saved.
    pub is_save_awaited: bool,
    /// The process is leaving, and gives the directory up for good.
    pub is_leaving: bool,
}

/// The fleet's purges, of which some may have been made while no process had the directory.
pub enum FleetJournal {
    Unread,
    /// Before the directory was open.
    Read(Bytes),
    /// Or there is no fleet.
    Applied,
}

pub struct Write {
    pub mark: Mark,
    pub record: Record,
    pub content: Content,
}

impl State {
    pub fn new(settings: &DiskCache, has_fleet: bool) -> Self {
        Self {
            bans: None,
            changes: 0,
            sweeps: 0,
            unsent: Vec::new(),
            unshared: Vec::new(),
            journal: if has_fleet {
                FleetJournal::Unread
            } else {
                FleetJournal::Applied
            },
            index: Index::new(settings),
            pending: HashMap::default(),
            queue: VecDeque::new(),
            pending_bytes: 0,
            is_save_awaited: false,
            is_leaving: false,
        }
    }

    pub fn ban(&mut self, purge: &Purge) {
        self.changes += 1;
        match &mut self.bans {
            Some(bans) => bans.add(purge),
            None if self.unsent.last() == Some(purge) => {}
            None if self.unsent.len() < 16 * MAX_ENTRIES => self.unsent.push(purge.clone()),
            None => self.unsent = vec![Purge::Everything],
        }
    }

    /// Bans what is new in it, and returns that.
    pub fn follow(&mut self, stored: &Bytes) -> Vec<Purge> {
        let Some(bans) = &mut self.bans else {
            self.journal = FleetJournal::Read(stored.clone());
            return Vec::new();
        };
        let journal = Journal::new(stored);
        let missed = journal.since(bans.cursor.as_deref());
        bans.cursor = journal.last_id().map(Into::into);
        missed.iter().for_each(|purge| self.ban(purge));
        self.journal = FleetJournal::Applied;
        missed
    }

    /// Whether a record with this mark may be used. A soft purge changes it.
    pub fn allows(&self, mark: Mark, record: &mut Record) -> bool {
        self.bans.as_ref().is_some_and(|bans| {
            let is_current =
                matches!(self.journal, FleetJournal::Applied) || bans.is_of_this_process(mark);
            is_current && bans.apply(mark, record) != Ruling::Banned
        })
    }

    pub fn pending(&self, name: Name) -> Option<Option<Arc<Write>>> {
        self.pending.get(&name).cloned()
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.index.doomed.is_empty()
    }

    /// Returns whether there was room.
    pub fn enqueue(&mut self, name: Name, write: Option<Arc<Write>>) -> bool {
        let bytes = size_of_write(&write);
        let is_full = match write {
            Some(_) => self.pending.len() >= MAX_PENDING || self.pending_bytes >= MAX_PENDING_BYTES,
            None => self.pending.len() >= 2 * MAX_PENDING && !self.pending.contains_key(&name),
        };
        if is_full {
            return false;
        }
        self.pending_bytes += bytes;
        match self.pending.insert(name, write) {
            Some(old) => self.pending_bytes -= size_of_write(&old),
            None => {
                self.index.count_url(name);
                self.queue.push_back(name);
            }
        }
        true
    }

    pub fn remove(&mut self, name: Name) {
        if !self.index.is_loaded || self.index.has(name) || self.pending.contains_key(&name) {
            self.index.remove(name);
            self.enqueue(name, None);
        }
    }

    /// It stays pending until [`Self::finish`].
    pub fn next(&mut self) -> Option<(Name, Option<Arc<Write>>)> {
        let name = self.queue.pop_front()?;
        Some((name, self.pending(name)?))
    }

    /// The file has been made what `done` asked for.
    pub fn finish(&mut self, name: Name, done: &Option<Arc<Write>>) {
        let address = |write: &Option<Arc<Write>>| write.as_ref().map(Arc::as_ptr);
        if self.pending.get(&name).map(address) != Some(address(done)) {
            return self.queue.push_back(name);
        }
        self.pending.remove(&name);
        self.pending_bytes -= size_of_write(done);
        self.index.uncount_url(name);
    }

    /// After a sweep. What is still to be written has escaped it, and so is checked now. Returns
    /// the writes that are banned, whose files are not to be closed under the lock.
    pub fn forget_bans_through(&mut self, mark: Mark) -> Vec<Option<Arc<Write>>> {
        let Some(bans) = &mut self.bans else {
            return Vec::new();
        };
        let is_banned =
            |it: &mut Arc<Write>| bans.apply(it.mark, &mut it.record.clone()) != Ruling::Clear;
        let writes = self.pending.values_mut();
        let banned: Vec<_> = writes.map(|it| it.take_if(is_banned)).collect();
        self.pending_bytes -= banned.iter().map(size_of_write).sum::<u64>();
        bans.forget_through(mark);
        (self.changes, self.sweeps) = (self.changes + 1, self.sweeps + 1);
        banned
    }
}

/// The memory that it keeps from being freed.
fn size_of_write(write: &Option<Arc<Write>>) -> u64 {
    let pieces = write.iter().flat_map(|it| it.content.pieces());
    pieces.map(|piece| piece.len() as u64).sum()
}
