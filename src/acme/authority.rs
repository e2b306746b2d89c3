//! One `acme` in service: where its records are kept, and how its server is reached.

use std::hash::{Hash, Hasher};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::Mutex;
use tokio::time::sleep;
use xxhash_rust::xxh3::Xxh3;

use super::Common;
use super::account::Credentials;
use super::disk::RecordFile;
use super::http::Connector;
use super::shared::RecordKey;
use super::slot::{Slot, Stored};
use crate::config::{Config, Issuer, Secrets};
use crate::digest::digest;
use crate::keyring::{self, Key, Purpose};

/// A file's name holds 255 bytes, and has an extension.
const MAX_STEM: usize = 200;

pub struct Authority {
    pub issuer: Arc<Issuer>,
    /// Tells these settings from others. It may differ in another build, which costs one attempt.
    pub digest: u64,
    pub connector: Arc<Connector>,
    pub account: Slot<Credentials>,
    /// Held while the account is looked for or made.
    pub registering: Mutex<()>,
    pub common: Arc<Common>,
    keys: Arc<[Key]>,
    secrets: Secrets,
    dns_servers: Vec<SocketAddr>,
}

impl Authority {
    pub fn new(
        issuer: &Arc<Issuer>,
        connector: Connector,
        config: &Config,
        common: &Arc<Common>,
    ) -> Self {
        let (keys, mut hasher) = (
            keyring::derive(&config.secrets, Purpose::Acme).into(),
            Xxh3::new(),
        );
        issuer.hash(&mut hasher);
        // No host name has an underscore.
        let bound = issuer
            .external_account
            .as_ref()
            .map(|it| format!("-{}", short_digest(&it.id)));
        let account = format!("_account{}", bound.unwrap_or_default());
        Self {
            issuer: Arc::clone(issuer),
            digest: hasher.finish(),
            connector: connector.into(),
            account: slot(issuer, common, &keys, &account),
            registering: Mutex::default(),
            common: Arc::clone(common),
            keys,
            secrets: config.secrets.clone(),
            dns_servers: config.dns_servers.clone(),
        }
    }

    pub fn goes_on_under(&self, config: &Config) -> bool {
        (&self.secrets, &self.dns_servers) == (&config.secrets, &config.dns_servers)
    }

    pub fn slot<T: Stored>(&self, host: &str) -> Slot<T> {
        slot(&self.issuer, &self.common, &self.keys, host)
    }

    /// Keeps the account in the store and on this disk, whichever replica has made it.
    pub async fn share_account(self: Arc<Self>) {
        loop {
            let _ = self.account.sync().await;
            let period = *self.common.sync_period.lock();
            sleep(period).await;
        }
    }
}

fn slot<T: Stored>(issuer: &Issuer, common: &Common, keys: &Arc<[Key]>, name: &str) -> Slot<T> {
    let stem = if name.len() > MAX_STEM {
        short_digest(name)
    } else {
        name.replace('*', "_")
    };
    let key = format!("acme:v1:{}:{stem}", short_digest(&issuer.directory));
    let file = RecordFile(directory_of(issuer).join(stem + ".json"));
    Slot::new(file, RecordKey::new(&common.store, keys, key))
}

/// Each authority has its own, so that a staging certificate is never taken for a real one.
pub fn directory_of(issuer: &Issuer) -> PathBuf {
    issuer.dir.join("v1").join(short_digest(&issuer.directory))
}

fn short_digest(text: &str) -> String {
    digest([text.as_bytes()])
        .iter()
        .take(8)
        .map(|byte| format!("{byte:02x}"))
        .collect()
}
