//! What a start would find wrong with a valid configuration, found without starting.

use std::io;
use std::path::Path;

use nix::errno::Errno;
use nix::unistd::{AccessFlags, access};

use super::process::PidFile;
use crate::config::{Config, LogTarget};
use crate::tls;

/// Opens no connection. It gives the TLS contexts, which it has had to build.
pub fn check(config: &Config) -> io::Result<tls::Contexts> {
    let contexts = tls::Contexts::build(config, &tls::Contexts::default())?;
    let responses = &config.caches.response;
    for redis in config.store.redis.iter().chain(&responses.shared.redis) {
        redis.tls.as_ref().map(tls::Client::for_redis).transpose()?;
    }
    if let Some(disk) = &responses.disk {
        can_be_made("keep responses in", &disk.dir)?;
    }
    for acme in config.acme() {
        can_be_made("keep certificates in", &acme.issuer.dir)?;
    }
    if let LogTarget::File(path) = &config.access_log.to {
        writable("open the access log", path)?;
    }
    #[cfg(feature = "peers")]
    if let Some(peers) = &config.store.peers {
        crate::store::PeerStore::check_settings(peers).map_err(io::Error::other)?;
    }
    if let Some(path) = &config.pid_file {
        writable("write the pid file", path).and(PidFile::check_kind(path))?;
    }
    Ok(contexts)
}

fn writable(purpose: &str, path: &Path) -> io::Result<()> {
    let allowed = if path.is_dir() || path.to_string_lossy().ends_with('/') {
        Err(Errno::EISDIR)
    } else if path.exists() {
        access(path, AccessFlags::W_OK)
    } else {
        access(&path.with_file_name("."), AccessFlags::W_OK)
    };
    described(purpose, path, allowed)
}

/// For a directory that is made, with its parents, if it is missing.
fn can_be_made(purpose: &str, path: &Path) -> io::Result<()> {
    let allowed = match path.ancestors().find(|it| it.exists()) {
        Some(nearest) if !nearest.is_dir() => Err(Errno::ENOTDIR),
        nearest => access(
            nearest.unwrap_or(Path::new(".")),
            AccessFlags::W_OK | AccessFlags::X_OK,
        ),
    };
    described(purpose, path, allowed)
}

fn described(purpose: &str, path: &Path, allowed: nix::Result<()>) -> io::Result<()> {
    allowed.map_err(|cause| {
        let (path, cause) = (path.display(), io::Error::from(cause));
        io::Error::other(format!("cannot {purpose} {path}: {cause}"))
    })
}
