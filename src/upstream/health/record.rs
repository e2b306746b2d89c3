//! The outcomes of one target's probes so far.

use std::ops::Range;
use std::time::Duration;

use serde::Serialize;
use tokio::time::Instant;

use crate::config::Health;
use crate::telemetry::ratio;

/// Passes in a row after which a verdict is trusted for longer than one interval.
const STABLE_AFTER: u32 = 10;

#[derive(Default)]
pub struct Record {
    /// This replica's own probes, and how long they took.
    checks: u64,
    errors: u64,
    micros: u64,
    /// Passes in a row since the target was last doubted.
    pub clean_passes: u32,
    /// How many probes in a row have ended as the latest did.
    streak: u32,
    streak_began: Option<Instant>,
    pub latest: Option<Instant>,
    latest_error: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct HealthReading {
    pub up: bool,
    pub checks: u64,
    pub errors: u64,
    pub mean_latency_ms: f64,
    pub age_ms: Option<u64>,
    /// Why the latest probe failed, if it did.
    pub error: Option<String>,
}

impl Record {
    pub fn count_own_probe(&mut self, took: Duration, failed: bool) {
        self.checks += 1;
        self.errors += u64::from(failed);
        self.micros += took.as_micros() as u64;
    }

    /// Adds the outcome of a probe, made here or by another replica.
    pub fn add(&mut self, at: Instant, error: Option<String>) {
        self.streak = match self.latest.replace(at) {
            // The first probe decides alone.
            None => u32::MAX,
            Some(_) if error.is_some() != self.latest_error.is_some() => 1,
            Some(_) => self.streak.saturating_add(1),
        };
        if self.streak_began.is_none() || self.streak == 1 {
            self.streak_began = Some(at);
        }
        self.clean_passes = match error {
            None => self.clean_passes.saturating_add(1),
            Some(_) => 0,
        };
        self.latest_error = error;
    }

    /// Whether the latest probes passed, if they are enough for `rise` or `fall`.
    pub fn conclusion(&self, check: &Health) -> Option<bool> {
        let passed = self.latest_error.is_none();
        let needed = if passed { check.rise } else { check.fall };
        (self.streak >= needed.get()).then_some(passed)
    }

    /// From the first to the last of the latest probes, if those all passed, or all failed.
    pub fn streak_of(&self, passes: bool) -> Option<Range<Instant>> {
        let span = self.streak_began?..self.latest?;
        (self.latest_error.is_none() == passes).then_some(span)
    }

    /// The time of the latest probe, if the target is stable.
    pub fn stable_at(&self) -> Option<Instant> {
        self.latest.filter(|_| self.clean_passes >= STABLE_AFTER)
    }

    pub fn read(&self, up: bool) -> HealthReading {
        HealthReading {
            up,
            checks: self.checks,
            errors: self.errors,
            mean_latency_ms: ratio(self.micros, self.checks) / 1e3,
            age_ms: self.latest.map(|at| at.elapsed().as_millis() as u64),
            error: self.latest_error.clone(),
        }
    }
}
