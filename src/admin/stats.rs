//! The page behind `GET /stats`.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::Serialize;
use tokio::time::Instant;

use super::caches::Cache;
use super::certificates::{self, Report};
use super::reason::reason;
use super::{Admin, Reloads};
use crate::config::WhenAllDown;
use crate::http_cache::TierReading;
use crate::routing::Snapshot;
use crate::telemetry::trace::ExporterReading;
use crate::telemetry::{CacheReading, TcpReading, TrafficReading, ratio};
use crate::upstream::health::HealthReading;
use crate::upstream::{
    BackendReading, Ejection, Member, Order, Pool, RecentReading, SourceReading, Standing,
};
use crate::{memory, store};

#[derive(Serialize)]
struct Stats<'a> {
    version: &'static str,
    uptime_seconds: u64,
    uptime_ms: u64,
    connections: u32,
    totals: Totals,
    latency: Vec<Bucket>,
    lanes: BTreeMap<&'static str, u64>,
    failures: BTreeMap<&'static str, u64>,
    caches: BTreeMap<&'static str, CacheReading>,
    response_cache_bytes: u64,
    response_tiers: BTreeMap<&'static str, TierReading>,
    /// By reason.
    responses_not_stored: BTreeMap<&'static str, u64>,
    memory: memory::Reading,
    store: store::Status,
    reloads: Reloads,
    pools: BTreeMap<&'a str, PoolStats<'a>>,
    /// Those that have names.
    routes: BTreeMap<&'a str, Totals>,
    mirrored: BTreeMap<&'static str, u64>,
    handshakes: BTreeMap<&'static str, u64>,
    certificates: Vec<Report>,
    tracing: Option<ExporterReading>,
}

#[derive(Serialize)]
struct Totals {
    requests: u64,
    errors: u64,
    error_rate: f64,
    mean_latency_ms: f64,
}

/// How many requests took no longer than this.
#[derive(Serialize)]
struct Bucket {
    le_ms: f64,
    requests: u64,
}

#[derive(Serialize)]
struct PoolStats<'a> {
    #[serde(flatten)]
    totals: Totals,
    retries: u64,
    queued: usize,
    affinity: Option<&'static str>,
    /// By result.
    unknown_backend: Option<BTreeMap<&'static str, u64>>,
    when_all_down: &'static str,
    discovery: Option<SourceReading>,
    tcp: Option<TcpReading>,
    backends: Vec<BackendStats<'a>>,
}

#[derive(Serialize)]
struct BackendStats<'a> {
    name: &'a str,
    address: String,
    state: Standing,
    reason: Option<String>,
    order: Order,
    weight: u32,
    backup: bool,
    #[serde(flatten)]
    traffic: BackendReading,
    /// By class of status.
    responses: BTreeMap<&'static str, u64>,
    recent: RecentReading,
    ejection: Option<EjectionStats>,
    /// By reason.
    ejections: BTreeMap<&'static str, u64>,
    health: HealthReading,
}

#[derive(Serialize)]
struct EjectionStats {
    reason: &'static str,
    remaining_ms: u64,
}

pub fn page(admin: &Admin, snapshot: &Snapshot) -> Bytes {
    let metrics = &admin.proxy.metrics;
    // The totals are the sum of the very readings shown, so the page agrees with itself.
    let mut all = metrics.unpooled.read();
    let pools = snapshot.pools.iter().enumerate().map(|(index, pool)| {
        let traffic = pool.traffic().read();
        all = all + traffic;
        (
            pool.name(),
            PoolStats::new(pool, &traffic, snapshot.config.has_tcp_pool(index)),
        )
    });
    let caches = Cache::ALL.map(|cache| (cache.name(admin), cache.read(admin, snapshot)));
    let stats = Stats {
        pools: pools.collect(),
        routes: (snapshot.traffic.iter())
            .map(|(name, it)| (&**name, Totals::new(&it.read())))
            .collect(),
        mirrored: admin.proxy.mirrors.by_result().collect(),
        handshakes: metrics.by_handshake().collect(),
        certificates: certificates::reports(&snapshot.config, &admin.proxy.acme),
        tracing: snapshot
            .config
            .tracing
            .as_ref()
            .map(|_| admin.proxy.spans.read()),
        version: env!("CARGO_PKG_VERSION"),
        uptime_seconds: admin.started.elapsed().as_secs(),
        uptime_ms: admin.uptime_ms(),
        connections: metrics.open.get(),
        totals: Totals::new(&all),
        latency: all.histogram().map(Bucket::new).collect(),
        lanes: metrics.by_lane().collect(),
        failures: metrics.by_failure().collect(),
        caches: caches.into(),
        response_cache_bytes: admin.proxy.cache.bytes(),
        response_tiers: admin.proxy.cache.read_tiers(),
        responses_not_stored: admin.proxy.cache.refusals.by_reason().collect(),
        memory: memory::read(),
        store: admin.pins.store.status(),
        reloads: admin.reloads.lock().clone(),
    };
    // Text and numbers always serialise.
    let mut page = serde_json::to_vec(&stats).unwrap_or_default();
    page.push(b'\n');
    page.into()
}

impl Totals {
    fn new(traffic: &TrafficReading) -> Self {
        let (requests, errors) = (traffic.requests(), traffic.errors());
        Self {
            requests,
            errors,
            error_rate: ratio(errors, requests),
            mean_latency_ms: ratio(traffic.micros(), requests) / 1e3,
        }
    }
}

impl Bucket {
    fn new((seconds, requests): (f64, u64)) -> Self {
        Self {
            le_ms: seconds * 1e3,
            requests,
        }
    }
}

impl<'a> PoolStats<'a> {
    fn new(pool: &'a Pool, traffic: &TrafficReading, is_tcp: bool) -> Self {
        let backend = |member| BackendStats::new(pool, member);
        let affinity = pool.settings.affinity.as_ref();
        Self {
            totals: Totals::new(traffic),
            retries: pool.retries(),
            queued: pool.queued(),
            affinity: affinity.map(|affinity| affinity.mode.name()),
            unknown_backend: pool.unknown_by_result().map(Iterator::collect),
            discovery: pool.read_source(),
            tcp: is_tcp.then(|| pool.tcp_traffic().read()),
            when_all_down: match pool.settings.when_all_down {
                WhenAllDown::Refuse => "refuse",
                WhenAllDown::Try => "try",
            },
            backends: pool.members.iter().map(backend).collect(),
        }
    }
}

impl<'a> BackendStats<'a> {
    fn new(pool: &Pool, member: &'a Member) -> Self {
        let (state, health) = (member.standing(), member.read_health());
        let (traffic, recent) = (member.read(), pool.read_recent(member));
        Self {
            name: member.name(),
            address: member.endpoint.to_string(),
            state,
            reason: reason(member, state, &health, &recent),
            order: member.order(),
            weight: member.settings.weight.get(),
            backup: member.settings.is_backup(),
            responses: traffic.responses.by_class().collect(),
            ejection: member.ejection().map(EjectionStats::new),
            ejections: member.ejections().collect(),
            traffic,
            recent,
            health,
        }
    }
}

impl EjectionStats {
    fn new(ejection: Ejection) -> Self {
        Self {
            reason: ejection.fault.label(),
            remaining_ms: (ejection.until - Instant::now()).as_millis() as u64,
        }
    }
}
