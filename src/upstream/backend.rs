//! What is known about one backend of one pool. A reload keeps it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use crossbeam_utils::atomic::AtomicCell;
use serde::Serialize;

use super::client::ConnectionPool;
use super::latency::PeakEwma;
use super::moment::Moment;
use super::orders::Order;
use super::queue::Queue;
use crate::telemetry::{CacheMeter, Counters, ratio};
use crate::worker::PerWorker;

const ENDED: usize = 0;
const STARTED: usize = 1;
const FAILED: usize = 2;
const ANSWERED: usize = 3;
const MICROS: usize = 4;

#[derive(Debug)]
pub struct Backend {
    pub order: AtomicCell<Order>,
    pub ejected: AtomicBool,
    /// When it last came into service, other than by passing a probe.
    pub restored: Moment,
    pub connections: ConnectionPool,
    /// Requests in flight over all workers; counted only where a pool's settings need it.
    pub load: CachePadded<AtomicU32>,
    pub latency: PerWorker<PeakEwma>,
    /// Requests that must have this backend and no other.
    pub queue: Queue,
    failures_in_a_row: AtomicU32,
    counters: Counters<5>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct BackendReading {
    pub requests: u64,
    pub failures: u64,
    pub in_flight: u64,
    pub idle_connections: usize,
    /// Until the response head.
    pub mean_latency_ms: f64,
}

impl Backend {
    pub fn new(connection_meter: Arc<CacheMeter>) -> Self {
        Self {
            order: AtomicCell::default(),
            ejected: AtomicBool::new(false),
            restored: Moment::default(),
            connections: ConnectionPool::new(connection_meter),
            load: CachePadded::default(),
            latency: PerWorker::default(),
            queue: Queue::default(),
            failures_in_a_row: AtomicU32::new(0),
            counters: Counters::default(),
        }
    }

    pub fn started(&self) {
        self.counters.add(STARTED, 1);
    }

    pub fn ended(&self) {
        self.counters.add(ENDED, 1);
    }

    pub fn answered(&self, after: Duration) {
        self.counters.add(ANSWERED, 1);
        self.counters.add(MICROS, after.as_micros() as u64);
    }

    pub fn forgive(&self) {
        // Reading first keeps the line shared while all goes well.
        if self.failures_in_a_row.load(Relaxed) != 0 {
            self.failures_in_a_row.store(0, Relaxed);
        }
    }

    /// Returns how many have now failed in a row.
    pub fn failed(&self) -> u32 {
        self.counters.add(FAILED, 1);
        self.failures_in_a_row
            .fetch_add(1, SeqCst)
            .saturating_add(1)
    }

    pub fn in_flight_on_this_worker(&self) -> u64 {
        let counters = &self.counters;
        counters
            .local(STARTED)
            .saturating_sub(counters.local(ENDED))
    }

    pub fn read(&self) -> BackendReading {
        let [ended, requests, failures, answered, micros] = self.counters.totals();
        BackendReading {
            requests,
            failures,
            in_flight: requests.saturating_sub(ended),
            idle_connections: self.connections.count(),
            mean_latency_ms: ratio(micros, answered) / 1e3,
        }
    }
}
