//! A body that is too large for memory, and goes to its file as it arrives.

use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::Disk;
use super::admission::Allowance;
use super::body::{BodyFile, LONG_PATIENCE, OpenFile, Temporary};
use super::format::{self, BLOCK};
use crate::descriptors::unreserved;
use crate::http_cache::draft::Draft;
use crate::http_cache::refusal::Refusal;
use crate::http_cache::reservation::Reservation;

/// How much is gathered for one write.
const BATCH: u64 = 4 * BLOCK;
/// Clients wait for each write, so a slower disk than this is done without.
const WRITE_PATIENCE: std::time::Duration = std::time::Duration::from_secs(5);

pub struct Upload {
    disk: &'static Disk,
    version: u64,
    allowance: Allowance,
    /// The length that its head gives, or 0.
    stated: u64,
    written: Option<Written>,
    unwritten: Vec<Bytes>,
}

/// The start of the body, which clients may read while the rest arrives.
#[derive(Clone)]
pub struct Written {
    file: Arc<OpenFile>,
    length: u64,
    checksums: Arc<Mutex<Vec<u64>>>,
}

impl Upload {
    pub fn new(disk: &'static Disk, url: &[u8], draft: &Draft) -> Self {
        Self {
            disk,
            allowance: disk.allowance(url),
            stated: draft.length.unwrap_or(0),
            version: draft.metadata.version,
            written: None,
            unwritten: Vec::new(),
        }
    }

    pub fn push(&mut self, pieces: impl IntoIterator<Item = Bytes>) {
        self.unwritten.extend(pieces);
    }

    /// Writes whole blocks if there are enough, or everything at the end. Returns what is written,
    /// if that is more than before.
    pub async fn flush(&mut self, is_last: bool) -> Result<Option<Written>, Refusal> {
        let gathered: u64 = self.unwritten.iter().map(|it| it.len() as u64).sum();
        if gathered < BATCH && !is_last {
            return Ok(None);
        }
        let length = if is_last {
            gathered
        } else {
            gathered - gathered % BLOCK
        };
        let (disk, version, before) = (self.disk, self.version, self.written.clone());
        let total = before.as_ref().map_or(0, |it| it.length) + length;
        self.allowance.check(total.max(self.stated))?;
        let batch = self.take(gathered - length);
        let write = move || {
            let mut written = before.map_or_else(|| Written::create(disk, version), Ok)?;
            written.append(&batch, length, is_last).map(|()| written)
        };
        let written = disk.health.elsewhere(WRITE_PATIENCE, write).await;
        self.written = Some(written.map_err(|error| {
            disk.note_failed_write(&error, length);
            Refusal::NoRoom
        })?);
        Ok(self.written.clone())
    }

    /// All that is unwritten, but for this much at its end.
    fn take(&mut self, mut left: u64) -> Vec<Bytes> {
        let mut batch = std::mem::take(&mut self.unwritten);
        while let Some(last) = batch.last_mut().filter(|_| left > 0) {
            let kept = last.split_off(last.len().saturating_sub(left as usize));
            left -= kept.len() as u64;
            self.unwritten.push(kept);
            batch.pop_if(|last| last.is_empty());
        }
        self.unwritten.reverse();
        batch
    }

    /// After the last flush.
    pub fn into_body(self) -> Option<Arc<BodyFile>> {
        let Written { file, length, .. } = self.written?;
        Some(Arc::new(BodyFile {
            file,
            length,
            name: None,
            trusted: None,
        }))
    }
}

impl Written {
    fn create(disk: &'static Disk, version: u64) -> io::Result<Self> {
        let (file, path) = disk.directory.create_temporary()?;
        let file = unreserved(file).inspect_err(|_| drop(std::fs::remove_file(&path)))?;
        let file = OpenFile::new(disk, file, version, u64::MAX);
        *file.temporary.lock() = Some(Temporary {
            path,
            reserved: None,
        });
        Ok(Self {
            file: Arc::new(file),
            length: 0,
            checksums: Arc::default(),
        })
    }

    fn append(&mut self, pieces: &[Bytes], length: u64, is_last: bool) -> io::Result<()> {
        let file = &self.file;
        let mut room = file.disk.reserve(length)?;
        if let Some(Temporary { reserved, .. }) = &mut *file.temporary.lock() {
            reserved.take().into_iter().for_each(|it| room.absorb(it));
            *reserved = Some(room);
        }
        let sums = format::checksums(file.version, self.length / BLOCK, pieces);
        self.checksums.lock().extend(sums);
        for piece in pieces {
            file.file.write_all_at(piece, self.length)?;
            self.length += piece.len() as u64;
        }
        if is_last {
            let table = format::table(&self.checksums.lock());
            file.file.write_all_at(&table, self.length)?;
        }
        Ok(())
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    /// To the end of the block that has this position, which is below the length.
    pub fn read_from(&self, position: u64) -> BoxFuture<'static, io::Result<Bytes>> {
        let (index, file, length) = (position / BLOCK, Arc::clone(&self.file), self.length);
        let (health, checksum) = (
            &file.disk.health,
            self.checksums.lock().get(index as usize).copied(),
        );
        let read = move |wait| file.block(index, length, checksum.unwrap_or(0), wait);
        let reading = async move {
            let block = health.read(LONG_PATIENCE, read).await;
            let block = block.inspect_err(|error| health.note("read a response", error))?;
            Ok(Bytes::from(block).slice((position % BLOCK) as usize..))
        };
        reading.boxed()
    }
}

impl Disk {
    /// Evicts to make room for more of an arriving body.
    fn reserve(&self, length: u64) -> io::Result<Reservation> {
        self.change(|state| {
            if state.bans.is_none() || state.index.arriving.total() + length > self.size {
                return Err(io::ErrorKind::ResourceBusy.into());
            }
            let room = state.index.arriving.reserve(length as usize);
            state.index.make_room(0);
            Ok(room)
        })
    }

    /// On a disk that is fuller than `size` allows for, the old still give way to the new.
    pub(super) fn note_failed_write(&self, error: &io::Error, length: u64) {
        match error.kind() {
            io::ErrorKind::ResourceBusy => return,
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                self.change(|state| state.index.make_room(2 * length));
            }
            _ => {}
        }
        self.health.note("write a response", error);
    }
}
