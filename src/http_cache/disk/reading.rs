//! Finds a request's response on disk.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::time::Instant;

use super::Disk;
use super::body::{BodyFile, OpenFile};
use super::directory::Name;
use super::format::{self, BLOCK, Wait};
use super::health::PATIENCE;
use super::open_files::{OpenEntry, size_and_state};
use crate::descriptors::unreserved;
use crate::files::is_in_memory;
use crate::http_cache::key::Key;
use crate::http_cache::object::Content;
use crate::http_cache::query::{Found, Query};
use crate::http_cache::record::Record;
use crate::http_cache::storage::Storage;
use crate::http_cache::tiers::Tier;
use crate::http_cache::vary::Variance;
use crate::wire::Fields;

/// A body up to this length is verified before any of it is sent, so that damage is only a miss.
const MAX_VERIFIED_FIRST: u64 = 32 << 20;
/// A longer body would take a worker from its other clients for too long.
const MAX_READ_BY_WORKER: u64 = 4 * BLOCK;
/// A shorter body is as cheap to copy into memory as to send from its file.
const MIN_SENT_FROM_FILE: u64 = 16 * 1024;
/// While memory is over half full, a longer one goes there only if it has had to be copied from its file,
/// as for TLS, and then on one hit in this many. So a popular one soon does.
const PROMOTION_ODDS: u32 = 8;
/// A read that a sweep overtakes is made again, since the ban for its file may have been forgotten.
const READS: usize = 3;

struct Entry {
    record: Record,
    body: Body,
}

enum Body {
    /// It has yet to be written.
    Pending(Content),
    File {
        name: Name,
        entry: Arc<OpenEntry>,
        is_verified: bool,
    },
}

impl Disk {
    /// `found` is what memory knows, and is returned if the disk knows no more.
    pub async fn find(
        &'static self,
        storage: &'static Storage,
        query: &Query,
        forwarded: impl Fn() -> Fields,
        mut found: Found,
    ) -> Found {
        self.until_open().await;
        let (key, ticket) = (&query.key, storage.ticket(&query.key));
        let mut entry = self.entry(key, None).await;
        if let Some(pointer) = entry.take_if(|it| it.record.is_pointer()) {
            found.variance = pointer.record.metadata.vary.variance(&forwarded());
            entry = self.entry(key, found.variance).await;
        }
        if let Some(Entry { record, body }) = entry
            && query.requester <= record.metadata.audience
            && let Some(content) = self.content(storage, body).await
        {
            let fits = !matches!(content, Content::Disk(_));
            let reserve = |size| {
                fits.then(|| storage.reserve(size))
                    .flatten()
                    .unwrap_or_else(|| storage.overdraw(size))
            };
            let object = record.into_object(key, content, reserve);
            let is_unpurged = match fits {
                true => ticket.promote(&object),
                false => ticket.admits(&object.metadata),
            };
            if is_unpurged {
                return Found::in_tier(object, Tier::Disk);
            }
        }
        found
    }

    /// `None` unless there is one that no purge is for.
    async fn entry(&'static self, key: &Key, variance: Variance) -> Option<Entry> {
        let identity = key.identity(variance);
        let name = Name::new(key.url(), &identity);
        for _ in 0..READS {
            let (pending, verified, sweeps) = {
                let state = self.state.lock();
                state.bans.as_ref()?;
                (state.pending(name), state.index.look_up(name), state.sweeps)
            };
            let (mark, mut entry) = match pending {
                Some(write) => write.map(|it| {
                    let (record, body) = (it.record.clone(), Body::Pending(it.content.clone()));
                    (it.mark, Entry { record, body })
                })?,
                None => {
                    let (verified, entry) = (verified?, self.open(name).await?);
                    let (mark, record) = (entry.mark, entry.record.clone());
                    let is_verified =
                        entry.state == verified && record.body_length() >= MIN_SENT_FROM_FILE;
                    let body = Body::File {
                        name,
                        entry,
                        is_verified,
                    };
                    (mark, Entry { record, body })
                }
            };
            let state = self.state.lock();
            if state.sweeps == sweeps {
                let is_usable =
                    entry.record.identity == identity && state.allows(mark, &mut entry.record);
                drop(state);
                return is_usable.then_some(entry);
            }
        }
        None
    }

    async fn open(&'static self, name: Name) -> Option<Arc<OpenEntry>> {
        if let Some(entry) = self.open_files.get(name) {
            return Some(entry);
        }
        let open = move |wait| {
            let file = unreserved(self.directory.open(name, wait)?)?;
            let (size, state) = size_and_state(&file)?;
            let (mark, record) = format::read_tail(&file, size, wait)?;
            let file = Arc::new(OpenFile::new(
                self,
                file,
                record.metadata.version,
                record.body_length(),
            ));
            Ok(Arc::new(OpenEntry {
                mark,
                record,
                file,
                state,
            }))
        };
        let opened = Box::pin(self.health.read(PATIENCE, open)).await;
        opened
            .inspect_err(|error| self.note_failed_read(name, error))
            .ok()
    }

    async fn content(&'static self, storage: &'static Storage, body: Body) -> Option<Content> {
        let (name, entry, is_verified) = match body {
            Body::Pending(content) => return Some(content),
            Body::File {
                name,
                entry,
                is_verified,
            } => (name, entry, is_verified),
        };
        let length = entry.record.body_length();
        let mut file = BodyFile {
            file: Arc::clone(&entry.file),
            length,
            name: Some(name),
            trusted: None,
        };
        // What has left the kernel's memory may come back from the disk changed.
        let is_trusted = is_verified && is_in_memory(&entry.file.file, length);
        let is_wanted = !is_trusted
            || storage.bytes() + length <= storage.size() / 2
            || (entry.file.was_copied.load(Relaxed) && fastrand::u32(..PROMOTION_ODDS) == 0);
        let room = (is_wanted && length <= storage.max_object())
            .then(|| storage.reserve_piece(length as usize));
        let is_copied = matches!(room, Some(Some(_)));
        if !is_copied && (is_trusted || length > MAX_VERIFIED_FIRST) {
            file.trusted = is_trusted.then(Instant::now);
            self.open_files.keep(name, &entry);
            return Some(Content::Disk(Arc::new(file)));
        }
        // The room is made again block by block, as the memory tier keeps a body.
        drop(room);
        let file = Arc::new(file);
        let reader = Arc::clone(&file);
        let read = move |wait| {
            if wait == Wait::No && length > MAX_READ_BY_WORKER {
                return Err(ErrorKind::WouldBlock.into());
            }
            let blocks = reader.blocks(0..length.div_ceil(BLOCK), wait)?;
            let kept = blocks.filter(|block| is_copied || block.is_err());
            kept.map(|block| block.map(|it| storage.overdraw_piece(it.len()).hold(it)))
                .collect()
        };
        let pieces = Box::pin(self.health.read(PATIENCE, read)).await;
        let pieces: Vec<_> = pieces.inspect_err(|error| file.note_failure(error)).ok()?;
        if length >= MIN_SENT_FROM_FILE {
            self.state.lock().index.note_verified(name, entry.state);
        }
        Some(if is_copied {
            Content::Memory(pieces.into())
        } else {
            Content::Disk(file)
        })
    }

    pub(super) fn note_failed_read(&self, name: Name, error: &io::Error) {
        let is_gone = error.kind() == ErrorKind::NotFound;
        let is_lost = is_gone || error.kind() == ErrorKind::InvalidData;
        let is_news = !is_lost
            || self.change(|state| {
                // Otherwise the keeper has changed the file under the reader.
                let is_at_rest = state.pending(name).is_none();
                if is_at_rest && (!is_gone || state.index.has(name)) {
                    state.remove(name);
                }
                is_at_rest && !is_gone
            });
        if is_news {
            self.health.note("read a response", error);
        }
    }
}
