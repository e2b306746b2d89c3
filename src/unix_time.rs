//! The wall clock, as formats and metrics have it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Seconds since 1970.
pub type Seconds = u64;

pub fn since_epoch() -> Duration {
    UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub fn now() -> Seconds {
    since_epoch().as_secs()
}

pub fn of(time: SystemTime) -> Seconds {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs()
}

/// Zero if it has passed.
pub fn until(time: Seconds) -> Duration {
    Duration::from_secs(time).saturating_sub(since_epoch())
}
