//! Certificates by ACME (RFC 8555).
//!
//! Each name has a record, which holds its certificate and all that decides when the next is
//! ordered. Every replica keeps the record in memory and on its disk, and they share it through the
//! store. Whoever holds the name's lock writes each step there before taking it, so that another
//! process can finish the order, and none begins afresh after a crash.

mod account;
mod authority;
mod disk;
mod dns;
mod error;
mod http;
mod name;
mod order;
mod record;
mod renewal_info;
mod shared;
mod slot;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use self::authority::Authority;
pub use self::error::Error;
use self::name::Name;
pub use self::name::Reading;
use crate::config::{Challenge, Config, Issuer};
use crate::store::Shared;
use crate::telemetry::Counters;
use crate::tls::Issued;

/// An HTTP-01 token follows this.
pub const CHALLENGE_PATH: &[u8] = b"/.well-known/acme-challenge/";

const ORDERS_AT_ONCE: usize = 16;
/// Names that have failed before wait in a queue of their own, so that they hold up no other.
const RETRIES_AT_ONCE: usize = 4;
const LOADS_AT_ONCE: usize = 32;
/// Each record is compared with the store this often, or less often when there are many.
const SYNC_PERIOD: Duration = Duration::from_secs(2);
const SYNC_PERIOD_FOR_EACH_NAME: Duration = Duration::from_millis(20);

/// What of a configuration's `acme` can fail, done before that is put into service.
#[derive(Default)]
pub struct Prepared(HashMap<Arc<Issuer>, http::Connector>);

impl Prepared {
    /// Blocks.
    pub fn new(config: &Config) -> io::Result<Self> {
        let mut clients = HashMap::new();
        for issuer in config.acme().map(|acme| &acme.issuer) {
            if !clients.contains_key(issuer) {
                disk::prepare_directory(&authority::directory_of(issuer))?;
                clients.insert(
                    Arc::clone(issuer),
                    http::Connector::new(issuer, &config.dns_servers)?,
                );
            }
        }
        Ok(Self(clients))
    }
}

/// Obtains and renews the certificates of the configured names, and of no others.
pub struct Manager {
    common: Arc<Common>,
    names: ArcSwap<HashMap<String, Arc<Name>>>,
    /// One for each name and each authority in service, by its address in memory.
    tasks: Mutex<HashMap<usize, AbortOnDropHandle<()>>>,
}

/// What all names share.
struct Common {
    store: Arc<Shared>,
    orders: Semaphore,
    retries: Semaphore,
    /// Orders that were issued, and orders that failed.
    results: Counters<2>,
    sync_period: Mutex<Duration>,
}

impl Manager {
    pub fn new(store: Arc<Shared>) -> Self {
        let common = Common {
            store,
            orders: Semaphore::new(ORDERS_AT_ONCE),
            retries: Semaphore::new(RETRIES_AT_ONCE),
            results: Counters::default(),
            sync_period: Mutex::new(SYNC_PERIOD),
        };
        Self {
            common: common.into(),
            names: ArcSwap::default(),
            tasks: Mutex::default(),
        }
    }

    /// Puts the certificates that are on disk or in the store into `issued`. It orders none.
    pub async fn configure(&self, config: &Config, mut prepared: Prepared, issued: &Arc<Issued>) {
        let (old, mut names, mut added) = (self.names.load_full(), HashMap::new(), Vec::new());
        let mut authorities: HashMap<_, _> = (old.values())
            .filter(|name| name.authority.goes_on_under(config))
            .map(|name| {
                (
                    Arc::clone(&name.authority.issuer),
                    Arc::clone(&name.authority),
                )
            })
            .collect();
        for acme in config.acme() {
            if let Some((issuer, connector)) = prepared.0.remove_entry(&acme.issuer) {
                let new = || {
                    Arc::new(Authority::new(
                        &acme.issuer,
                        connector,
                        config,
                        &self.common,
                    ))
                };
                authorities.entry(issuer).or_insert_with(new);
            }
            let Some(authority) = authorities.get(&acme.issuer) else {
                continue;
            };
            for host in &acme.names {
                names.entry(host.clone()).or_insert_with(|| {
                    let kept = old
                        .get(host)
                        .filter(|it| Arc::ptr_eq(&it.authority, authority));
                    kept.cloned().unwrap_or_else(|| {
                        let name = Arc::new(Name::new(host, authority, issued));
                        added.push(Arc::clone(&name));
                        name
                    })
                });
            }
        }
        let load = |name: Arc<Name>| async move { name.load().await };
        stream::iter(added)
            .for_each_concurrent(LOADS_AT_ONCE, load)
            .await;
        *self.common.sync_period.lock() =
            SYNC_PERIOD.max(SYNC_PERIOD_FOR_EACH_NAME * names.len() as u32);
        issued.0.write().retain(|host, _| names.contains_key(host));
        self.names.store(names.into());
    }

    /// Call after [`Self::configure`], once the listeners can answer challenges.
    pub fn start(&self) {
        let mut tasks = self.tasks.lock();
        let mut earlier = std::mem::take(&mut *tasks);
        for name in self.names.load().values() {
            let [own, authority] = [
                Arc::as_ptr(name).addr(),
                Arc::as_ptr(&name.authority).addr(),
            ];
            let task = earlier.remove(&own);
            tasks.insert(
                own,
                task.unwrap_or_else(|| spawn(Arc::clone(name).maintain())),
            );
            tasks.entry(authority).or_insert_with(|| {
                let new = || spawn(Arc::clone(&name.authority).share_account());
                earlier.remove(&authority).unwrap_or_else(new)
            });
        }
    }

    /// Leaves the orders that are under way to another process. Challenges are still answered.
    pub fn stop(&self) {
        self.tasks.lock().clear();
    }

    /// The answer to an HTTP-01 challenge, if any replica has it pending.
    pub async fn answer_http(&self, host: &[u8], token: &[u8]) -> Option<String> {
        let answer = self
            .answer(str::from_utf8(host).ok()?, Challenge::Http)
            .await?;
        (answer.split_once('.')?.0.as_bytes() == token).then_some(answer)
    }

    /// The key authorization of this name's pending challenge, if that is of this kind.
    pub async fn answer(&self, host: &str, kind: Challenge) -> Option<String> {
        let name = Arc::clone(self.names.load().get(host)?);
        name.answer(kind).await
    }

    pub fn read(&self) -> Vec<Reading> {
        self.names.load().values().map(|name| name.read()).collect()
    }

    pub fn orders_by_result(&self) -> impl Iterator<Item = (&'static str, u64)> {
        ["issued", "failed"]
            .into_iter()
            .zip(self.common.results.totals())
    }
}

fn spawn(task: impl Future<Output = ()> + Send + 'static) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(task))
}
