//! Where a node keeps its copy, and the file that says whose copy it is.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::unistd::{AccessFlags, access};

use super::membership::agreed_settings;
use crate::config::Peers;
use crate::store::Error;

const MANIFEST: &str = "manifest";
/// What may be in a directory that no node has used.
const HARMLESS: [&str; 2] = ["lost+found", "manifest.new"];
const TABLE: &str = "state_machine/db";
/// The engine's writers remove these as they end.
const ENGINE_LOCKS: [&str; 2] = ["logs/lock.hql", "state_machine/lock"];

pub struct Directory {
    path: PathBuf,
    _lock: File,
}

impl Directory {
    /// Changes nothing.
    pub fn check(settings: &Peers) -> Result<(), Error> {
        let path = &settings.dir;
        let check = || {
            path.to_str().ok_or(io::Error::other("it is not UTF-8"))?;
            match fs::read_to_string(path.join(MANIFEST)) {
                Ok(found) if found != manifest(settings) => Err(io::Error::other(
                    "its `manifest` is of another node, other `nodes` or another format; \
                    restore the settings, or empty the directory to start anew",
                )),
                Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
                Err(_) if holds_other_files(path) => Err(io::Error::other(
                    "it holds other files; give the peer a directory of its own",
                )),
                _ => {
                    let nearest = path.ancestors().find(|path| path.exists());
                    Ok(access(nearest.unwrap_or(".".as_ref()), AccessFlags::W_OK)?)
                }
            }
        };
        check().map_err(|cause| unusable(path, &cause))
    }

    pub fn claim(settings: &Peers) -> Result<Self, Error> {
        let path = &settings.dir;
        let lock = || {
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            let lock = File::open(path)?;
            match lock.try_lock() {
                Ok(()) => Ok(lock),
                Err(TryLockError::WouldBlock) => Err(io::Error::other("another node is using it")),
                Err(TryLockError::Error(error)) => Err(error),
            }
        };
        let lock = lock().map_err(|cause| unusable(path, &cause))?;
        Self::check(settings)?;
        write_manifest(settings).map_err(|cause| unusable(path, &cause))?;
        Ok(Self {
            path: path.clone(),
            _lock: lock,
        })
    }

    /// The engine then makes it anew, from its last snapshot and its log.
    pub fn discard_table(&self) {
        if let Err(cause) = fs::remove_dir_all(self.path.join(TABLE))
            && cause.kind() != ErrorKind::NotFound
        {
            log::error!("{}", unusable(&self.path, &cause));
        }
    }

    /// Blocks, for two seconds at most. If the engine is not done by then, its next start rebuilds
    /// the table from the log, as after a crash.
    pub fn wait_for_writers(&self) {
        for _ in 0..200 {
            if !ENGINE_LOCKS.iter().any(|it| self.path.join(it).exists()) {
                return;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

fn holds_other_files(path: &Path) -> bool {
    let mut files = fs::read_dir(path).into_iter().flatten().flatten();
    files.any(|file| !HARMLESS.iter().any(|name| file.file_name() == *name))
}

fn manifest(settings: &Peers) -> String {
    let own = &settings.nodes[settings.own];
    format!("{}name {own}\n", agreed_settings(settings))
}

/// By a rename, so that a crash leaves no half of one.
fn write_manifest(settings: &Peers) -> io::Result<()> {
    let path = settings.dir.join(MANIFEST);
    let draft = path.with_extension("new");
    let mut file = File::create(&draft)?;
    file.write_all(manifest(settings).as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, path)
}

fn unusable(path: &Path, cause: &io::Error) -> Error {
    Error::Settings(format!("cannot use {} as `dir`: {cause}", path.display()))
}
