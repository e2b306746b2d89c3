//! Entries that are kept open, since opening one and reading its tail costs a fifth of a hit.

use std::fs::File;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, StatxFlags, statx};
use xxhash_rust::xxh3::xxh3_64;

use super::bans::Mark;
use super::body::OpenFile;
use super::directory::Name;
use crate::descriptors;
use crate::eviction::Bounded;
use crate::http_cache::record::Record;

/// And no more than a sixteenth of the descriptors.
const MAX_FILES: usize = 4096;
/// Beside sending a longer body, opening its file costs nothing.
const MAX_BODY: u64 = 1 << 20;
/// The eviction policy needs a capacity of some size, however few files there may be.
const WEIGHT: u64 = 100;

pub struct OpenFiles(Mutex<Bounded<Name, Arc<OpenEntry>>>);

pub struct OpenEntry {
    pub mark: Mark,
    pub record: Record,
    pub file: Arc<OpenFile>,
    /// As it was when the record was read.
    pub state: u32,
}

impl Default for OpenFiles {
    fn default() -> Self {
        let count = MAX_FILES.min(descriptors::limit() / 16) as u64;
        Self(Mutex::new(Bounded::new(count * WEIGHT)))
    }
}

impl OpenFiles {
    /// Unless the file has been changed, replaced or deleted.
    pub fn get(&self, name: Name) -> Option<Arc<OpenEntry>> {
        let entry = Arc::clone(self.0.lock().get(&name)?);
        if size_and_state(&entry.file.file).is_ok_and(|(_, state)| state == entry.state) {
            return Some(entry);
        }
        self.close(name);
        None
    }

    pub fn keep(&self, name: Name, entry: &Arc<OpenEntry>) {
        // With another reference than the caller's, it came from here.
        if entry.record.body_length() <= MAX_BODY && Arc::strong_count(entry) == 1 {
            let evicted = self.0.lock().insert(name, Arc::clone(entry), WEIGHT);
            drop(evicted);
        }
    }

    pub fn close(&self, name: Name) {
        let entry = self.0.lock().remove(&name);
        drop(entry);
    }
}

/// The state is never 0, and changes with any write to the file, and when it loses its name.
pub fn size_and_state(file: &File) -> io::Result<(u64, u32)> {
    let as_cached = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let status = statx(file, c"", as_cached, StatxFlags::BASIC_STATS)?;
    let (changed, links) = (status.stx_ctime, status.stx_nlink.into());
    let parts = [
        status.stx_ino,
        status.stx_size,
        links,
        changed.tv_sec as u64,
        changed.tv_nsec.into(),
    ];
    Ok((
        status.stx_size,
        xxh3_64(parts.map(u64::to_le_bytes).as_flattened()) as u32 | 1,
    ))
}
