//! `/stats`, for a person.

use std::collections::BTreeMap;
use std::time::Duration;

use bytesize::ByteSize;

use super::stats::{Backend, Pool, Stats, Totals, Tracing};
use crate::cli::terminal::{inert, table};

/// Problems come last, where a long list of backends leaves them in sight.
pub fn text(stats: &Stats, problems: &[String]) -> String {
    let mut parts = vec![summary(stats)];
    parts.extend(stats.pools.iter().map(|(name, it)| pool(name, it)));
    parts.push(caches(stats));
    parts.extend(stats.certificates.table());
    let certificates = stats.certificates.warnings();
    let problems = problems.iter().map(|it| format!("problem: {it}"));
    let lines = String::from_iter(
        warnings(stats)
            .chain(certificates.iter().map(|it| format!("warning: {it}")))
            .chain(problems)
            .map(|it| format!("{}\n", inert(&it))),
    );
    parts.extend((!lines.is_empty()).then_some(lines));
    parts.join("\n")
}

/// The backends that pass their probes and fail requests, which nothing else would show.
fn warnings(stats: &Stats) -> impl Iterator<Item = String> {
    stats.pools.iter().flat_map(|(pool, it)| {
        it.backends.iter().filter_map(move |backend| {
            let trouble = backend.warning()?;
            Some(format!(
                "warning: backend {} of pool {pool} is {trouble}",
                backend.name
            ))
        })
    })
}

fn summary(stats: &Stats) -> String {
    let uptime = humantime::format_duration(Duration::from_secs(stats.uptime_seconds));
    let (version, connections, reloads) = (&stats.version, stats.connections, &stats.reloads);
    let mut rows = vec![
        vec!["cirque".into(), format!("{version}, up {uptime}")],
        vec![
            "traffic".into(),
            format!("{}, connections {connections}", traffic(&stats.totals)),
        ],
    ];
    if let Some(seen) = counts(&stats.failures) {
        rows.push(vec!["failures".into(), seen]);
    }
    if let Some(memory) = &stats.memory {
        let (used, limit) = (ByteSize(memory.used_bytes), ByteSize(memory.limit_bytes));
        let refused =
            counts(&memory.refused).map_or_else(String::new, |it| format!(", refused: {it}"));
        rows.push(vec!["memory".into(), format!("{used} of {limit}{refused}")]);
    }
    if let Some(store) = &stats.store {
        let (kind, pins, queued) = (&store.kind, store.pins, store.queued_writes);
        let state = if store.up { "up" } else { "down" };
        let line = format!("{kind}, {state}, pins {pins}, queued writes {queued}");
        rows.push(vec!["store".into(), line]);
        if store.followed_pins > 0 || store.hashing {
            let whole = if store.caught_up { "all" } else { "not all" };
            let hashing = if store.hashing {
                "; new keys are placed by hashing"
            } else {
                ""
            };
            let line = format!(
                "{} pins, {whole} of the fleet's{hashing}",
                store.followed_pins
            );
            rows.push(vec!["following".into(), line]);
        }
        if kind == "peers" {
            let (role, leader) = (&store.role, store.leader.as_deref().unwrap_or("unknown"));
            rows.push(vec![
                "peers".into(),
                format!("{role}, the leader is {leader}"),
            ]);
        }
    }
    if let Some(Tracing {
        exported,
        dropped,
        error,
    }) = &stats.tracing
    {
        let error = error
            .as_ref()
            .map_or_else(String::new, |it| format!("; {it}"));
        rows.push(vec![
            "spans".into(),
            format!("exported {exported}, dropped {dropped}{error}"),
        ]);
    }
    let line = format!("succeeded {}, failed {}", reloads.succeeded, reloads.failed);
    rows.push(vec!["reloads".into(), line]);
    table(&rows, 0..0)
}

/// Those that are not zero, if there are any.
fn counts(all: &BTreeMap<String, u64>) -> Option<String> {
    let seen = all.iter().filter(|(_, count)| **count > 0);
    let seen = Vec::from_iter(seen.map(|(name, count)| format!("{name} {count}")));
    (!seen.is_empty()).then(|| seen.join(", "))
}

fn traffic(totals: &Totals) -> String {
    let Totals {
        requests,
        errors,
        mean_latency_ms,
    } = totals;
    format!("requests {requests}, errors {errors}, mean {mean_latency_ms:.1} ms")
}

fn pool(name: &str, pool: &Pool) -> String {
    let (name, up, all) = (inert(name), pool.up(), pool.backends.len());
    let (traffic, retries, queued) = (traffic(&pool.totals), pool.retries, pool.queued);
    let source =
        (pool.discovery.as_ref()).map(|it| format!("discovery: {} {}", it.source, it.target));
    let tcp = pool.tcp.as_ref().map(|it| {
        let (received, sent) = (ByteSize(it.bytes_received), ByteSize(it.bytes_sent));
        format!(
            "tcp: connections {}, failures {}, received {received}, sent {sent}",
            it.connections, it.failures
        )
    });
    let heading = row("BACKEND|STATE|WEIGHT|ACTIVE|REQUESTS|FAILURES|MEAN MS|2XX|3XX|4XX|5XX|NOTE");
    let rows = [heading]
        .into_iter()
        .chain(pool.backends.iter().map(backend));
    format!("pool {name}: {up} of {all} up, {traffic}, retries {retries}, queued {queued}\n")
        + &String::from_iter(
            source
                .into_iter()
                .chain(tcp)
                .map(|line| inert(&line) + "\n"),
        )
        + &table(&rows.collect::<Vec<_>>(), 2..11)
}

fn backend(backend: &Backend) -> Vec<String> {
    let notes = [
        (backend.address != backend.name).then_some(&*backend.address),
        backend.backup.then_some("backup"),
        backend.reason.as_deref(),
    ];
    let responses = |class| {
        backend
            .responses
            .get(class)
            .map_or("-".into(), u64::to_string)
    };
    vec![
        backend.name.clone(),
        backend.state.clone(),
        backend.weight.to_string(),
        backend.in_flight.to_string(),
        backend.requests.to_string(),
        backend.failures.to_string(),
        format!("{:.1}", backend.mean_latency_ms),
        responses("2xx"),
        responses("3xx"),
        responses("4xx"),
        responses("5xx"),
        notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
    ]
}

fn caches(stats: &Stats) -> String {
    let mut rows = vec![row("CACHE|HIT RATE|HITS|MISSES|EVICTIONS|SIZE")];
    for (name, cache) in &stats.caches {
        let rate = match (cache.hits, cache.misses) {
            (0, 0) => "-".into(),
            _ => format!("{:.1}%", cache.hit_rate * 100.0),
        };
        let counts = [cache.hits, cache.misses, cache.evictions, cache.size];
        let counts = counts.iter().map(u64::to_string);
        rows.push([name.clone(), rate].into_iter().chain(counts).collect());
    }
    table(&rows, 1..6)
}

fn row(cells: &str) -> Vec<String> {
    cells.split('|').map(String::from).collect()
}
