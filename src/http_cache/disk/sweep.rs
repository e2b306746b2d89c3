//! The keeper's walks through the directory: once to load the index, and after purges to apply them.

use std::fs::{self, DirEntry, File, ReadDir};
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;

use super::Disk;
use super::bans::{Mark, Ruling};
use super::directory::{Name, unless_absent};
use super::format::{self, Wait};

/// It goes a file at a time, so that writes need not wait for its end.
pub struct Walk {
    /// For a sweep, the bans that it applies. `None` loads the index.
    through: Option<Mark>,
    buckets: RangeInclusive<u8>,
    open: Option<(u8, ReadDir)>,
    has_failed: bool,
}

impl Walk {
    pub fn new(through: Option<Mark>) -> Self {
        Self {
            through,
            buckets: 0..=u8::MAX,
            open: None,
            has_failed: false,
        }
    }

    /// Returns whether there is more to do.
    pub fn step(&mut self, disk: &Disk) -> bool {
        let more = self.visit_next(disk).unwrap_or_else(|error| {
            self.has_failed = true;
            disk.health.note("go through its directory", &error);
            true
        });
        match self.through {
            _ if more => {}
            None => disk.state.lock().index.is_loaded = true,
            Some(mark) if !self.has_failed => {
                drop(disk.change(|state| state.forget_bans_through(mark)))
            }
            Some(_) => {}
        }
        more
    }

    fn visit_next(&mut self, disk: &Disk) -> io::Result<bool> {
        let Some((bucket, mut entries)) = self.open.take() else {
            let Some(bucket) = self.buckets.next() else {
                return Ok(false);
            };
            let entries = unless_absent(fs::read_dir(disk.directory.bucket(bucket)))?;
            self.open = entries.map(|entries| (bucket, entries));
            return Ok(true);
        };
        match (entries.next().transpose()?, self.through) {
            (Some(entry), through) => {
                self.open = Some((bucket, entries));
                match (Name::parse(&entry.file_name()), through) {
                    (Some(name), None) => load(disk, name, &entry)?,
                    (Some(name), Some(_)) => sweep(disk, name)?,
                    (None, _) => {}
                }
            }
            // A deleted file must not come back in a power cut, once its ban has been forgotten.
            (None, Some(_)) => File::open(disk.directory.bucket(bucket))?.sync_all()?,
            (None, None) => {}
        }
        Ok(true)
    }
}

fn load(disk: &Disk, name: Name, entry: &DirEntry) -> io::Result<()> {
    if let Some(metadata) = unless_absent(entry.metadata())?.filter(|it| it.is_file()) {
        let mut state = disk.state.lock();
        if !state.index.has(name) && state.pending(name).is_none() {
            state.index.insert(name, metadata.len());
        }
    }
    Ok(())
}

fn sweep(disk: &Disk, name: Name) -> io::Result<()> {
    if !(disk.state.lock().bans.as_ref()).is_some_and(|bans| bans.may_cover(name.url)) {
        return Ok(());
    }
    let Some(file) = unless_absent(disk.directory.open(name, Wait::Yes))? else {
        return Ok(());
    };
    let metadata = file.metadata()?;
    let (mark, mut record) = match format::read_tail(&file, metadata.len(), Wait::Yes) {
        _ if !metadata.is_file() => return Ok(()),
        Err(error) if error.kind() == ErrorKind::InvalidData => return disk.delete(name),
        read => read?,
    };
    let ruling = (disk.state.lock().bans.as_ref()).map(|bans| bans.apply(mark, &mut record));
    match ruling {
        Some(Ruling::Banned) => disk.delete(name),
        Some(Ruling::Stale) => disk
            .renew(name, mark, &record)
            .and_then(|_| file.sync_data()),
        Some(Ruling::Clear) | None => Ok(()),
    }
}
