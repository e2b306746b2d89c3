//! What is known about one backend of one pool. A reload keeps it.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use crossbeam_utils::atomic::AtomicCell;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::SetOnce;

use super::client::ConnectionPool;
use super::ejection;
use super::ewma::{FailureRate, PeakEwma};
use super::moment::Moment;
use super::orders::Order;
use super::queue::Queue;
use super::recent::{Recent, Totals};
use crate::telemetry::{CacheMeter, Counters, Traffic, TrafficReading, ratio};
use crate::worker::PerWorker;

const ENDED: usize = 0;
const STARTED: usize = 1;
const FAILED: usize = 2;
/// Failures, and the 5xx responses that the pool does not take for failures.
const ERRORS: usize = 3;

#[derive(Debug)]
pub struct Backend {
    pub order: AtomicCell<Order>,
    pub ejection: ejection::Record,
    /// When it last came into service, other than by passing a probe.
    pub restored: Moment,
    /// When a request last ended on it, to within a sweep, or else when this process first had it.
    pub last_used: Moment,
    /// Set when it next goes down, for the connections that are to close then.
    pub outage: Mutex<Arc<SetOnce<()>>>,
    pub connections: ConnectionPool,
    /// Requests in flight over all workers; counted only where a pool's settings need it.
    pub load: CachePadded<AtomicU32>,
    pub averages: PerWorker<Averages>,
    pub(super) recent: Mutex<Recent>,
    /// Requests that must have this backend and no other.
    pub queue: Queue,
    counters: Counters<4>,
    responses: Traffic,
}

#[derive(Debug, Default)]
pub struct Averages {
    pub latency: PeakEwma,
    pub failure_rate: FailureRate,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct BackendReading {
    pub requests: u64,
    pub failures: u64,
    pub in_flight: u64,
    pub idle_connections: usize,
    /// Until the response head.
    pub mean_latency_ms: f64,
    /// Its final heads, and how long each took.
    #[serde(skip)]
    pub responses: TrafficReading,
}

impl Backend {
    pub fn new(connection_meter: Arc<CacheMeter>) -> Self {
        Self {
            order: AtomicCell::default(),
            ejection: ejection::Record::default(),
            restored: Moment::default(),
            last_used: Moment::now(),
            outage: Mutex::default(),
            connections: ConnectionPool::new(connection_meter),
            load: CachePadded::default(),
            averages: PerWorker::default(),
            recent: Mutex::default(),
            queue: Queue::default(),
            counters: Counters::default(),
            responses: Traffic::default(),
        }
    }

    pub fn started(&self) {
        self.counters.add(STARTED, 1);
    }

    pub fn ended(&self) {
        self.counters.add(ENDED, 1);
    }

    pub fn answered(&self, status: u16, after: Duration) {
        self.responses.record(status, 0, after);
    }

    pub fn erred(&self) {
        self.counters.add(ERRORS, 1);
    }

    pub fn failed(&self) {
        self.counters.add(FAILED, 1);
    }

    pub fn in_flight_on_this_worker(&self) -> u64 {
        let counters = &self.counters;
        counters
            .local(STARTED)
            .saturating_sub(counters.local(ENDED))
    }

    /// `known` are the totals as last read, which spare an idle backend most of the adding up.
    pub(super) fn totals(&self, known: Totals) -> Totals {
        let [ended, started, _, errors] = self.counters.totals();
        if ended == known.attempts && ended == started {
            return known;
        }
        let responses = self.responses.read();
        Totals {
            attempts: ended,
            errors,
            answers: responses.requests(),
            micros: responses.micros(),
        }
    }

    pub fn read(&self) -> BackendReading {
        let ([ended, requests, failures, _], responses) =
            (self.counters.totals(), self.responses.read());
        BackendReading {
            requests,
            failures,
            in_flight: requests.saturating_sub(ended),
            idle_connections: self.connections.count(),
            mean_latency_ms: ratio(responses.micros(), responses.requests()) / 1e3,
            responses,
        }
    }
}
