//! Static files: finding one under a root, and reading it, while no worker waits for a disk.
//!
//! A worker only asks the kernel what it already knows of a path. If that is the very file that it
//! has in memory, or no file at all, it has its answer. All else is done on another thread.

mod body;
mod file;
mod name;
mod open;
mod recent;
mod residence;

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

pub use self::body::{FileBody, Readable};
pub use self::file::{Content, File};
pub use self::name::{is_hidden, relative_path};
use self::open::Known;
use self::recent::Recent;
pub use self::residence::is_in_memory;
use crate::config;
use crate::eviction::Bounded;
use crate::telemetry::{CacheMeter, CacheReading};
use crate::wire::Scratch;
use crate::worker::{self, PerWorker};

const OPEN_LIMIT: Duration = Duration::from_secs(30);
/// What an entry takes besides its key and its content.
const ENTRY_SIZE: usize = 512;

#[derive(Clone)]
pub enum Found {
    File(Arc<File>),
    Directory,
    /// Also whatever lies outside the root, or is neither of the others.
    Nothing,
}

/// The small files that each worker has served lately.
pub struct FileCache {
    workers: PerWorker<Mutex<Entries>>,
    pub meter: CacheMeter,
}

struct Entries {
    /// By the root and the relative path, since a link may be inside one root and outside another.
    files: Bounded<Box<[u8]>, Arc<File>>,
    recent: Recent,
}

impl Default for Entries {
    fn default() -> Self {
        Self {
            files: Bounded::new(0),
            recent: Recent::default(),
        }
    }
}

impl Default for FileCache {
    fn default() -> Self {
        Self {
            workers: PerWorker::default(),
            meter: CacheMeter::new("file"),
        }
    }
}

impl FileCache {
    /// `relative` is from [`relative_path`], or is as harmless.
    pub async fn find(
        &self,
        root: &Path,
        relative: &Path,
        settings: config::FileCache,
        now: Instant,
    ) -> io::Result<Found> {
        // The `/./` marks where the root ends.
        let parts = [
            root.as_os_str().as_bytes(),
            b"/./",
            relative.as_os_str().as_bytes(),
        ];
        let mut key = Scratch::default();
        parts.into_iter().for_each(|part| key.push_bytes(part));
        let known = settings.enabled.then(|| self.find_at_once(&key, root, now));
        match known.flatten() {
            Some(found) => Ok(found),
            None => Box::pin(self.open(root, relative, &key, settings)).await,
        }
    }

    fn find_at_once(&self, key: &[u8], root: &Path, now: Instant) -> Option<Found> {
        let mut entries = self.workers.local().lock();
        let found = entries.recent.get(key, now).or_else(|| {
            let found = match open::known(key, root.as_os_str().len()) {
                Known::Nothing => Found::Nothing,
                Known::Directory => Found::Directory,
                Known::File(stamp) => Found::File(Arc::clone(
                    entries.files.get(key).filter(|it| it.stamp == stamp)?,
                )),
                Known::Unknown => return None,
            };
            entries.recent.note(key, &found, now);
            Some(found)
        })?;
        if matches!(found, Found::File(_)) {
            self.meter.hit(key.escape_ascii());
        }
        Some(found)
    }

    async fn open(
        &self,
        root: &Path,
        relative: &Path,
        key: &[u8],
        settings: config::FileCache,
    ) -> io::Result<Found> {
        let (root, relative) = (root.to_owned(), relative.to_owned());
        let opening = tokio::task::spawn_blocking(move || open::under(&root, &relative));
        let found = tokio::time::timeout(OPEN_LIMIT, opening).await???;
        if let Found::File(file) = &found {
            self.meter.miss(key.escape_ascii());
            if settings.enabled && file.may_be_kept {
                self.keep(key.into(), file, settings.size / worker::count() as u64);
            }
        }
        Ok(found)
    }

    fn keep(&self, key: Box<[u8]>, file: &Arc<File>, room: u64) {
        let files = &mut self.workers.local().lock().files;
        if files.remove(&key).is_some() {
            (self.meter).invalidated(key.escape_ascii(), "the file changed");
        }
        let size = (ENTRY_SIZE + key.len()) as u64 + file.length();
        let evicted = files.resize(room).len() + files.insert(key, Arc::clone(file), size).len();
        self.meter.evicted(evicted);
    }

    pub fn flush(&self) {
        for mut entries in self.workers.iter().map(Mutex::lock) {
            self.meter.evicted(entries.files.len());
            *entries = Entries::default();
        }
    }

    pub fn read(&self) -> CacheReading {
        self.meter
            .read(self.workers.iter().map(|it| it.lock().files.len()).sum())
    }
}
