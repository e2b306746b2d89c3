//! An instant that threads share without a lock.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::Instant;

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

/// The first multiple of `grain` that is not before `instant`.
pub fn round_up(instant: Instant, grain: Duration) -> Instant {
    let since = instant.saturating_duration_since(*EPOCH).as_nanos() as u64;
    *EPOCH + Duration::from_nanos(since.next_multiple_of((grain.as_nanos() as u64).max(1)))
}

/// Microseconds since the epoch, plus one; 0 is "never".
#[derive(Debug, Default)]
pub struct Moment(AtomicU64);

impl Moment {
    pub fn now() -> Self {
        let moment = Self::default();
        moment.mark(Instant::now());
        moment
    }

    pub fn mark(&self, now: Instant) {
        let micros = now.saturating_duration_since(*EPOCH).as_micros();
        self.0.store(micros as u64 + 1, Relaxed);
    }

    pub fn age(&self, now: Instant) -> Option<Duration> {
        let micros = self.0.load(Relaxed).checked_sub(1)?;
        Some(now.saturating_duration_since(*EPOCH + Duration::from_micros(micros)))
    }
}
