//! A file that has been opened, and what its response says of it.

use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use crate::config::media_type_of;
use crate::stamp::Stamp;

/// A file up to this size is read whole.
const MAX_IN_MEMORY: u64 = 256 * 1024;
/// The coarsest clock of any file system. Within it, a file can change again and keep its times.
const CLOCK_TICK: Duration = Duration::from_secs(2);

pub struct File {
    pub content: Content,
    pub media_type: String,
    pub etag: String,
    /// `None` for the first second of 1970, which reproducible builds give to every file.
    pub last_modified: Option<String>,
    pub(super) stamp: Stamp,
    /// It is in memory, and any further change to it will show in its stamp.
    pub(super) may_be_kept: bool,
}

pub enum Content {
    Memory(Bytes),
    Disk(Arc<fs::File>),
}

impl File {
    /// `None` unless it is a regular file.
    pub(super) fn read(file: fs::File, name: &Path) -> io::Result<Option<Self>> {
        let (now, metadata) = (SystemTime::now(), file.metadata()?);
        if !metadata.is_file() {
            return Ok(None);
        }
        let (size, modified) = (metadata.size(), metadata.modified()?);
        let (content, version) = if size <= MAX_IN_MEMORY {
            let mut bytes = Vec::with_capacity(size as usize);
            file.take(size).read_to_end(&mut bytes)?;
            // So that replicas agree on the tag, whenever each got its copy.
            let hash = xxh3_64(&bytes).into();
            (Content::Memory(bytes.into()), hash)
        } else {
            let since_epoch = modified.duration_since(UNIX_EPOCH).unwrap_or_default();
            (Content::Disk(Arc::new(file)), since_epoch.as_nanos())
        };
        let changed = UNIX_EPOCH.checked_add(Duration::from_secs(metadata.ctime().unsigned_abs()));
        let age = changed.and_then(|changed| now.duration_since(changed).ok());
        Ok(Some(Self {
            may_be_kept: size <= MAX_IN_MEMORY && age.is_some_and(|age| age > CLOCK_TICK),
            content,
            media_type: media_type_of(name),
            etag: format!("\"{version:x}-{size:x}\""),
            last_modified: (metadata.mtime() > 1)
                .then(|| httpdate::fmt_http_date(modified.min(now))),
            stamp: Stamp::from(&metadata),
        }))
    }

    pub fn length(&self) -> u64 {
        match &self.content {
            Content::Memory(bytes) => bytes.len() as u64,
            Content::Disk(_) => self.stamp.size,
        }
    }
}
