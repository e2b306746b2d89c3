//! Which files there are, and which go first. A file is found by its name, so it can be served before
//! the index has been loaded.

use std::collections::HashMap;
use std::collections::hash_map::Entry::Occupied;

use super::directory::Name;
use crate::config::DiskCache;
use crate::eviction::Bounded;
use crate::http_cache::reservation::Usage;

/// The most memory for one file, its share of the eviction policy's history included.
const MEMORY_PER_FILE: u64 = 200;
/// What a file system gives a file, in the usual case.
const PAGE: u64 = 4096;

pub struct Index {
    files: Bounded<Name, File>,
    /// How many files and pending writes there are for the URLs with each short digest.
    urls: HashMap<u32, u32, ahash::RandomState>,
    /// A file weighs at least this, which bounds their number.
    least_weight: u64,
    pub bytes: u64,
    /// Taken by bodies that are being written. They give it back without the lock on the index.
    pub arriving: &'static Usage,
    /// A file could not be deleted, and so the index may lack some.
    pub has_strays: bool,
    /// Evicted, and yet to be deleted.
    pub doomed: Vec<Name>,
    pub is_loaded: bool,
}

#[derive(Clone, Copy)]
struct File {
    pages: u32,
    /// The file's state when its body last matched its checksums, or 0.
    verified: u32,
}

pub fn on_disk(size: u64) -> u64 {
    size.div_ceil(PAGE).max(1).saturating_mul(PAGE)
}

impl Index {
    pub fn new(settings: &DiskCache) -> Self {
        Self {
            files: Bounded::new(settings.size),
            urls: HashMap::default(),
            least_weight: settings
                .size
                .div_ceil((settings.index / MEMORY_PER_FILE).max(1)),
            bytes: 0,
            arriving: Box::leak(Box::default()),
            has_strays: false,
            doomed: Vec::new(),
            is_loaded: false,
        }
    }

    pub fn len(&self) -> usize {
        self.files.len()
    }

    pub fn has(&self, name: Name) -> bool {
        self.files.peek(&name).is_some()
    }

    pub fn may_have_url(&self, url: u64) -> bool {
        !self.is_loaded || self.has_strays || self.urls.contains_key(&(url as u32))
    }

    /// Counts as a use. `None` if there is surely no such file, or else its verified state.
    pub fn look_up(&self, name: Name) -> Option<u32> {
        let verified = self.files.get(&name).map(|file| file.verified);
        verified.or((!self.is_loaded).then_some(0))
    }

    pub fn insert(&mut self, name: Name, size: u64) {
        let pages = u32::try_from(on_disk(size) / PAGE).unwrap_or(u32::MAX);
        match self.files.peek(&name) {
            Some(old) => self.bytes -= old.bytes(),
            None => self.count_url(name),
        }
        let file = File { pages, verified: 0 };
        self.bytes += file.bytes();
        self.put(name, file);
        self.make_room(0);
    }

    pub fn note_verified(&mut self, name: Name, verified: u32) {
        if let Some(&file) = self.files.peek(&name) {
            self.put(name, File { verified, ..file });
        }
    }

    fn put(&mut self, name: Name, file: File) {
        let evicted = self
            .files
            .insert(name, file, file.bytes().max(self.least_weight));
        self.doom(evicted);
    }

    pub fn remove(&mut self, name: Name) {
        if let Some(file) = self.files.remove(&name) {
            self.bytes -= file.bytes();
            self.uncount_url(name);
        }
    }

    /// Evicts until the bodies that are arriving fit, and then this much more.
    pub fn make_room(&mut self, more: u64) {
        let excess = (self.bytes + self.arriving.total()).saturating_sub(self.files.capacity());
        let evicted = self.files.free(excess + more);
        self.doom(evicted);
    }

    fn doom(&mut self, evicted: Vec<(Name, File)>) {
        for (name, file) in evicted {
            self.bytes -= file.bytes();
            self.uncount_url(name);
            self.doomed.push(name);
        }
    }

    pub fn count_url(&mut self, name: Name) {
        *self.urls.entry(name.url as u32).or_default() += 1;
    }

    pub fn uncount_url(&mut self, name: Name) {
        if let Occupied(mut count) = self.urls.entry(name.url as u32) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

impl File {
    fn bytes(self) -> u64 {
        u64::from(self.pages) * PAGE
    }
}
