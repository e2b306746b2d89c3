//! Processes that the binary starts: successors and daemons.

use std::fs;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Cirque, eventually};

/// Killed when dropped.
pub struct Descendant {
    pub pid: u32,
    /// Tells it from a later process with the same id.
    born: Option<String>,
}

impl Descendant {
    pub fn with_pid(pid: u32) -> Self {
        let born = birth(pid);
        Self { pid, born }
    }

    pub fn named_in(pid_file: &Path) -> Self {
        let text = fs::read_to_string(pid_file).unwrap();
        Self::with_pid(text.trim().parse().unwrap())
    }

    pub fn is_running(&self) -> bool {
        self.born.is_some() && birth(self.pid) == self.born
    }

    pub fn signal(&self, signal: Signal) {
        assert!(self.is_running(), "the process has exited");
        kill(Pid::from_raw(self.pid.cast_signed()), signal).unwrap();
    }

    #[track_caller]
    pub fn until_gone(&self) -> impl Future {
        eventually(async || !self.is_running())
    }
}

impl Drop for Descendant {
    fn drop(&mut self) {
        if self.is_running() {
            let _ = kill(Pid::from_raw(self.pid.cast_signed()), Signal::SIGKILL);
        }
    }
}

/// When a process started, if it still runs.
fn birth(pid: u32) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    fields.next().filter(|state| !["Z", "X"].contains(state))?;
    fields.nth(18).map(String::from)
}

/// Successors write to the same `stdout` and `stderr`, and serve the same addresses.
impl Cirque {
    /// Sends SIGUSR2, and waits until a successor serves.
    pub async fn upgrade(&self) -> Descendant {
        self.succession(|| self.signal(Signal::SIGUSR2)).await
    }

    /// The same, for a process that is itself a successor.
    pub async fn upgrade_again(&self, latest: &Descendant) -> Descendant {
        self.succession(|| latest.signal(Signal::SIGUSR2)).await
    }

    /// Upgrades, and waits until only the successor is left.
    pub async fn replace(&self) -> Descendant {
        let successor = self.upgrade().await;
        eventually(async || !self.is_running()).await;
        successor
    }

    async fn succession(&self, begin: impl FnOnce()) -> Descendant {
        let announcements = || self.stderr.matching("ready: pid ");
        let before = announcements().len();
        begin();
        eventually(async || announcements().len() > before).await;
        let line = announcements().remove(before);
        let pid = line.split_once("pid ").unwrap().1.split(',').next();
        let successor = Descendant::with_pid(pid.unwrap().parse().unwrap());
        let relieved = format!("process {} has taken over", successor.pid);
        self.stderr.line(&relieved).await;
        successor
    }
}

/// Puts a new executable at `to`. Another process writes it, since a file cannot be run while a
/// child that some other test is just starting holds it open.
pub fn install(from: &Path, to: &Path) {
    let copied = Command::new("install").args([from, to]).status();
    assert!(copied.unwrap().success());
}
