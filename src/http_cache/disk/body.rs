//! A body in a file. No byte of it is sent that has not matched its checksum.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use scopeguard::ScopeGuard;
use tokio::runtime::Handle;
use tokio::time::Instant;

use super::Disk;
use super::directory::Name;
use super::format::{self, BLOCK, CHECKSUM, Wait};
use crate::files::{Readable, is_in_memory};
use crate::http_cache::reservation::Reservation;
use crate::wire::{Frame, Pipe};

/// For a client that has had the head, and so has nowhere else to get the rest.
pub const LONG_PATIENCE: Duration = Duration::from_secs(30);
/// Closing a file that has been deleted frees its blocks, which for a larger one may take long.
const MAX_CLOSED_AT_ONCE: u64 = 1 << 20;
/// For this long, the kernel is trusted to keep in memory what it has just said that it has.
const STILL_IN_MEMORY: Duration = Duration::from_millis(20);

/// Dropping it never waits for the disk.
pub struct OpenFile(ScopeGuard<Opened, fn(Opened)>);

pub struct Opened {
    pub disk: &'static Disk,
    pub file: File,
    pub version: u64,
    /// Until it becomes an entry.
    pub temporary: Mutex<Option<Temporary>>,
    /// A client has been sent some of it by way of this process.
    pub was_copied: AtomicBool,
    is_large: bool,
}

pub struct Temporary {
    pub path: PathBuf,
    /// Counted among the index's arriving bytes.
    pub reserved: Option<Reservation>,
}

pub struct BodyFile {
    pub(super) file: Arc<OpenFile>,
    pub(super) length: u64,
    /// `None` for one that has just been written.
    pub(super) name: Option<Name>,
    /// When all of it was last known to be in the kernel's memory, as it was when it was verified.
    pub(super) trusted: Option<Instant>,
}

impl OpenFile {
    pub(super) fn new(disk: &'static Disk, file: File, version: u64, length: u64) -> Self {
        let opened = Opened {
            disk,
            file,
            version,
            temporary: Mutex::new(None),
            was_copied: AtomicBool::new(false),
            is_large: length > MAX_CLOSED_AT_ONCE,
        };
        Self(scopeguard::guard(
            opened,
            |opened| match Handle::try_current() {
                Ok(runtime) if opened.is_large => drop(runtime.spawn_blocking(|| opened.close())),
                _ => opened.close(),
            },
        ))
    }
}

impl std::ops::Deref for OpenFile {
    type Target = Opened;

    fn deref(&self) -> &Opened {
        &self.0
    }
}

impl Opened {
    fn close(self) {
        if let Some(Temporary { path, .. }) = self.temporary.into_inner() {
            let _ = fs::remove_file(path);
        }
    }

    /// The block at this index, of a body of this length so far.
    pub(super) fn block(
        &self,
        index: u64,
        length: u64,
        checksum: u64,
        wait: Wait,
    ) -> io::Result<Vec<u8>> {
        let block = format::read(
            &self.file,
            index * BLOCK,
            BLOCK.min(length - index * BLOCK),
            wait,
        )?;
        match format::checksum(self.version, index, &block) == checksum {
            true => Ok(block),
            false => Err(format::damaged()),
        }
    }
}

impl BodyFile {
    /// Each of these blocks, once it has been verified.
    pub(super) fn blocks(
        &self,
        indices: Range<u64>,
        wait: Wait,
    ) -> io::Result<impl Iterator<Item = io::Result<Vec<u8>>>> {
        let (offset, count) = (
            self.length + indices.start * CHECKSUM,
            indices.end - indices.start,
        );
        let table = format::read(&self.file.file, offset, count * CHECKSUM, wait)?;
        let sums: Vec<_> = table
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(u64::from_le_bytes)
            .collect();
        let blocks = indices.zip(sums);
        Ok(blocks.map(move |(index, sum)| self.file.block(index, self.length, sum, wait)))
    }

    /// By reference to the kernel's pages, which are the very ones that were verified.
    fn splice(&self, range: &Range<u64>) -> Option<Frame<'static>> {
        let (file, is_recent) = (&self.file.file, self.trusted?.elapsed() < STILL_IN_MEMORY);
        let mut pipe = Pipe::take().filter(|_| is_recent || is_in_memory(file, self.length))?;
        pipe.fill_from_memory(file, range.clone()).ok()?;
        Some(Frame {
            pipe: Some(pipe),
            ..Frame::default()
        })
    }

    pub(super) fn note_failure(&self, error: &io::Error) {
        let disk = self.file.disk;
        match self.name {
            Some(name) => disk.note_failed_read(name, error),
            None => disk.health.note("read a response", error),
        }
    }
}

impl Readable for BodyFile {
    fn read(
        self: Arc<Self>,
        range: Range<u64>,
        splice: bool,
    ) -> BoxFuture<'static, io::Result<Frame<'static>>> {
        let reading = async move {
            if let Some(frame) = splice.then(|| self.splice(&range)).flatten() {
                return Ok(frame);
            }
            self.file.was_copied.store(true, Relaxed);
            let (index, body) = (range.start / BLOCK, Arc::clone(&self));
            let read = move |wait| {
                let block = body.blocks(index..index + 1, wait)?.next();
                block.unwrap_or(Err(ErrorKind::UnexpectedEof.into()))
            };
            let block = self.file.disk.health.read(LONG_PATIENCE, read).await;
            let block = Bytes::from(block.inspect_err(|error| self.note_failure(error))?);
            let end = (range.end - index * BLOCK).min(block.len() as u64);
            Ok(Frame::new(
                block.slice((range.start % BLOCK) as usize..end as usize),
                false,
            ))
        };
        reading.boxed()
    }
}
