//! The disk tier: a file for each response, under the memory tier.
//!
//! A worker reads what the kernel has in memory, and leaves all that may wait to other threads. One
//! thread of the tier's own, the keeper, makes every change to the directory.

mod admission;
mod bans;
mod body;
mod directory;
mod format;
mod health;
mod index;
mod keeper;
mod open_files;
mod reading;
mod state;
mod sweep;
#[cfg(test)]
mod tests;
mod upload;
mod writing;

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};
use xxhash_rust::xxh3::xxh3_64;

use self::admission::TurnedAway;
pub use self::body::BodyFile;
use self::directory::{Directory, Name};
use self::health::Health;
use self::open_files::OpenFiles;
use self::state::{FleetJournal, State, Write};
pub use self::upload::{Upload, Written};
use super::key::Key;
use super::object::{Content, Object};
use super::purge::Purge;
use super::record::Record;
use super::tiers::TierReading;
use crate::config::DiskCache;

/// How long the first requests wait for the directory, which the last process is giving up.
const OPENING: Duration = health::PATIENCE;
/// For the keeper to save the bans, or to write what is pending before the process leaves.
const KEEPER_AWAITED: Duration = Duration::from_secs(5);

pub struct Disk {
    directory: Directory,
    pub size: u64,
    state: Mutex<State>,
    /// Wakes the keeper.
    work: Condvar,
    progress: watch::Sender<Progress>,
    first_wanted: OnceLock<Instant>,
    health: Health,
    open_files: OpenFiles,
    turned_away: TurnedAway,
}

/// What the keeper has done.
#[derive(Clone, Copy, Default)]
struct Progress {
    /// It has the directory, or has found that it cannot be opened.
    has_tried: bool,
    has_left: bool,
    /// The count of changes as of the last try to save them, and of the last that worked.
    tried: u64,
    saved: u64,
}

impl Disk {
    pub fn start(
        settings: &DiskCache,
        has_fleet: bool,
        apply: Box<keeper::Apply>,
    ) -> io::Result<&'static Self> {
        let disk = &*Box::leak(Box::new(Self {
            directory: Directory::new(&settings.dir),
            size: settings.size,
            state: Mutex::new(State::new(settings, has_fleet)),
            work: Condvar::new(),
            progress: watch::Sender::default(),
            first_wanted: OnceLock::new(),
            health: Health::default(),
            open_files: OpenFiles::default(),
            turned_away: TurnedAway::default(),
        }));
        let thread = std::thread::Builder::new().name("cache-disk".into());
        thread.spawn(move || keeper::run(disk, &*apply))?;
        Ok(disk)
    }

    pub fn is_open(&self) -> bool {
        self.state.lock().bans.is_some()
    }

    async fn until_open(&self) {
        let deadline = *self.first_wanted.get_or_init(Instant::now) + OPENING;
        if Instant::now() < deadline {
            let mut progress = self.progress.subscribe();
            let _ = timeout_at(deadline, progress.wait_for(|it| it.has_tried)).await;
        }
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.work.notify_one();
        result
    }

    /// Has a response written, with its pointer if it has one.
    pub fn write(&self, records: Vec<Record>, content: &Content) {
        self.change(|state| {
            let Some(mark) = state
                .bans
                .as_ref()
                .filter(|_| !state.is_leaving)
                .map(|it| it.mark())
            else {
                return;
            };
            for record in records {
                let name = Name::new(&record.url, &record.identity);
                let content = match record.is_pointer() {
                    true => Content::Memory(Arc::default()),
                    false => content.clone(),
                };
                if !state.enqueue(
                    name,
                    Some(Arc::new(Write {
                        mark,
                        record,
                        content,
                    })),
                ) {
                    state.remove(name);
                }
            }
        });
    }

    pub fn discard(&self, key: &Key, object: &Object) {
        let name = Name::new(key.url(), &key.identity(object.metadata.variance));
        self.change(|state| state.remove(name));
    }

    pub fn ban(&self, purges: &[Purge]) {
        if purges.is_empty() {
            return;
        }
        self.change(|state| {
            for purge in purges {
                // Most unsafe requests are for URLs that have no file.
                if (purge.single_url()).is_none_or(|url| state.index.may_have_url(xxh3_64(url))) {
                    state.ban(purge);
                }
            }
        });
    }

    /// Bans what the fleet's journal has that the directory has not had, and returns that.
    pub fn follow(&self, journal: &Bytes) -> Vec<Purge> {
        self.change(|state| state.follow(journal))
    }

    /// If this process does not get these into the fleet's journal, the next one will.
    pub fn keep_unshared(&self, purges: &[Purge]) {
        let mut state = self.state.lock();
        if state.unshared != purges {
            (state.unshared, state.changes) = (purges.into(), state.changes + 1);
        }
    }

    /// Whether the bans so far will hold after a crash.
    pub async fn save_bans(&self) -> bool {
        let changes = self.change(|state| {
            // A file that was removed before its URL was purged must not come back either.
            (state.changes, state.is_save_awaited) = (state.changes + 1, true);
            state.changes
        });
        let mut progress = self.progress.subscribe();
        let tried = timeout(KEEPER_AWAITED, progress.wait_for(|it| it.tried >= changes)).await;
        matches!(tried, Ok(Ok(progress)) if progress.saved >= changes)
    }

    /// Writes what is pending, and leaves the directory to the next process.
    pub async fn leave(&self) {
        self.change(|state| state.is_leaving = true);
        let mut progress = self.progress.subscribe();
        let _ = timeout(KEEPER_AWAITED, progress.wait_for(|it| it.has_left)).await;
    }

    pub fn read(&self, hits: u64) -> TierReading {
        let state = self.state.lock();
        TierReading {
            state: match &state.journal {
                _ if self.health.is_failing() => "failing",
                _ if state.bans.is_none() => "locked",
                FleetJournal::Unread | FleetJournal::Read(_) => "behind",
                FleetJournal::Applied if !state.index.is_loaded => "loading",
                FleetJournal::Applied => "up",
            },
            hits,
            objects: state.index.len() as u64,
            bytes: state.index.bytes + state.index.arriving.total(),
            limit_bytes: self.size,
            errors: self.health.errors(),
        }
    }
}
