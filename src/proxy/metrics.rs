//! What the proxy counts apart from any pool.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use super::Failure;
use crate::telemetry::{Counters, Traffic};
use crate::tls::Handshake;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// The request was refused before it had a lane.
    None,
    Express,
    General,
}

impl Lane {
    const ALL: [Self; 3] = [Self::None, Self::Express, Self::General];

    pub fn label(self) -> &'static str {
        match self {
            Self::None => "door",
            Self::Express => "express",
            Self::General => "general",
        }
    }
}

#[derive(Debug, Default)]
pub struct Metrics {
    /// Requests that ended before they had a pool.
    pub unpooled: Traffic,
    lanes: Counters<{ Lane::ALL.len() }>,
    failures: Counters<{ Failure::ALL.len() }>,
    handshakes: Counters<{ Handshake::LABELS.len() }>,
    /// Clients that were asked to prove their address.
    pub quic_retries: Counters<1>,
    /// QUIC handshakes that have begun and not ended.
    pub(super) quic_handshakes: Gauge,
    /// Client connections from accept to close, which a drain waits for.
    pub open: Gauge,
    /// Those of them that count toward `limits.connections`: not the ones being refused.
    pub(super) admitted: Gauge,
}

#[derive(Debug, Default)]
pub struct Gauge(AtomicU32);

/// Counted until it is dropped.
pub struct GaugeGuard {
    gauge: &'static Gauge,
    pub number: u32,
}

impl Gauge {
    pub fn enter(&'static self) -> GaugeGuard {
        GaugeGuard {
            gauge: self,
            number: self.0.fetch_add(1, SeqCst) + 1,
        }
    }

    pub fn get(&self) -> u32 {
        self.0.load(SeqCst)
    }
}

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        self.gauge.0.fetch_sub(1, SeqCst);
    }
}

impl Metrics {
    /// With no lane, it is a connection that failed before any request.
    pub(super) fn count(&self, lane: Option<Lane>, failure: Option<Failure>) {
        if let Some(lane) = lane {
            self.lanes.add(lane as usize, 1);
        }
        if let Some(failure) = failure {
            self.failures.add(failure as usize, 1);
        }
    }

    pub(super) fn count_handshake(&self, kind: Handshake) {
        self.handshakes.add(kind as usize, 1);
    }

    pub fn by_handshake(&self) -> impl Iterator<Item = (&'static str, u64)> {
        Handshake::LABELS.into_iter().zip(self.handshakes.totals())
    }

    pub fn by_lane(&self) -> impl Iterator<Item = (&'static str, u64)> {
        Lane::ALL
            .map(Lane::label)
            .into_iter()
            .zip(self.lanes.totals())
    }

    pub fn by_failure(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let labels = Failure::ALL.iter().map(|failure| failure.label());
        labels.zip(self.failures.totals())
    }
}
