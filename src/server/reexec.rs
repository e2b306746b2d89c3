//! Starting this program again, with a socket to the new process as its standard input.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{self, Command};
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::unistd::{dup2_stdin, setsid};
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

const ROLE: &str = "CIRQUE_STARTED_AS";
/// How long a process that has failed gets to say why.
const EXIT_WAIT: Duration = Duration::from_secs(2);
const DAEMON_START_LIMIT: Duration = Duration::from_secs(300);

/// The path as it was typed, so that a link which now leads to another binary is followed anew.
static PROGRAM: LazyLock<OsString> = LazyLock::new(|| {
    let typed = env::args_os().next().unwrap_or_default();
    let on_path = || env::split_paths(&env::var_os("PATH")?).find(|dir| dir.join(&typed).is_file());
    let found = match Path::new(&typed).components().count() {
        1 => on_path().is_some(),
        _ => Path::new(&typed).is_file(),
    };
    if found {
        typed
    } else {
        env::current_exe().map_or(typed, Into::into)
    }
});

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Daemon,
    Successor,
}

impl Role {
    fn name(self) -> &'static str {
        match self {
            Self::Daemon => "daemon",
            Self::Successor => "successor",
        }
    }

    /// What this process was started as, if another of its kind started it.
    pub fn own() -> Option<Self> {
        let name = env::var_os(ROLE)?;
        [Self::Daemon, Self::Successor]
            .into_iter()
            .find(|role| name == role.name())
    }
}

/// This process's role and the socket to its parent. Call it once, early.
pub fn parent() -> io::Result<Option<(Role, UnixStream)>> {
    LazyLock::force(&PROGRAM);
    let Some(role) = Role::own() else {
        return Ok(None);
    };
    let socket = io::stdin().as_fd().try_clone_to_owned()?;
    dup2_stdin(File::open("/dev/null")?)?;
    if role == Role::Daemon {
        setsid()?;
    }
    Ok(Some((role, socket.into())))
}

/// Starts the daemon, and ends once that serves. If this is dropped sooner, the daemon is ended.
pub async fn launch_daemon() -> io::Result<()> {
    let (child, socket) = Child::spawn(Role::Daemon)?;
    socket.set_nonblocking(true)?;
    let mut socket = tokio::net::UnixStream::from_std(socket)?;
    let told = timeout(DAEMON_START_LIMIT, socket.read_u8()).await;
    if !matches!(told, Ok(Ok(_))) {
        return Err(child.failure());
    }
    child.release();
    Ok(())
}

pub fn tell_launcher(mut socket: UnixStream) {
    // A launcher that has gone is no reason to stop.
    let _ = socket.write_all(&[1]);
}

/// Ended when dropped, unless released.
pub struct Child(Option<process::Child>);

impl Child {
    pub fn spawn(role: Role) -> io::Result<(Self, UnixStream)> {
        let (ours, theirs) = UnixStream::pair()?;
        let mut command = Command::new(&*PROGRAM);
        command
            .args(env::args_os().skip(1))
            .env(ROLE, role.name())
            .stdin(OwnedFd::from(theirs));
        let cannot =
            |cause| io::Error::other(format!("cannot start {}: {cause}", PROGRAM.display()));
        Ok((Self(Some(command.spawn().map_err(cannot)?)), ours))
    }

    /// Leaves it running, and returns its id.
    pub fn release(mut self) -> u32 {
        self.0.take().map_or(0, |child| child.id())
    }

    /// Blocks for a moment, to learn how it ended.
    pub fn failure(mut self) -> io::Error {
        let began = Instant::now();
        while let Some(child) = self.0.as_mut().filter(|_| began.elapsed() < EXIT_WAIT) {
            if let Ok(Some(status)) = child.try_wait() {
                return io::Error::other(format!("the new process ended with {status}"));
            }
            thread::sleep(Duration::from_millis(5));
        }
        io::Error::other("the new process stopped answering")
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
