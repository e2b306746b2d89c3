//! What `status` reads of `/stats`. The balancer may be of another version, so fields that are
//! unknown are ignored, and few are required.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::certificates::Certificates;

#[derive(Deserialize)]
pub struct Stats {
    pub version: String,
    pub pools: BTreeMap<String, Pool>,
    #[serde(default)]
    pub uptime_seconds: u64,
    #[serde(default)]
    pub connections: u64,
    #[serde(default)]
    pub totals: Totals,
    #[serde(default)]
    pub failures: BTreeMap<String, u64>,
    #[serde(default)]
    pub caches: BTreeMap<String, Cache>,
    #[serde(default)]
    pub certificates: Certificates,
    pub store: Option<Store>,
    pub memory: Option<Memory>,
    pub tracing: Option<Tracing>,
    #[serde(default)]
    pub reloads: Reloads,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Totals {
    pub requests: u64,
    pub errors: u64,
    pub mean_latency_ms: f64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Pool {
    #[serde(flatten)]
    pub totals: Totals,
    pub retries: u64,
    pub queued: u64,
    pub discovery: Option<Discovery>,
    pub tcp: Option<Tcp>,
    pub backends: Vec<Backend>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Discovery {
    pub source: String,
    pub target: String,
    pub error: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Tcp {
    pub connections: u64,
    pub failures: u64,
    pub bytes_received: u64,
    pub bytes_sent: u64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Tracing {
    pub exported: u64,
    pub dropped: u64,
    pub error: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Backend {
    pub name: String,
    pub address: String,
    pub state: String,
    pub weight: u64,
    pub backup: bool,
    pub requests: u64,
    pub failures: u64,
    pub in_flight: u64,
    pub mean_latency_ms: f64,
    pub responses: BTreeMap<String, u64>,
    pub recent: Recent,
    pub ejection: Option<Ejection>,
    pub reason: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Recent {
    pub warning: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Ejection {
    pub reason: String,
}

impl Backend {
    /// What live requests have shown to be wrong with it, such as `failing`.
    pub fn warning(&self) -> Option<String> {
        let ejected = self
            .ejection
            .as_ref()
            .map(|it| format!("ejected ({})", it.reason));
        ejected.or(self.recent.warning.clone())
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Cache {
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    pub size: u64,
    pub hit_rate: f64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Store {
    pub kind: String,
    pub up: bool,
    pub last_error: Option<String>,
    pub pins: u64,
    pub followed_pins: u64,
    pub caught_up: bool,
    pub hashing: bool,
    pub queued_writes: u64,
    pub role: String,
    pub leader: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Memory {
    pub limit_bytes: u64,
    pub used_bytes: u64,
    pub refused: BTreeMap<String, u64>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Reloads {
    pub succeeded: u64,
    pub failed: u64,
    pub error: Option<String>,
}

impl Pool {
    pub fn up(&self) -> usize {
        let backends = self.backends.iter();
        backends.filter(|backend| backend.state == "up").count()
    }
}

impl Stats {
    /// What keeps the balancer from serving as its file says. One backend of several does not.
    pub fn problems(&self, is_ready: bool) -> Vec<String> {
        let mut problems = Vec::new();
        if !is_ready {
            problems.push("the balancer is not ready: it is starting or stopping".into());
        }
        for (name, _) in self.pools.iter().filter(|(_, pool)| pool.up() == 0) {
            problems.push(format!("pool {name} has no backend that is up"));
        }
        for (name, pool) in &self.pools {
            let cause = pool.discovery.as_ref().and_then(|it| it.error.as_ref());
            problems.extend(cause.map(|it| format!("discovery of pool {name} is failing: {it}")));
        }
        if let Some(store) = self.store.as_ref().filter(|store| !store.up) {
            let cause = store.last_error.as_deref().unwrap_or("no cause is known");
            problems.push(format!("the store is down: {cause}"));
        }
        if let Some(error) = &self.reloads.error {
            let cause = error.lines().next().unwrap_or_default();
            problems.push(format!("the last reload failed: {cause}"));
        }
        problems.extend(self.certificates.problems());
        problems
    }
}
