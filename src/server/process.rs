//! The process's standing with the system: its limits, its user, its pid file and its supervisor.

use std::fmt::Display;
use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use log::warn;
use nix::fcntl::OFlag;
use nix::unistd::{User, geteuid, initgroups, setgid, setuid};
use sd_notify::NotifyState;

/// For what follows the drain, such as flushing the logs.
const EXIT_MARGIN: Duration = Duration::from_secs(10);

/// Gives up privileges for good. The pid file goes along, so that a successor can write to it.
pub fn become_user(name: &str, pid_file: Option<&PidFile>) -> io::Result<()> {
    let change = || {
        let user = User::from_name(name)?.ok_or(io::ErrorKind::NotFound)?;
        if user.uid == geteuid() {
            return Ok(());
        }
        initgroups(&std::ffi::CString::new(name)?, user.gid)?;
        if let Some(PidFile { file, .. }) = pid_file {
            fchown(file, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
        }
        setgid(user.gid)?;
        Ok(setuid(user.uid)?)
    };
    change().map_err(|cause: io::Error| io::Error::other(format!("cannot become {name}: {cause}")))
}

/// Removed when dropped, unless it has come to name another process.
pub struct PidFile {
    path: PathBuf,
    file: File,
}

impl PidFile {
    /// Leaves what it holds, which may name a process that is still in charge.
    pub fn open(path: &Path) -> io::Result<Self> {
        Self::check_kind(path)?;
        let mut options = OpenOptions::new();
        options
            .write(true)
            .create(true)
            .custom_flags(OFlag::O_NOFOLLOW.bits());
        let file = options
            .open(path)
            .map_err(|cause| cannot_write(path, cause))?;
        let path = path.to_owned();
        Ok(Self { path, file })
    }

    /// Opening a FIFO would wait for a reader, and nothing but a file can hold the id.
    pub fn check_kind(path: &Path) -> io::Result<()> {
        match path.metadata() {
            Ok(found) if !found.is_file() => Err(cannot_write(path, "it is not a regular file")),
            _ => Ok(()),
        }
    }

    /// In place, since its directory may not be the user's, and without ever being empty.
    pub fn claim(&self) -> io::Result<()> {
        let line = own_line();
        (self.file.write_all_at(line.as_bytes(), 0))
            .and_then(|()| self.file.set_len(line.len() as u64))
            .map_err(|cause| cannot_write(&self.path, cause))
    }
}

fn cannot_write(path: &Path, cause: impl Display) -> io::Error {
    io::Error::other(format!(
        "cannot write the pid file {}: {cause}",
        path.display()
    ))
}

fn own_line() -> String {
    format!("{}\n", std::process::id())
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let ours =
            fs::read_to_string(&self.path).is_ok_and(|held| held.is_empty() || held == own_line());
        if ours && fs::remove_file(&self.path).is_err() {
            let _ = self.file.set_len(0);
        }
    }
}

#[derive(Clone, Copy)]
pub enum Notice {
    /// Also says that this process is now the service's main one.
    Ready,
    Reloading,
    /// With how long that may take, which systemd allows if `TimeoutStopSec` is shorter.
    Stopping(Duration),
}

/// Does nothing unless systemd is listening.
pub fn notify(notice: Notice) {
    let sent = match notice {
        Notice::Ready => {
            sd_notify::notify(&[NotifyState::MainPid(std::process::id()), NotifyState::Ready])
        }
        Notice::Reloading => NotifyState::monotonic_usec_now()
            .and_then(|now| sd_notify::notify(&[NotifyState::Reloading, now])),
        Notice::Stopping(limit) => {
            // The crate's own variant holds no more than 71 minutes.
            let limit = limit.saturating_add(EXIT_MARGIN).as_micros();
            let extension = format!("EXTEND_TIMEOUT_USEC={limit}");
            sd_notify::notify(&[NotifyState::Stopping, NotifyState::Custom(&extension)])
        }
    };
    if let Err(error) = sent {
        warn!("cannot notify systemd: {error}");
    }
}
