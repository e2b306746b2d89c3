//! A record in its three places: in memory, on this replica's disk, and in the store. The copy that
//! ranks highest is spread to the others, so any one of them can be lost.

use std::fs::File;
use std::future::pending;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use log::warn;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::disk::RecordFile;
use super::error::{Error, Kind};
use super::shared::{Lease, RecordKey};
use crate::unix_time;

const VERSION: u8 = 1;

pub trait Stored: Default + PartialEq + Serialize + DeserializeOwned {
    /// Of two copies, the one for which this is higher wins, and then the one written later.
    fn precedence(&self) -> u64 {
        0
    }

    /// Whether what gives it its precedence can be used.
    fn is_sound(&self) -> bool {
        true
    }
}

/// In JSON, this is the format on disk and in the store.
#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u8,
    /// Milliseconds since 1970, and always more than in the copy that it was made from.
    revision: u64,
    #[serde(flatten)]
    value: T,
}

type Rank = (u64, u64);
/// That of a record which has never been written.
const BLANK: Rank = (0, 0);

impl<T: Stored> Versioned<T> {
    fn rank(&self) -> Rank {
        (self.value.precedence(), self.revision)
    }
}

pub struct Slot<T> {
    best: Mutex<Versioned<T>>,
    file: RecordFile,
    on_disk: Mutex<DiskState>,
    shared: Option<RecordKey>,
    has_read_store: AtomicBool,
}

#[derive(Default)]
struct DiskState {
    rank: Rank,
    /// Why the last write failed, if it did.
    error: Option<Error>,
}

/// The right to change a record, among the processes that share its directory or its store.
#[derive(Default)]
pub struct Lock<'a> {
    _file: Option<File>,
    lease: Option<Lease<'a>>,
}

impl<T: Stored> Slot<T> {
    pub fn new(file: RecordFile, shared: Option<RecordKey>) -> Self {
        let blank = Versioned {
            version: VERSION,
            revision: 0,
            value: T::default(),
        };
        Self {
            best: blank.into(),
            file,
            on_disk: Mutex::default(),
            shared,
            has_read_store: AtomicBool::default(),
        }
    }

    pub fn with<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        read(&self.best.lock().value)
    }

    pub fn disk_error(&self) -> Option<Error> {
        self.on_disk.lock().error.clone()
    }

    /// Takes this copy if it is better, and gives its rank. `None` if it cannot be read.
    fn merge(&self, bytes: &[u8]) -> Option<Rank> {
        let copy = serde_json::from_slice::<Versioned<T>>(bytes)
            .ok()
            .filter(|it| it.version == VERSION)?;
        let (rank, mut best) = (copy.rank(), self.best.lock());
        let has_been_altered = rank == best.rank() && copy.value != best.value;
        if has_been_altered || rank.0 > best.rank().0 && !copy.value.is_sound() {
            return None;
        }
        if rank > best.rank() {
            *best = copy;
        }
        Some(rank)
    }

    fn encode(&self) -> (Rank, Vec<u8>) {
        let best = self.best.lock();
        // Text and numbers always serialise.
        (
            best.rank(),
            serde_json::to_vec_pretty(&*best).unwrap_or_default(),
        )
    }

    /// Another process may share the directory.
    pub async fn read_disk(&self) -> Result<(), Error> {
        let rank = self.file.read().await?.map(|bytes| self.merge(&bytes));
        self.on_disk.lock().rank = rank.flatten().unwrap_or(BLANK);
        let damaged =
            || Kind::Storage.because(format_args!("{} is damaged", self.file.0.display()));
        rank.map(|it| it.ok_or_else(damaged)).transpose().map(drop)
    }

    /// Makes the three copies alike. It fails if the store cannot be reached.
    pub async fn sync(&self) -> Result<(), Error> {
        // A copy that cannot be read is written anew.
        let _ = self.read_disk().await;
        let synced = self.sync_store().await;
        let _ = self.write_disk().await;
        synced
    }

    pub async fn sync_store(&self) -> Result<(), Error> {
        let Some(shared) = &self.shared else {
            return Ok(());
        };
        let found = shared.read().await?;
        let is_first = !self.has_read_store.swap(true, Relaxed);
        let theirs = match found.as_ref().map(|it| self.merge(it.plain.as_ref()?)) {
            Some(Some(rank)) => rank,
            // What a retired secret has encrypted is replaced once. If it comes back, it serves
            // replicas that have another secret, and is left to them.
            Some(None) if !is_first => return Ok(()),
            Some(None) | None => BLANK,
        };
        if self.best.lock().rank() > theirs || found.as_ref().is_some_and(|it| it.is_outdated) {
            shared.replace(found.as_ref(), &self.encode().1).await?;
        }
        Ok(())
    }

    async fn write_disk(&self) -> Result<(), Error> {
        if self.best.lock().rank() <= self.on_disk.lock().rank {
            return Ok(());
        }
        let (rank, bytes) = self.encode();
        let written = self.file.write(bytes).await;
        let mut state = self.on_disk.lock();
        match &written {
            Ok(()) => *state = DiskState { rank, error: None },
            Err(cause) if state.error.replace(cause.clone()).is_none() => warn!("{cause}"),
            Err(_) => {}
        }
        written
    }

    /// Call under the lock. It fails if other processes will not see the change, which is still made.
    pub async fn change(&self, change: impl FnOnce(&mut T)) -> Result<(), Error> {
        {
            let (mut best, now) = (self.best.lock(), unix_time::since_epoch());
            change(&mut best.value);
            best.revision = best.revision.saturating_add(1).max(now.as_millis() as u64);
        }
        let on_disk = self.write_disk().await;
        match &self.shared {
            Some(shared) => shared.write(&self.encode().1).await,
            None => on_disk,
        }
    }

    /// `None` if another process has it. The record is then as its last holder left it.
    pub async fn lock(&self) -> Result<Option<Lock<'_>>, Error> {
        let mut lock = Lock::default();
        match self.file.lock().await {
            Ok(None) => return Ok(None),
            Ok(file) => lock._file = file,
            Err(cause) if self.shared.is_none() => return Err(cause),
            // The lease keeps the other processes out too.
            Err(_) => {}
        }
        if let Some(shared) = &self.shared {
            let Some(lease) = shared.lease().await? else {
                return Ok(None);
            };
            lock.lease = Some(lease);
        }
        self.sync().await.map(|()| Some(lock))
    }
}

impl Lock<'_> {
    /// Does the work and gives the lock up. `None` if it was lost first.
    pub async fn over<R>(self, work: impl Future<Output = R>) -> Option<R> {
        let lost = async {
            match &self.lease {
                Some(lease) => lease.until_lost().await,
                None => pending().await,
            }
        };
        let result = tokio::select! {
            result = work => result,
            () = lost => return None,
        };
        if let Some(lease) = self.lease {
            lease.release().await;
        }
        Some(result)
    }
}
