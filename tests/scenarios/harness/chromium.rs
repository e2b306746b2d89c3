//! A headless browser with one page open.

use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{SIGKILL, killpg};
use nix::unistd::{Pid, geteuid};
use openssl::base64::encode_block;
use openssl::sha::sha256;
use tempfile::TempDir;

use super::Certificate;

/// Killed when dropped, with all its processes.
pub struct Chromium {
    child: Child,
    _profile: TempDir,
}

impl Chromium {
    /// Speaks over TCP, and takes any certificate.
    pub fn open(url: &str) -> Self {
        Self::start(url, &["--disable-quic", "--ignore-certificate-errors"])
    }

    /// Speaks HTTP/3 from its first request, to a server that has the key of this certificate.
    pub fn open_over_http3(address: SocketAddr, path: &str, certificate: &Certificate) -> Self {
        let key = certificate.x509.public_key().unwrap();
        let digest = encode_block(&sha256(&key.public_key_to_der().unwrap()));
        let forced = format!("--origin-to-force-quic-on={address}");
        let trusted = format!("--ignore-certificate-errors-spki-list={digest}");
        let url = format!("https://{address}{path}");
        Self::start(&url, &["--enable-quic", &forced, &trusted])
    }

    /// It can reach nothing but the loopback address.
    fn start(url: &str, options: &[&str]) -> Self {
        let profile = TempDir::new().unwrap();
        let mut command = Command::new("chromium");
        command.args(options).args([
            "--headless",
            "--disable-gpu",
            "--no-first-run",
            "--no-proxy-server",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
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
