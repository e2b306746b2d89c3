//! The disk tier's own thread.
//!
//! One process has the directory at a time. Another, such as one that drains after an upgrade, uses no
//! entry, and leaves its purges in the inbox.

use std::fs::{self, File};
use std::io;
use std::time::{Duration, Instant};

use log::{info, warn};

use super::Disk;
use super::bans::Bans;
use super::directory::{Folder, Saved, unless_absent};
use super::state::FleetJournal;
use super::sweep::Walk;
use crate::http_cache::purge::Purge;
use crate::store::random;

/// Between looks at the inbox, tries at the lock, and saves that nobody waits for.
const TICK: Duration = Duration::from_millis(100);
/// Between tries at the lock while the process is new, and the last one is about to give it up.
const EAGER_TICK: Duration = Duration::from_millis(2);
const EAGER_FOR: Duration = Duration::from_secs(10);
/// How long writes and a walk each go on before the other has its turn.
const TURN: Duration = Duration::from_millis(10);
/// For writing what is pending, while the next process waits for the directory.
const LEAVING: Duration = Duration::from_millis(500);
/// A sweep is followed by a rest of this many times its length, unless the bans are piling up.
const REST_FACTOR: u32 = 10;

/// Takes the purges that another process has left, and whether they are for the whole fleet.
pub type Apply = dyn Fn(Vec<Purge>, bool) + Send;

struct Keeper<'a> {
    disk: &'a Disk,
    apply: &'a Apply,
    /// Names this process's file in the outbox.
    id: u64,
    outbox: Vec<Purge>,
    lock: Option<File>,
    walk: Option<(Walk, Instant)>,
    next_sweep: Instant,
    next_save: Instant,
    next_inbox: Instant,
    /// The count of changes that the directory has.
    written: u64,
}

pub fn run(disk: &Disk, apply: &Apply) {
    let started = Instant::now();
    let mut keeper = Keeper {
        disk,
        apply,
        id: random(),
        outbox: Vec::new(),
        lock: None,
        walk: None,
        next_sweep: started,
        next_save: started,
        next_inbox: started,
        written: 0,
    };
    let mut has_warned = false;
    loop {
        let is_leaving = disk.state.lock().is_leaving;
        match (keeper.lock.is_some(), is_leaving) {
            (false, false) => keeper.try_to_open(),
            (true, false) => keeper.work(),
            (_, true) => keeper.leave(),
        }
        keeper.save_if_due();
        let is_waiting = keeper.lock.is_none() && !is_leaving && !disk.progress.borrow().has_tried;
        let is_eager = is_waiting && started.elapsed() < EAGER_FOR;
        if is_waiting && !is_eager && !std::mem::replace(&mut has_warned, true) {
            let path = disk.directory.path().display();
            warn!("another process has {path}, so responses are kept in memory until it leaves");
        }
        let mut state = disk.state.lock();
        let is_busy = keeper.lock.is_some() && (keeper.walk.is_some() || !state.is_idle());
        if !is_busy && !state.is_save_awaited && state.is_leaving == is_leaving {
            disk.work
                .wait_for(&mut state, if is_eager { EAGER_TICK } else { TICK });
        }
    }
}

impl Keeper<'_> {
    fn try_to_open(&mut self) {
        match self.open() {
            Ok(false) => return,
            Ok(true) => {
                info!(
                    "response cache on disk in {}",
                    self.disk.directory.path().display()
                );
                self.read_folders();
            }
            Err(error) => self.disk.health.note("open its directory", &error),
        }
        self.disk.progress.send_modify(|it| it.has_tried = true);
    }

    /// Returns whether this process has the directory now.
    fn open(&mut self) -> io::Result<bool> {
        let directory = &self.disk.directory;
        let Some(lock) = directory.lock()? else {
            return Ok(false);
        };
        directory.remove_temporaries();
        let (mut bans, inbox) = (
            Bans::resume(directory.load_bans()?),
            directory.read_purges(Folder::Inbox)?,
        );
        inbox
            .iter()
            .flat_map(|it| &it.1)
            .for_each(|purge| bans.add(purge));
        // No file may have this process's numbers before the next process can know of them.
        self.save(&bans)?;
        inbox
            .iter()
            .for_each(|(path, _)| drop(fs::remove_file(path)));
        let state = &mut *self.disk.state.lock();
        state.bans = Some(bans);
        for purge in std::mem::take(&mut state.unsent) {
            state.ban(&purge);
        }
        if let FleetJournal::Read(journal) = &state.journal {
            state.follow(&journal.clone());
        }
        state.changes += 1;
        (self.lock, self.walk) = (Some(lock), Some((Walk::new(None), Instant::now())));
        Ok(true)
    }

    fn work(&mut self) {
        self.write_pending(TURN);
        let now = Instant::now();
        if now >= self.next_inbox {
            self.next_inbox = now + TICK;
            self.read_folders();
        }
        if let Some((walk, began)) = &mut self.walk {
            while now.elapsed() < TURN {
                if !walk.step(self.disk) {
                    self.next_sweep = Instant::now() + (began.elapsed() * REST_FACTOR).max(TICK);
                    self.walk = None;
                    break;
                }
            }
        } else if let Some(bans) = &self.disk.state.lock().bans
            && !bans.is_empty()
            && (now >= self.next_sweep || (bans.load() > 0.25 && !self.disk.health.is_failing()))
        {
            self.walk = Some((Walk::new(Some(bans.mark())), now));
        }
    }

    fn write_pending(&self, limit: Duration) {
        let (disk, began) = (self.disk, Instant::now());
        disk.delete_evicted();
        while began.elapsed() < limit {
            let Some((name, write)) = disk.state.lock().next() else {
                break;
            };
            disk.carry_out(name, write.as_deref());
            disk.state.lock().finish(name, &write);
        }
    }

    fn read_folders(&mut self) {
        let (directory, id) = (&self.disk.directory, self.id);
        let mut read = |folder, is_for_fleet| {
            let own = directory.purge_file(folder, id);
            for (path, purges) in directory
                .read_purges(folder)?
                .into_iter()
                .filter(|it| it.0 != own)
            {
                (self.apply)(purges, is_for_fleet);
                if self.save_changes() {
                    unless_absent(fs::remove_file(path))?;
                }
            }
            io::Result::Ok(())
        };
        if let Err(error) = read(Folder::Inbox, false).and(read(Folder::Outbox, true)) {
            self.disk
                .health
                .note("read another process's purges", &error);
        }
    }

    fn leave(&mut self) {
        if self.lock.is_some() {
            self.write_pending(LEAVING);
            let mut state = self.disk.state.lock();
            let bans = state.bans.take();
            // From now on every purge goes to the inbox, whether or not its URL had a file.
            state.index.is_loaded = false;
            drop(state);
            if let Some(Err(error)) = bans.map(|bans| self.save(&bans)) {
                self.disk.health.note("save its purges", &error);
            }
            (self.lock, self.walk) = (None, None);
        }
        self.disk
            .progress
            .send_modify(|it| (it.has_tried, it.has_left) = (true, true));
    }

    fn save_if_due(&mut self) {
        let mut state = self.disk.state.lock();
        let is_awaited = std::mem::take(&mut state.is_save_awaited);
        let is_due = state.changes > self.written && Instant::now() >= self.next_save;
        drop(state);
        if is_awaited || is_due {
            self.save_changes();
        }
    }

    /// Returns whether they will hold after a crash.
    fn save_changes(&mut self) -> bool {
        let disk = self.disk;
        let (changes, bans, unsent) = {
            let state = &mut *disk.state.lock();
            (
                state.changes,
                state.bans.clone(),
                std::mem::take(&mut state.unsent),
            )
        };
        let saved = match &bans {
            Some(bans) => self.save(bans),
            None if unsent.is_empty() => Ok(true),
            None => disk
                .directory
                .write_purges(Folder::Inbox, random(), &unsent)
                .map(|()| true),
        };
        let saved = saved.and_then(|is_written| self.save_outbox().map(|()| is_written));
        self.next_save = Instant::now() + TICK;
        match &saved {
            Ok(true) => self.written = changes,
            Ok(false) => self.next_save += 10 * TICK,
            Err(error) => {
                disk.health.note("save its purges", error);
                unsent.iter().for_each(|purge| disk.state.lock().ban(purge));
            }
        }
        disk.progress.send_modify(|progress| {
            progress.tried = changes;
            progress.saved = if saved.is_ok() {
                changes
            } else {
                progress.saved
            };
        });
        saved.is_ok()
    }

    fn save_outbox(&mut self) -> io::Result<()> {
        let unshared = self.disk.state.lock().unshared.clone();
        if unshared != self.outbox {
            self.disk
                .directory
                .write_purges(Folder::Outbox, self.id, &unshared)?;
            self.outbox = unshared;
        }
        Ok(())
    }

    /// Returns whether they were written, and not only kept from being missed.
    fn save(&self, bans: &Bans) -> io::Result<bool> {
        match self.disk.directory.save_bans(bans)? {
            Saved::Written => return Ok(true),
            Saved::Removed(error) => self.disk.note_failed_write(&error, super::format::BLOCK),
        }
        Ok(false)
    }
}
