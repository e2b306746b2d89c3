//! How each backend has done in the last few seconds, and what is slow for its pool. The control
//! thread works this out from the counters, so requests pay nothing for it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::Serialize;
use tokio::time::Instant;

use super::{Member, Pool, Standing};
use crate::config::WhenAllDown;

/// After this long, an attempt keeps 1/e of its weight.
const DECAY: Duration = Duration::from_secs(5);
/// The last this many attempts keep their weight until others follow, for a quiet pool's sake.
const REMEMBERED: f64 = 5.0;
/// Fewer errors or answers than this, by weight, are no grounds for a warning.
const ENOUGH: f64 = REMEMBERED / 2.0;
const FAILING_RATE: f64 = 0.1;
/// Slow is this many times the pool's usual latency, and at least the margin above it.
const SLOW_FACTOR: u32 = 5;
const SLOW_MARGIN: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Totals<T = u64> {
    /// Those that have ended.
    pub attempts: T,
    pub errors: T,
    pub answers: T,
    /// That the answers took.
    pub micros: T,
}

#[derive(Debug, Default)]
pub(super) struct Recent {
    counted: Totals,
    weights: Totals<f64>,
    updated: Option<Instant>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct RecentReading {
    /// The share of attempts that failed or got a 5xx.
    pub error_rate: f64,
    pub mean_latency_ms: f64,
    pub warning: Option<Warning>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Warning {
    Failing,
    Slow,
}

impl Recent {
    /// Those that had ended at the last update.
    pub fn attempts(&self) -> u64 {
        self.counted.attempts
    }

    fn update(&mut self, totals: Totals, now: Instant) {
        let age = self
            .updated
            .replace(now)
            .map_or(Duration::ZERO, |then| now - then);
        let (counted, weights) = (std::mem::replace(&mut self.counted, totals), self.weights);
        let added = |now: u64, before| now.saturating_sub(before) as f64;
        let needed =
            (REMEMBERED - added(totals.attempts, counted.attempts)) / weights.attempts.max(1.0);
        let kept = (-age.div_duration_f64(DECAY)).exp().max(needed.min(1.0));
        self.weights = Totals {
            attempts: weights.attempts * kept + added(totals.attempts, counted.attempts),
            errors: weights.errors * kept + added(totals.errors, counted.errors),
            answers: weights.answers * kept + added(totals.answers, counted.answers),
            micros: weights.micros * kept + added(totals.micros, counted.micros),
        };
    }

    fn mean_latency(&self) -> Option<Duration> {
        Duration::try_from_secs_f64(self.weights.micros / self.weights.answers / 1e6).ok()
    }
}

impl Pool {
    pub(super) fn update_recent(&self, now: Instant) {
        let mut means = Vec::new();
        for member in &self.members {
            let mut recent = member.state.recent.lock();
            let totals = member.state.totals(recent.counted);
            if totals.attempts != recent.counted.attempts {
                member.state.last_used.mark(now);
            }
            recent.update(totals, now);
            let is_refused = || {
                self.settings.when_all_down == WhenAllDown::Refuse
                    && member.standing() == Standing::Down
            };
            if recent.weights.attempts > 0.0 && (member.state.ejection.is_ejected() || is_refused())
            {
                // It returns with a clean record.
                recent.weights = Totals::default();
            }
            means.extend(recent.mean_latency());
        }
        // Of two backends, the faster sets the standard.
        if let Some(middle) = means.len().checked_sub(1).map(|last| last / 2) {
            let usual = *means.select_nth_unstable(middle).1;
            let slow = (usual * SLOW_FACTOR).max(usual + SLOW_MARGIN);
            self.state
                .slow_micros
                .store(slow.as_micros() as u64, Relaxed);
        }
    }

    pub(super) fn is_slow(&self, latency: Duration) -> bool {
        let slow = Duration::from_micros(self.state.slow_micros.load(Relaxed));
        !slow.is_zero() && latency > slow
    }

    pub fn read_recent(&self, member: &Member) -> RecentReading {
        let recent = member.state.recent.lock();
        let (
            Totals {
                attempts,
                errors,
                answers,
                ..
            },
            latency,
        ) = (recent.weights, recent.mean_latency());
        let error_rate = errors / attempts.max(errors).max(1.0);
        let is_failing = errors >= ENOUGH && error_rate >= FAILING_RATE;
        let is_slow = answers >= ENOUGH && latency.is_some_and(|it| self.is_slow(it));
        RecentReading {
            error_rate,
            mean_latency_ms: latency.unwrap_or_default().as_secs_f64() * 1e3,
            warning: (is_failing.then_some(Warning::Failing)).or(is_slow.then_some(Warning::Slow)),
        }
    }
}
