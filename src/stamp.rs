//! Tells whether a file has changed, without reading it.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{Statx, makedev};

/// Differs between any two files, and between two states of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    inode: (u64, u64),
    pub size: u64,
    changed: (i64, i64),
}

impl From<&Statx> for Stamp {
    fn from(status: &Statx) -> Self {
        Self {
            inode: (
                makedev(status.stx_dev_major, status.stx_dev_minor),
                status.stx_ino,
            ),
            size: status.stx_size,
            changed: (status.stx_ctime.tv_sec, status.stx_ctime.tv_nsec.into()),
        }
    }
}

impl From<&Metadata> for Stamp {
    fn from(metadata: &Metadata) -> Self {
        Self {
            inode: (metadata.dev(), metadata.ino()),
            size: metadata.size(),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }
}
