//! Moving averages by which a load-aware method knows a backend. Each worker has its own.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::Instant;

use super::moment::Moment;

/// After this long, an observation keeps 1/e of its weight.
const DECAY: Duration = Duration::from_secs(10);
/// The weight of the latest attempt in a [`FailureRate`].
const LATEST: f64 = 0.25;
/// A rate below this is taken for none, so that a sound backend's is not written to.
const NEGLIGIBLE: f64 = 0.01;

/// Falls toward zero while unobserved, so that a backend that did badly is tried again.
#[derive(Debug, Default)]
struct Ewma {
    bits: AtomicU64,
    updated: Moment,
}

impl Ewma {
    fn stored(&self) -> f64 {
        f64::from_bits(self.bits.load(Relaxed))
    }

    fn kept(&self, now: Instant) -> f64 {
        let age = self.updated.age(now);
        age.map_or(0.0, |age| (-age.div_duration_f64(DECAY)).exp())
    }

    fn get(&self, now: Instant) -> f64 {
        self.stored() * self.kept(now)
    }

    fn set(&self, value: f64, now: Instant) {
        self.bits.store(value.to_bits(), Relaxed);
        self.updated.mark(now);
    }
}

/// Latency, which rises at once and falls slowly.
#[derive(Debug, Default)]
pub struct PeakEwma(Ewma);

impl PeakEwma {
    pub fn seconds(&self, now: Instant) -> f64 {
        self.0.get(now)
    }

    pub fn observe(&self, latency: Duration, now: Instant) {
        let (latency, kept) = (latency.as_secs_f64(), self.0.kept(now));
        let average = self.0.stored() * kept + latency * (1.0 - kept);
        self.0.set(latency.max(average), now);
    }
}

/// The share of the last few attempts that failed.
#[derive(Debug, Default)]
pub struct FailureRate(Ewma);

impl FailureRate {
    /// `None` for a backend that has not failed lately.
    pub fn get(&self) -> Option<f64> {
        (self.0.stored() > 0.0).then(|| self.0.get(Instant::now()))
    }

    pub fn observe(&self, failed: bool, now: Instant) {
        if failed || self.0.stored() > 0.0 {
            let rate = self.0.get(now) * (1.0 - LATEST) + f64::from(failed) * LATEST;
            self.0.set(if rate < NEGLIGIBLE { 0.0 } else { rate }, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peak_counts_at_once_and_fades_with_time() {
        let (average, start) = (PeakEwma::default(), Instant::now() + DECAY);
        average.observe(Duration::from_millis(1), start);
        average.observe(Duration::from_secs(1), start);
        average.observe(Duration::from_millis(1), start);

        assert!(average.seconds(start) > 0.99);
        assert!(average.seconds(start + DECAY * 5) < 0.01);
    }
}
