//! A headless browser with one page open.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{SIGKILL, killpg};
use nix::unistd::{Pid, geteuid};
use tempfile::TempDir;

/// Killed when dropped, with all its processes.
pub struct Chromium {
    child: Child,
    _profile: TempDir,
}

impl Chromium {
    /// It takes any certificate, and can reach nothing but the loopback address.
    pub fn open(url: &str) -> Self {
        let profile = TempDir::new().unwrap();
        let mut command = Command::new("chromium");
        command.args([
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--no-proxy-server",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--ignore-certificate-errors",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]);
        // As root it does not start with its sandbox.
        command.args(geteuid().is_root().then_some("--no-sandbox"));
        command.arg(format!("--user-data-dir={}", profile.path().display()));
        // Being killed, it cannot remove its temporary files.
        command.env("TMPDIR", profile.path());
        command.arg(url).process_group(0).stdin(Stdio::null());
        command.stdout(Stdio::null()).stderr(Stdio::null());
        Self {
            child: command.spawn().expect("what scripts/setup.sh installs"),
            _profile: profile,
        }
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.child.id().cast_signed()), SIGKILL);
        let _ = self.child.wait();
    }
}
