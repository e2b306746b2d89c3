//! This replica's copy of a record: one file that only its owner can read, replaced whole.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use log::warn;
use nix::unistd::{AccessFlags, access};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::error::{Error, Kind};

const PATIENCE: Duration = Duration::from_secs(10);
const MAX_SIZE: u64 = 1 << 20;

/// Blocks. One that cannot be written will do if it holds records, or a bad disk would be an outage.
pub fn prepare_directory(path: &Path) -> io::Result<()> {
    let holds_records = || fs::read_dir(path).is_ok_and(|mut it| it.next().is_some());
    make_directory(path).or_else(|cause| match holds_records() {
        true => {
            warn!("{cause}");
            Ok(())
        }
        false => Err(cause),
    })
}

fn make_directory(path: &Path) -> io::Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    let usable = made.and_then(|()| Ok(access(path, AccessFlags::R_OK | AccessFlags::W_OK)?));
    usable.map_err(|cause| {
        io::Error::other(format!(
            "cannot keep certificates in {}: {cause}",
            path.display()
        ))
    })
}

pub struct RecordFile(pub PathBuf);

impl RecordFile {
    pub async fn read(&self) -> Result<Option<Vec<u8>>, Error> {
        self.blocking("read", |path| {
            let mut bytes = Vec::new();
            match File::open(path) {
                Ok(file) => file
                    .take(MAX_SIZE)
                    .read_to_end(&mut bytes)
                    .map(|_| Some(bytes)),
                Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
                Err(cause) => Err(cause),
            }
        })
        .await
    }

    pub async fn write(&self, bytes: Vec<u8>) -> Result<(), Error> {
        self.blocking("write", move |path| {
            // The processes of an upgrade may both be writing.
            let draft = path.with_extension(format!("{:08x}.tmp", fastrand::u32(..)));
            let mut file = create(&draft)?;
            let written = file.write_all(&bytes).and_then(|()| file.sync_all());
            (written.and_then(|()| fs::rename(&draft, path)))
                .inspect_err(|_| drop(fs::remove_file(&draft)))?;
            File::open(path.with_file_name("."))?.sync_all()
        })
        .await
    }

    /// `None` if another process has the lock. Closing the file gives it up.
    pub async fn lock(&self) -> Result<Option<File>, Error> {
        self.blocking("lock", |path| {
            let file = create(&path.with_extension("lock"))?;
            match file.try_lock() {
                Ok(()) => Ok(Some(file)),
                Err(TryLockError::WouldBlock) => Ok(None),
                Err(TryLockError::Error(cause)) => Err(cause),
            }
        })
        .await
    }

    async fn blocking<T: Send + 'static>(
        &self,
        verb: &str,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let path = self.0.clone();
        let done = async { timeout(PATIENCE, spawn_blocking(move || work(&path))).await?? };
        let path = self.0.display();
        (done.await).map_err(|cause: io::Error| {
            Kind::Storage.because(format_args!("cannot {verb} {path}: {cause}"))
        })
    }
}

/// The directory may have been removed since the start.
fn create(path: &Path) -> io::Result<File> {
    path.parent().map(make_directory).transpose()?;
    OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path)
}
