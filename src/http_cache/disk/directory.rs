//! Where things are in the cache's directory, and the small files beside the entries.
//!
//! | Path | Holds |
//! |---|---|
//! | `v1/lock` | Nothing. The one process that uses the entries has it locked |
//! | `v1/XX/NAME` | An entry. `NAME` is a digest of its URL and one of its key, and begins with `XX` |
//! | `v1/bans` | The bans, as JSON after a line with its checksum |
//! | `v1/inbox/*` | Purges that another process has left for that one, a line for each |
//! | `v1/outbox/*` | Purges that a process has yet to put in the fleet's journal, likewise |
//! | `v1/tmp/*` | Files that are being written |

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, open, openat2};
use xxhash_rust::xxh3::xxh3_64;

use super::bans::Bans;
use super::format::Wait;
use crate::digest::Digest;
use crate::http_cache::journal::{from_words, words};
use crate::http_cache::purge::Purge;
use crate::store::random;

pub struct Directory(PathBuf);

/// A collision costs a hit, since the record in the file has the whole identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    pub url: u64,
    variant: u64,
}

impl Name {
    pub fn new(url: &[u8], identity: &Digest) -> Self {
        Self {
            url: xxh3_64(url),
            variant: identity
                .first_chunk()
                .copied()
                .map_or(0, u64::from_be_bytes),
        }
    }

    pub fn parse(file_name: &std::ffi::OsStr) -> Option<Self> {
        let digits = file_name.to_str().filter(|it| it.len() == 32)?;
        let number = u128::from_str_radix(digits, 16).ok()?;
        Some(Self {
            variant: (number >> 64) as u64,
            url: number as u64,
        })
    }
}

impl Directory {
    pub fn new(root: &Path) -> Self {
        Self(root.join("v1"))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn bucket(&self, index: u8) -> PathBuf {
        self.0.join(format!("{index:02x}"))
    }

    pub fn entry(&self, Name { url, variant }: Name) -> PathBuf {
        self.0
            .join(format!("{:02x}/{variant:016x}{url:016x}", variant >> 56))
    }

    /// `None` while another process has it.
    pub fn lock(&self) -> io::Result<Option<File>> {
        let file = create(&self.0.join("lock"))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(file)),
            Err(fs::TryLockError::WouldBlock) => Ok(None),
            Err(fs::TryLockError::Error(error)) => Err(error),
        }
    }

    pub fn open(&self, name: Name, wait: Wait) -> io::Result<File> {
        // Without `NONBLOCK`, a FIFO in an entry's place would hold the thread for ever.
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let path = self.entry(name);
        Ok(File::from(match wait {
            Wait::Yes => open(&path, flags, Mode::empty())?,
            Wait::No => openat2(
                CWD,
                &path,
                flags | OFlags::NOATIME,
                Mode::empty(),
                ResolveFlags::CACHED,
            )
            .map_err(|_| ErrorKind::WouldBlock)?,
        }))
    }

    pub fn create_temporary(&self) -> io::Result<(File, PathBuf)> {
        let path = self.0.join(format!("tmp/{:016x}", random()));
        Ok((create(&path)?, path))
    }

    pub fn remove_temporaries(&self) {
        for entry in fs::read_dir(self.0.join("tmp"))
            .into_iter()
            .flatten()
            .flatten()
        {
            let _ = fs::remove_file(entry.path());
        }
    }

    /// `None` if there are none, or they are damaged.
    pub fn load_bans(&self) -> io::Result<Option<Bans>> {
        let Some(bytes) = unless_absent(fs::read(self.0.join("bans")))? else {
            return Ok(None);
        };
        Ok(unsealed(&bytes).and_then(|json| serde_json::from_slice(json).ok()))
    }

    /// If they cannot be written, the old ones are removed, and so no entry outlives this process.
    /// An error says that a purge may not hold after a crash.
    pub fn save_bans(&self, bans: &Bans) -> io::Result<Saved> {
        let path = self.0.join("bans");
        match self.write_durably(&path, &serde_json::to_vec(bans)?) {
            Ok(()) => Ok(Saved::Written),
            Err(error) => {
                unless_absent(fs::remove_file(&path))?;
                File::open(&self.0)?.sync_all()?;
                Ok(Saved::Removed(error))
            }
        }
    }

    /// A file of this name in that folder, or with no purges, none.
    pub fn write_purges(&self, folder: Folder, name: u64, purges: &[Purge]) -> io::Result<()> {
        let (path, lines) = (
            self.purge_file(folder, name),
            Vec::from_iter(purges.iter().map(words)),
        );
        match purges {
            [] => unless_absent(fs::remove_file(path)).map(drop),
            _ => self.write_durably(&path, lines.join("\n").as_bytes()),
        }
    }

    pub fn purge_file(&self, folder: Folder, name: u64) -> PathBuf {
        self.0.join(format!("{}/{name:016x}", folder.name()))
    }

    /// Each file, with its purges.
    pub fn read_purges(&self, folder: Folder) -> io::Result<Vec<(PathBuf, Vec<Purge>)>> {
        let read = |entry: io::Result<fs::DirEntry>| {
            let path = entry?.path();
            // Its writer may just have removed it.
            let Some(bytes) = unless_absent(fs::read(&path))? else {
                return Ok((path, Vec::new()));
            };
            let text = unsealed(&bytes).and_then(|it| str::from_utf8(it).ok());
            let purges = text.map(|text| text.lines().map(from_words).collect());
            Ok((path, purges.unwrap_or(vec![Purge::Everything])))
        };
        let entries = unless_absent(fs::read_dir(self.0.join(folder.name())))?;
        entries.into_iter().flatten().map(read).collect()
    }

    fn write_durably(&self, path: &Path, contents: &[u8]) -> io::Result<()> {
        let (mut file, temporary) = self.create_temporary()?;
        let seal = format!("{:016x}\n", xxh3_64(contents));
        let written = (file.write_all(&[seal.as_bytes(), contents].concat()))
            .and_then(|()| file.sync_data())
            .and_then(|()| rename(&temporary, path));
        written.inspect_err(|_| drop(fs::remove_file(&temporary)))?;
        File::open(path.parent().unwrap_or(path))?.sync_all()
    }
}

#[derive(Clone, Copy)]
pub enum Folder {
    Inbox,
    Outbox,
}

impl Folder {
    fn name(self) -> &'static str {
        match self {
            Self::Inbox => "inbox",
            Self::Outbox => "outbox",
        }
    }
}

pub enum Saved {
    Written,
    Removed(io::Error),
}

fn unsealed(bytes: &[u8]) -> Option<&[u8]> {
    let (seal, contents) = bytes.split_at_checked(17)?;
    (seal == format!("{:016x}\n", xxh3_64(contents)).as_bytes()).then_some(contents)
}

/// Only its owner may read it, since a response may be for those who have signed in.
fn create(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).mode(0o600);
    in_its_directory(path, || options.open(path))
}

pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    in_its_directory(to, || fs::rename(from, to))
}

/// Directories are made as they are needed, so an operator may delete any at any time.
fn in_its_directory<T>(path: &Path, make: impl Fn() -> io::Result<T>) -> io::Result<T> {
    if let Some(made) = unless_absent(make())? {
        return Ok(made);
    }
    let directory = path.parent().unwrap_or(path);
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)?;
    make()
}

pub fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
