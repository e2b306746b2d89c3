//! The system calls that find a file.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{
    AtFlags, CWD, FileType, Mode, OFlags, ResolveFlags, StatxFlags, openat, openat2, statx,
};
use rustix::io::Errno;

use super::Found;
use super::file::File;
use crate::descriptors::unreserved;
use crate::stamp::Stamp;

/// What the kernel can say of a path without a disk or a network.
pub enum Known {
    File(Stamp),
    Directory,
    Nothing,
    /// Always so before Linux 5.12, and for a link that is absolute or leaves the root.
    Unknown,
}

/// `path` is a root of this length, a slash, and a relative path.
pub fn known(path: &[u8], root_length: usize) -> Known {
    let open = |at: BorrowedFd, path: &[u8], rule| {
        let flags = OFlags::PATH | OFlags::CLOEXEC;
        openat2(at, path, flags, Mode::empty(), ResolveFlags::CACHED | rule)
    };
    // Only a link can lead out of the root, so a path with none needs no second call.
    let opened = match open(CWD, path, ResolveFlags::NO_SYMLINKS) {
        Err(Errno::LOOP) => {
            open(CWD, &path[..root_length], ResolveFlags::empty()).and_then(|root| {
                open(
                    root.as_fd(),
                    &path[root_length + 1..],
                    ResolveFlags::BENEATH,
                )
            })
        }
        opened => opened,
    };
    let as_cached = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    match opened.and_then(|found| statx(found, c"", as_cached, StatxFlags::BASIC_STATS)) {
        Ok(status) => match FileType::from_raw_mode(status.stx_mode.into()) {
            FileType::RegularFile => Known::File(Stamp::from(&status)),
            FileType::Directory => Known::Directory,
            _ => Known::Nothing,
        },
        Err(Errno::NOENT | Errno::NOTDIR) => Known::Nothing,
        Err(_) => Known::Unknown,
    }
}

/// Waits for the disk. Links are followed as long as they end inside the root.
pub fn under(root: &Path, relative: &Path) -> io::Result<Found> {
    match open_under(root, relative) {
        Err(error) => match Errno::from_io_error(&error) {
            Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NAMETOOLONG) => {
                Ok(Found::Nothing)
            }
            _ => Err(error),
        },
        found => found,
    }
}

fn open_under(root: &Path, relative: &Path) -> io::Result<Found> {
    let root = root.canonicalize()?;
    let target = root.join(relative).canonicalize()?;
    let (Ok(inside), kind) = (target.strip_prefix(&root), target.symlink_metadata()?) else {
        return Ok(Found::Nothing);
    };
    let Some(name) = inside.file_name().filter(|_| kind.is_file()) else {
        return Ok(if kind.is_dir() {
            Found::Directory
        } else {
            Found::Nothing
        });
    };
    // No link is followed from here on, in case one has been put in since the path was resolved.
    let open = |at, name, flags| {
        openat(
            at,
            name,
            flags | OFlags::NOFOLLOW | OFlags::CLOEXEC,
            Mode::empty(),
        )
    };
    let passing = OFlags::PATH | OFlags::DIRECTORY;
    let mut directory = rustix::fs::open(&root, passing | OFlags::CLOEXEC, Mode::empty())?;
    for step in inside.parent().into_iter().flatten() {
        directory = open(directory, step, passing)?;
    }
    let file = open(
        directory,
        name,
        OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY,
    )?;
    let file = unreserved(file)?;
    Ok(File::read(file.into(), relative)?.map_or(Found::Nothing, |it| Found::File(Arc::new(it))))
}
