//! A file, a pipe or a terminal that is given whole lines, and is never waited on for long.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use memchr::memrchr;
use nix::libc::{ENXIO, O_NONBLOCK, PIPE_BUF};
use nix::poll::{PollFd, PollFlags, poll};
use rustix::fs::{FallocateFlags, FileType, SeekFrom, fallocate, fstat, ftruncate, seek, tell};
use rustix::io::{Errno, write};

use super::Output;

/// A reader that takes nothing for this long has stalled.
const STALL_MS: u16 = 1000;

pub struct LogFile {
    target: Target,
    disk: Disk,
}

enum Target {
    /// By its number, so that it follows `dup2`.
    Standard(&'static str, Box<dyn AsFd + Send>),
    /// A FIFO cannot be opened until it has a reader.
    Path(PathBuf, Option<File>),
}

/// What the latest write to a regular file left behind.
#[derive(Default)]
struct Disk {
    is_full: bool,
    ends_mid_line: bool,
}

impl LogFile {
    pub fn stdout() -> Self {
        Self::of(Target::Standard("standard output", Box::new(io::stdout())))
    }

    pub fn stderr() -> Self {
        Self::of(Target::Standard("standard error", Box::new(io::stderr())))
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        let is_fifo = || path.metadata().is_ok_and(|it| it.file_type().is_fifo());
        let file = match appending().create(true).open(path) {
            Err(cause) if cause.raw_os_error() == Some(ENXIO) && is_fifo() => None,
            opened => Some(opened?),
        };
        let mut log = Self::of(Target::Path(path.into(), file));
        log.disk.ends_mid_line = path.is_file() && last_byte(path).is_some_and(|it| it != b'\n');
        Ok(log)
    }

    fn of(target: Target) -> Self {
        let disk = Disk::default();
        Self { target, disk }
    }

    /// `None` for a FIFO that has had no reader yet.
    pub fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.target.descriptor()
    }

    fn write_once(&mut self, lines: &[u8]) -> io::Result<usize> {
        let to = self.target.descriptor().ok_or(ErrorKind::BrokenPipe)?;
        match FileType::from_raw_mode(fstat(to)?.st_mode) {
            FileType::RegularFile => self.disk.write(to, lines),
            _ => write_to_reader(to, lines),
        }
    }
}

impl Output for LogFile {
    fn name(&self) -> String {
        match &self.target {
            Target::Standard(name, _) => (*name).into(),
            Target::Path(path, _) => path.display().to_string(),
        }
    }

    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let has_no_reader = |cause: &io::Error| cause.kind() == ErrorKind::BrokenPipe;
        let mut written = self.write_once(lines);
        if written.as_ref().is_err_and(has_no_reader) && self.target.reopen() {
            written = self.write_once(lines);
        }
        if written.as_ref().is_err_and(has_no_reader) {
            return Err(io::Error::new(ErrorKind::WouldBlock, "it has no reader"));
        }
        written
    }
}

impl Target {
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Standard(_, stream) => Some(stream.as_fd()),
            Self::Path(_, file) => file.as_ref().map(File::as_fd),
        }
    }

    /// By its path, since a reader may have made the FIFO anew. Until then the old one stays open,
    /// which keeps what is unread in it.
    fn reopen(&mut self) -> bool {
        let Self::Path(path, file) = self else {
            return false;
        };
        let opened = appending().open(path);
        opened.map(|opened| *file = Some(opened)).is_ok()
    }
}

impl Disk {
    fn write(&mut self, file: BorrowedFd, lines: &[u8]) -> io::Result<usize> {
        // A program that follows the file may start again if it sees it shrink, so that is kept rare.
        if self.is_full {
            let size = fstat(file)?.st_size.unsigned_abs();
            let room = fallocate(file, FallocateFlags::KEEP_SIZE, size, PIPE_BUF as u64);
            if let Err(cause @ (Errno::NOSPC | Errno::DQUOT)) = room {
                return Err(cause.into());
            }
        }
        if self.ends_mid_line {
            write(file, b"\n")?;
        }
        self.ends_mid_line = false;
        let length = write(file, lines)?;
        self.is_full = length < lines.len();
        if !self.is_full {
            return Ok(length);
        }
        let whole = memrchr(b'\n', &lines[..length]).map_or(0, |end| end + 1);
        if whole < length && take_back(file, (length - whole) as u64).is_err() {
            self.ends_mid_line = true;
        }
        match whole {
            0 => Err(Errno::NOSPC.into()),
            _ => Ok(whole),
        }
    }
}

/// Removes the last bytes that were written, unless another process has written after them.
fn take_back(file: BorrowedFd, length: u64) -> io::Result<()> {
    let end = tell(file)?;
    if fstat(file)?.st_size.unsigned_abs() == end {
        let start = end.saturating_sub(length);
        ftruncate(file, start)?;
        // Standard output need not be in append mode.
        seek(file, SeekFrom::Start(start))?;
    }
    Ok(())
}

/// A pipe that is ready takes `PIPE_BUF` bytes without blocking, and lets no other writer between
/// them, such as the other log or the other process of an upgrade.
fn write_to_reader(pipe: BorrowedFd, lines: &[u8]) -> io::Result<usize> {
    if poll(&mut [PollFd::new(pipe, PollFlags::POLLOUT)], STALL_MS)? == 0 {
        let cause = "its reader has stalled";
        return Err(io::Error::new(ErrorKind::WouldBlock, cause));
    }
    let most = &lines[..lines.len().min(PIPE_BUF)];
    let whole = memrchr(b'\n', most).map_or(most, |end| &most[..=end]);
    match write(pipe, whole)? {
        0 => Err(ErrorKind::WriteZero.into()),
        length => Ok(length),
    }
}

fn appending() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.append(true).custom_flags(O_NONBLOCK);
    options
}

fn last_byte(path: &Path) -> Option<u8> {
    let (file, mut byte) = (File::open(path).ok()?, [0]);
    let last = file.metadata().ok()?.len().checked_sub(1)?;
    file.read_exact_at(&mut byte, last).ok()?;
    Some(byte[0])
}
