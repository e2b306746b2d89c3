//! The admin API and its dashboard.

mod caches;
mod certificates;
mod dashboard;
mod guard;
mod json;
mod metrics;
mod pools;
mod purge;
mod reason;
mod routes;
pub mod service;
mod stats;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use crate::affinity::Pins;
use crate::http_cache::Fleet;
use crate::kv::Keyspaces;
use crate::proxy::Proxy;
use crate::telemetry::StatsCache;
use crate::upstream::Upstreams;

/// A request for a reload, with the place for its result.
pub type ReloadRequest = oneshot::Sender<Result<(), String>>;

/// The running balancer, as its operator sees it.
pub struct Admin {
    pub proxy: &'static Proxy,
    pub upstreams: Upstreams,
    pub pins: Arc<Pins>,
    pub fleet: Arc<Fleet>,
    pub keyspaces: Keyspaces,
    /// From when the listeners are served until the drain.
    pub ready: AtomicBool,
    /// From when an upgrade begins. A change made here then would not reach the new process.
    pub handing_over: AtomicBool,
    /// Until the process that this one took over from has gone.
    pub has_predecessor: AtomicBool,
    stats: StatsCache,
    reloader: mpsc::Sender<ReloadRequest>,
    reloads: Mutex<Reloads>,
    started: Instant,
}

#[derive(Clone, Debug, Default, Serialize)]
struct Reloads {
    succeeded: u64,
    failed: u64,
    /// Why the latest one failed, if it did.
    error: Option<String>,
    /// What `uptime_ms` was at the latest one.
    at_uptime_ms: Option<u64>,
}

impl Admin {
    pub fn new(
        proxy: &'static Proxy,
        upstreams: Upstreams,
        pins: Arc<Pins>,
        reloader: mpsc::Sender<ReloadRequest>,
    ) -> Self {
        Self {
            fleet: Fleet::new(&proxy.cache, Arc::clone(&pins.store)),
            proxy,
            upstreams,
            pins,
            keyspaces: Keyspaces::default(),
            ready: AtomicBool::new(false),
            handing_over: AtomicBool::new(false),
            has_predecessor: AtomicBool::new(false),
            stats: StatsCache::default(),
            reloader,
            reloads: Mutex::default(),
            started: Instant::now(),
        }
    }

    pub fn note_reload(&self, result: &Result<(), String>) {
        let mut reloads = self.reloads.lock();
        reloads.succeeded += u64::from(result.is_ok());
        reloads.failed += u64::from(result.is_err());
        reloads.error = result.clone().err();
        reloads.at_uptime_ms = Some(self.uptime_ms());
    }

    fn uptime_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    /// The body of `GET /stats`.
    pub fn stats(&self) -> Bytes {
        let snapshot = self.proxy.current.get();
        let Reloads {
            succeeded, failed, ..
        } = *self.reloads.lock();
        let version = self.upstreams.version() + succeeded + failed;
        let build = || stats::page(self, &snapshot);
        self.stats.get(snapshot.config.caches.stats, version, build)
    }

    /// Summarises in the log what each cache has evicted since the last call.
    pub fn log_evictions(&self) {
        for cache in caches::Cache::ALL {
            cache.meter(self).log_evictions();
        }
    }
}
