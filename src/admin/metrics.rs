//! The page behind `GET /metrics`. No label takes a value that a client chooses.

use super::Admin;
use super::caches::Cache;
use super::certificates::{self, Report};
use crate::http_cache::TierReading;
use crate::memory;
use crate::store::Status;
use crate::telemetry::trace::ExporterReading;
use crate::telemetry::{CacheReading, Exposition, TrafficReading};
use crate::upstream::{Member, Pool, Standing};
use crate::wire::quic;

pub fn page(admin: &Admin) -> prometheus::Result<String> {
    let (snapshot, mut page) = (admin.proxy.current.get(), Exposition::default());
    process(&mut page, admin);
    budget(&mut page, &memory::read());
    handshakes(&mut page, admin);
    for each in certificates::reports(&snapshot.config, &admin.proxy.acme) {
        certificate(&mut page, &each);
    }
    store(&mut page, &admin.pins.store.status());
    traffic(&mut page, "", &admin.proxy.metrics.unpooled.read());
    for (index, each) in snapshot.pools.iter().enumerate() {
        pool(&mut page, each);
        if snapshot.config.has_tcp_pool(index) {
            tcp(&mut page, each);
        }
    }
    if snapshot.config.tracing.is_some() {
        spans(&mut page, &admin.proxy.spans.read());
    }
    for (name, traffic) in &snapshot.traffic {
        route(&mut page, name, &traffic.read());
    }
    for each in Cache::ALL {
        cache(&mut page, each.name(admin), &each.read(admin, &snapshot));
    }
    for (name, reading) in admin.proxy.cache.read_tiers() {
        tier(&mut page, name, &reading);
    }
    page.finish()
}

#[rustfmt::skip]
fn process(page: &mut Exposition, admin: &Admin) {
    let (metrics, reloads) = (&admin.proxy.metrics, admin.reloads.lock().clone());
    page.gauge(("cirque_build_info", "The running version."), &[("version", env!("CARGO_PKG_VERSION"))], 1.0);
    page.gauge(("cirque_connections", "Open client connections."), &[], metrics.open.get().into());
    page.counter(("cirque_access_log_dropped_total", "Lines that the log's output did not take."), &[], admin.proxy.access_log.spool.dropped());
    page.gauge(("cirque_response_cache_bytes", "Memory that counts toward caches.response.size."), &[], admin.proxy.cache.bytes() as f64);
    for (reason, count) in admin.proxy.cache.refusals.by_reason() {
        page.counter(("cirque_response_cache_not_stored_total", "Responses that the cache did not keep, by reason."), &[("reason", reason)], count);
    }
    for (lane, count) in metrics.by_lane() {
        page.counter(("cirque_lane_requests_total", "Requests by lane."), &[("lane", lane)], count);
    }
    for (reason, count) in metrics.by_failure() {
        page.counter(("cirque_failures_total", "Requests that failed, by reason."), &[("reason", reason)], count);
    }
    for (result, count) in admin.proxy.mirrors.by_result() {
        page.counter(("cirque_mirrored_requests_total", "Copies of requests, by what became of them."), &[("result", result)], count);
    }
    for (result, count) in admin.proxy.hints.by_result() {
        page.counter(("cirque_session_hints_total", "Hints of requests whose pins were not at hand, by what came of them."), &[("result", result)], count);
    }
    for (result, count) in [("success", reloads.succeeded), ("failure", reloads.failed)] {
        page.counter(("cirque_reloads_total", "Reloads by result."), &[("result", result)], count);
    }
}

#[rustfmt::skip]
fn tier(page: &mut Exposition, name: &str, tier: &TierReading) {
    let labels = [("tier", name)];
    page.gauge(("cirque_response_tier_up", "Whether a tier of the response cache is serving."), &labels, f64::from(matches!(tier.state, "up" | "loading")));
    page.counter(("cirque_response_tier_hits_total", "Responses that were found in this tier."), &labels, tier.hits);
    page.gauge(("cirque_response_tier_objects", "Entries in this tier."), &labels, tier.objects as f64);
    page.gauge(("cirque_response_tier_bytes", "What this tier's entries take."), &labels, tier.bytes as f64);
    page.gauge(("cirque_response_tier_limit_bytes", "What they may take."), &labels, tier.limit_bytes as f64);
    page.counter(("cirque_response_tier_errors_total", "Calls to this tier that failed, and damaged entries."), &labels, tier.errors);
}

#[rustfmt::skip]
fn budget(page: &mut Exposition, memory: &memory::Reading) {
    page.gauge(("cirque_memory_limit_bytes", "The budget for buffers and encoders."), &[], memory.limit_bytes as f64);
    page.gauge(("cirque_memory_used_bytes", "Memory that counts toward limits.memory."), &[], memory.used_bytes as f64);
    page.gauge(("cirque_memory_encoder_limit_bytes", "The part of the budget that encoders may take."), &[], memory.encoder_limit_bytes as f64);
    page.gauge(("cirque_memory_encoder_bytes", "The part of the budget that encoders have."), &[], memory.encoder_bytes as f64);
    for (&what, &count) in &memory.refused {
        page.counter(("cirque_memory_refused_total", "What was refused or delayed for lack of memory."), &[("what", what)], count);
    }
}

#[rustfmt::skip]
fn traffic(page: &mut Exposition, pool: &str, traffic: &TrafficReading) {
    let labels = [("pool", pool)];
    for (class, count) in traffic.by_class() {
        page.counter(("cirque_requests_total", "Requests by status class."), &[labels[0], ("status", class)], count);
    }
    page.counter(("cirque_response_bytes_total", "Body bytes sent to clients."), &labels, traffic.body_bytes());
    page.latency(("cirque_request_duration_seconds", "From a request's head to its response's end."), &labels, traffic);
}

#[rustfmt::skip]
fn route(page: &mut Exposition, name: &str, traffic: &TrafficReading) {
    let labels = [("route", name)];
    for (class, count) in traffic.by_class() {
        page.counter(("cirque_route_requests_total", "Requests of a named route, by status class."), &[labels[0], ("status", class)], count);
    }
    page.counter(("cirque_route_response_bytes_total", "Body bytes that a named route sent to clients."), &labels, traffic.body_bytes());
    page.latency(("cirque_route_request_duration_seconds", "From a request's head to its response's end."), &labels, traffic);
}

#[rustfmt::skip]
fn pool(page: &mut Exposition, pool: &Pool) {
    let labels = [("pool", pool.name())];
    traffic(page, pool.name(), &pool.traffic().read());
    page.counter(("cirque_retries_total", "Attempts after a request's first."), &labels, pool.retries());
    page.gauge(("cirque_queued_requests", "Requests waiting for room on a backend."), &labels, pool.queued() as f64);
    for (result, count) in pool.unknown_by_result().into_iter().flatten() {
        page.counter(("cirque_session_unknown_backend_total", "Requests whose session named a backend that this replica had never had, by result."), &[labels[0], ("result", result)], count);
    }
    if let Some(source) = pool.read_source() {
        let labels = [labels[0], ("source", source.source)];
        page.gauge(("cirque_discovery_up", "1 while the source's latest answer is good."), &labels, source.up.into());
        page.gauge(("cirque_discovery_backends", "Backends in its last good answer."), &labels, source.backends as f64);
        page.counter(("cirque_discovery_updates_total", "Answers that changed the pool."), &labels, source.updates);
        page.counter(("cirque_discovery_errors_total", "Questions that failed, and answers that could not be used."), &labels, source.errors);
    }
    for member in &pool.members {
        backend(page, &[labels[0], ("backend", member.name())], member);
    }
}

#[rustfmt::skip]
fn tcp(page: &mut Exposition, pool: &Pool) {
    let (labels, traffic) = ([("pool", pool.name())], pool.tcp_traffic().read());
    page.counter(("cirque_tcp_connections_total", "TCP connections that were given to the pool."), &labels, traffic.connections);
    page.counter(("cirque_tcp_failures_total", "Those of them that failed."), &labels, traffic.failures);
    for (direction, bytes) in [("received", traffic.bytes_received), ("sent", traffic.bytes_sent)] {
        page.counter(("cirque_tcp_bytes_total", "Bytes from and to TCP clients."), &[labels[0], ("direction", direction)], bytes);
    }
}

#[rustfmt::skip]
fn spans(page: &mut Exposition, spans: &ExporterReading) {
    for (result, count) in [("exported", spans.exported), ("dropped", spans.dropped)] {
        page.counter(("cirque_spans_total", "Spans, by whether the collector has taken them."), &[("result", result)], count);
    }
}

#[rustfmt::skip]
fn backend(page: &mut Exposition, labels: &[(&str, &str)], member: &Member) {
    let (traffic, health) = (member.read(), member.read_health());
    let in_service = member.standing() == Standing::Up;
    page.gauge(("cirque_backend_up", "1 while the backend passes its probes."), labels, health.up.into());
    page.gauge(("cirque_backend_in_service", "1 while it is up, and not drained, disabled or ejected."), labels, in_service.into());
    page.gauge(("cirque_backend_in_flight", "Attempts under way."), labels, traffic.in_flight as f64);
    page.counter(("cirque_backend_requests_total", "Attempts begun."), labels, traffic.requests);
    page.counter(("cirque_backend_failures_total", "Attempts that failed by the backend's fault."), labels, traffic.failures);
    for (class, count) in traffic.responses.by_class() {
        page.counter(("cirque_backend_responses_total", "Responses by status class, retried or not."), &[labels, &[("status", class)]].concat(), count);
    }
    page.latency(("cirque_backend_response_seconds", "From an attempt's start to its response's head."), labels, &traffic.responses);
    page.gauge(("cirque_backend_ejected", "1 while it is ejected."), labels, member.ejection().is_some().into());
    for (reason, count) in member.ejections() {
        page.counter(("cirque_backend_ejections_total", "Ejections by reason."), &[labels, &[("reason", reason)]].concat(), count);
    }
    page.counter(("cirque_backend_probes_total", "Probes made."), labels, health.checks);
    page.counter(("cirque_backend_probe_failures_total", "Probes that failed."), labels, health.errors);
}

#[rustfmt::skip]
fn cache(page: &mut Exposition, name: &str, reading: &CacheReading) {
    let labels = [("cache", name)];
    page.counter(("cache_hit_total", "Lookups that the cache answered."), &labels, reading.hits);
    page.counter(("cache_miss_total", "Lookups that it did not."), &labels, reading.misses);
    page.counter(("cache_eviction_total", "Entries dropped, for any reason."), &labels, reading.evictions);
    page.gauge(("cache_size", "Entries held."), &labels, reading.size as f64);
    page.gauge(("cache_hit_rate", "Hits over lookups, since the start."), &labels, reading.hit_rate);
}

#[rustfmt::skip]
fn store(page: &mut Exposition, status: &Status) {
    page.gauge(("cirque_store_up", "1 while the store takes reads and writes."), &[], status.up.into());
    page.gauge(("cirque_store_pins", "Pins in the in-process store, or that this replica keeps alive."), &[], status.pins as f64);
    page.gauge(("cirque_store_shards_down", "Primaries that take no writes."), &[], status.shards_down as f64);
    page.gauge(("cirque_store_followed_pins", "Pins and endings that this replica knows, whoever wrote them."), &[], status.followed_pins as f64);
    page.gauge(("cirque_store_caught_up", "1 while this replica knows every pin that the store has, or had when it went down."), &[], status.caught_up.into());
    page.gauge(("cirque_store_hashing", "1 while new assign keys are placed by rendezvous hashing."), &[], status.hashing.into());
    page.gauge(("cirque_store_queued_writes", "Writes waiting for the store to return."), &[], status.queued_writes as f64);
    page.counter(("cirque_store_evicted_pins_total", "Live pins dropped for room."), &[], status.evicted_pins);
    page.counter(("cirque_store_dropped_writes_total", "Queued writes dropped for room."), &[], status.dropped_writes);
    page.counter(("cirque_store_operations_total", "Operations sent to Redis."), &[], status.remote_operations);
    page.counter(("cirque_store_errors_total", "Operations on Redis that failed."), &[], status.remote_errors);
}

#[rustfmt::skip]
fn handshakes(page: &mut Exposition, admin: &Admin) {
    for (kind, count) in admin.proxy.metrics.by_handshake() {
        page.counter(("cirque_tls_handshakes_total", "Handshakes that clients completed, by kind."), &[("kind", kind)], count);
    }
    for (result, count) in admin.proxy.acme.orders_by_result() {
        page.counter(("cirque_acme_orders_total", "This replica's attempts at a certificate, by result."), &[("result", result)], count);
    }
    page.counter(("cirque_quic_retries_total", "QUIC clients that were asked to prove their address."), &[], admin.proxy.metrics.quic_retries.totals()[0]);
    page.counter(("cirque_quic_relayed_packets_total", "Packets passed on to the process before an upgrade."), &[], quic::relayed_packets());
}

#[rustfmt::skip]
fn certificate(page: &mut Exposition, report: &Report) {
    let (name, expiry) = (("name", &*report.name), report.expires_at.map(|it| it as f64));
    page.gauge(("cirque_certificate_state", "1 for the state that a certificate is in."), &[name, ("source", report.source), ("state", report.state)], 1.0);
    if report.source == "file" {
        return page.gauge(("cirque_certificate_expiry_timestamp_seconds", "When a listener's certificate expires."), &[("file", &report.name)], expiry.unwrap_or(0.0));
    }
    page.gauge(("cirque_acme_failures", "Attempts at a name's certificate that have failed in a row."), &[name], report.failures.into());
    if let Some(expiry) = expiry {
        page.gauge(("cirque_acme_certificate_expiry_timestamp_seconds", "When a certificate from ACME expires."), &[name], expiry);
    }
    if let Some(error) = &report.error {
        page.gauge(("cirque_acme_last_error", "1 for the kind of error that a name has."), &[name, ("kind", error.kind.label())], 1.0);
    }
}
