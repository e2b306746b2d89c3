//! The fleet's copy of a record, encrypted in the store, and the lease under which it is changed.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;

use super::error::{Error, Kind};
use crate::keyring::{Key, Role};
use crate::store::{self, Shared, Store, Swap};

/// A record that has expired, or been lost, is written back by any replica that still has the name.
const RECORD_TTL: Duration = Duration::from_secs(90 * 24 * 3600);
const LEASE: Duration = Duration::from_secs(6);
const LEASE_RENEWAL: Duration = Duration::from_secs(2);

pub struct RecordKey {
    store: Arc<Shared>,
    keys: Arc<[Key]>,
    key: String,
}

/// What the store holds.
pub struct Found {
    encrypted: Bytes,
    /// `None` if no secret of this replica's opens it.
    pub plain: Option<Vec<u8>>,
    /// It is under a secret that is being retired.
    pub is_outdated: bool,
}

impl RecordKey {
    /// `None` without a store that others see, or without a secret to encrypt under.
    pub fn new(store: &Arc<Shared>, keys: &Arc<[Key]>, key: String) -> Option<Self> {
        store
            .remote()
            .and(keys.first().filter(|it| it.role == Role::Issuing))?;
        Some(Self {
            store: Arc::clone(store),
            keys: Arc::clone(keys),
            key,
        })
    }

    fn store(&self) -> Result<&dyn Store, store::Error> {
        self.store.remote().ok_or(store::Error::Closed)
    }

    pub async fn read(&self) -> Result<Option<Found>, Error> {
        Ok(self.store()?.load(&self.key).await?.map(|encrypted| {
            let open = |key: &Key| Some((key.decrypt(self.key.as_bytes(), &encrypted)?, key.role));
            let (plain, role) = self.keys.iter().find_map(open).unzip();
            Found {
                encrypted,
                plain,
                is_outdated: role == Some(Role::Older),
            }
        }))
    }

    pub async fn write(&self, plain: &[u8]) -> Result<(), Error> {
        Ok(self
            .store()?
            .store(&self.key, self.encrypt(plain)?, RECORD_TTL)
            .await?)
    }

    /// Does nothing if another replica has written since `found` was read.
    pub async fn replace(&self, found: Option<&Found>, plain: &[u8]) -> Result<(), Error> {
        let expected = found.map(|it| &it.encrypted[..]);
        self.store()?
            .compare_and_swap(&self.key, expected, self.encrypt(plain)?, RECORD_TTL)
            .await?;
        Ok(())
    }

    fn encrypt(&self, plain: &[u8]) -> Result<Bytes, Error> {
        let encrypted = (self.keys.first()).and_then(|key| key.encrypt(self.key.as_bytes(), plain));
        Ok(encrypted
            .ok_or_else(|| Kind::Storage.because("the record cannot be encrypted"))?
            .into())
    }

    /// `None` if another replica has it.
    pub async fn lease(&self) -> Result<Option<Lease<'_>>, Error> {
        let lease = Lease {
            record: self,
            holder: store::random().to_string().into(),
        };
        Ok(lease.hold_for(LEASE).await?.then_some(lease))
    }
}

pub struct Lease<'a> {
    record: &'a RecordKey,
    holder: Bytes,
}

impl Lease<'_> {
    async fn hold_for(&self, ttl: Duration) -> Result<bool, store::Error> {
        let (key, own) = (format!("{}:lease", self.record.key), &self.holder);
        let swap = self
            .record
            .store()?
            .compare_and_swap(&key, Some(own), own.clone(), ttl);
        Ok(swap.await? == Swap::Written)
    }

    /// Renews it, and ends if another replica has taken it. While the store is down, none can.
    pub async fn until_lost(&self) {
        sleep(LEASE_RENEWAL).await;
        while self.hold_for(LEASE).await != Ok(false) {
            sleep(LEASE_RENEWAL).await;
        }
    }

    /// If this fails, it runs out.
    pub async fn release(self) {
        let _ = self.hold_for(Duration::from_millis(1)).await;
    }
}

impl From<store::Error> for Error {
    fn from(cause: store::Error) -> Self {
        Kind::Storage.because(cause)
    }
}
