//! Opening a store, and the caches on it.

use std::collections::HashMap;
use std::fmt;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::raw::RawCache;
use super::{Cache, Error, Health};
use crate::config::{self, SessionCache};
use crate::store::Shared;

const BETWEEN_LOOKS: Duration = Duration::from_millis(50);

/// The caches bring their own local tiers.
const NO_TIER: SessionCache = SessionCache {
    enabled: false,
    capacity: NonZeroUsize::MIN,
    ttl: Duration::ZERO,
};

/// Where the values of its caches live. Clones are cheap.
///
/// Its background work stays on the runtime that opens it. Opening fails only on unusable settings:
/// a store that cannot be reached yet is [down](Self::health), and is tried until it is up.
#[derive(Clone)]
pub struct Store(Arc<Inner>);

struct Inner {
    shared: Arc<Shared>,
    caches: Mutex<HashMap<String, Arc<RawCache>>>,
    health: watch::Sender<Health>,
    closed: CancellationToken,
}

impl Store {
    /// A store that this process has to itself.
    pub async fn in_process() -> Result<Self, Error> {
        Self::start(config::Store::from_json(&json!({}))).await
    }

    /// The Redis server at a `redis://` or `rediss://` URL.
    pub async fn redis(url: &str) -> Result<Self, Error> {
        Self::start(config::Store::from_json(&json!({ "url": url }))).await
    }

    /// A quorum of the program's own `nodes`, each a `host:port`, of which this one is `name`. All
    /// have the same list and `token`, and each its own `dir`. It needs the Cargo feature `peers`.
    ///
    /// ```no_run
    /// # async fn run(token: &str) -> Result<(), cirque::cache::Error> {
    /// let nodes = ["app-0:7000", "app-1:7000", "app-2:7000"];
    /// let store = cirque::cache::Store::peers(&nodes, nodes[0], token, "state").await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn peers(
        nodes: &[&str],
        name: &str,
        token: &str,
        dir: impl AsRef<Path>,
    ) -> Result<Self, Error> {
        let dir = dir.as_ref().to_str();
        let dir = dir.ok_or_else(|| Error::Settings("`dir` is not UTF-8".into()))?;
        let peers = json!({ "nodes": nodes, "name": name, "token": token, "dir": dir });
        Self::start(config::Store::from_json(&json!({ "peers": peers }))).await
    }

    /// Any store, from what would be under `store:` in the balancer's file: for Sentinel, Cluster,
    /// TLS, `prefix`, `timeout` and `ack`. `${NAME}` reads the environment. `capacity` is the
    /// most entries that peers hold, of all caches together. `on_outage` has no effect here.
    ///
    /// ```
    /// use cirque::cache::Store;
    ///
    /// # #[tokio::main]
    /// # async fn main() {
    /// let mistake = Store::open("{url: 'redis://127.0.0.1', ack: quorom}").await;
    /// assert!(mistake.is_err_and(|error| error.to_string().contains("quorum")));
    /// # }
    /// ```
    pub async fn open(yaml: &str) -> Result<Self, Error> {
        Self::start(config::Store::parse(yaml)).await
    }

    async fn start(settings: Result<config::Store, config::Error>) -> Result<Self, Error> {
        let settings = settings.map_err(Error::of_settings)?;
        let shared = Shared::open(&settings, &NO_TIER).await;
        let shared = shared.map_err(Error::of_store)?;
        let inner = Arc::new(Inner {
            health: watch::Sender::new(Health::of(shared.status())),
            shared,
            caches: Mutex::default(),
            closed: CancellationToken::new(),
        });
        let upkeep = keep_up(Arc::downgrade(&inner));
        tokio::spawn(inner.closed.clone().run_until_cancelled_owned(upkeep));
        Ok(Self(inner))
    }

    /// The cache of this name, whose values live for `ttl` after they are written.
    ///
    /// `capacity` is the most entries that this node holds in the cache. Over Redis or peers those
    /// are copies, and one that is evicted is read again; in the process it is gone. A name is up
    /// to 64 letters, digits, `-`, `_` or `.`. To ask for it again gives the same cache, and needs
    /// the same `capacity` and `ttl`.
    pub fn cache<T>(&self, name: &str, capacity: usize, ttl: Duration) -> Result<Cache<T>, Error> {
        let mut caches = self.0.caches.lock();
        if self.0.closed.is_cancelled() {
            return Err(Error::Closed);
        }
        let raw = match caches.get(name) {
            Some(raw) if (raw.capacity, raw.ttl) == (capacity, ttl) => Arc::clone(raw),
            Some(_) => {
                let cause = format!("the cache `{name}` is open with another capacity or TTL");
                return Err(Error::Settings(cause));
            }
            None => {
                let (remote, closed) = (self.0.shared.announced_handle(), self.0.closed.clone());
                let raw = Arc::new(RawCache::new(name, capacity, ttl, remote, closed)?);
                caches.insert(name.into(), Arc::clone(&raw));
                raw
            }
        };
        Ok(Cache::new(raw, self.clone()))
    }

    /// The store's health and this node's role, now and as they change.
    ///
    /// ```
    /// use cirque::cache::{Role, Store};
    ///
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let store = Store::in_process().await?;
    /// let role = store.health().wait_for(|health| health.up).await?.role;
    /// assert_eq!(role, Role::Standalone);
    /// # Ok(())
    /// # }
    /// ```
    pub fn health(&self) -> watch::Receiver<Health> {
        self.0.health.subscribe()
    }

    /// Leaves the store in good order, which a peer should do before its process ends. From then
    /// on every call fails with [`Error::Closed`].
    pub async fn close(&self) {
        self.0.closed.cancel();
        self.0.shared.close().await;
        for raw in self.0.caches() {
            // A shared store is closed by now, and has logged any trouble in that.
            let _ = raw.store().close().await;
        }
        self.0.publish_health();
    }
}

impl Inner {
    fn caches(&self) -> Vec<Arc<RawCache>> {
        self.caches.lock().values().cloned().collect()
    }

    fn publish_health(&self) {
        self.health.send_if_modified(|last| {
            let mut now = Health::of(self.shared.status());
            now.up &= !self.closed.is_cancelled();
            std::mem::replace(last, now) != *last
        });
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let health = self.0.health.borrow();
        f.debug_tuple("Store").field(&*health).finish()
    }
}

async fn keep_up(store: Weak<Inner>) {
    while let Some(store) = store.upgrade() {
        store.publish_health();
        for raw in store.caches() {
            raw.sweep().await;
        }
        drop(store);
        tokio::time::sleep(BETWEEN_LOOKS).await;
    }
}
