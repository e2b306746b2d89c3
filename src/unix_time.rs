//! The wall clock, as formats and metrics have it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Seconds since 1970.
pub type Seconds = u64;

pub fn now() -> Seconds {
    of(SystemTime::now())
}

pub fn of(time: SystemTime) -> Seconds {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs()
}

/// Zero if it has passed.
pub fn until(time: Seconds) -> Duration {
    let now = SystemTime::now().duration_since(UNIX_EPOCH);
    Duration::from_secs(time).saturating_sub(now.unwrap_or_default())
}
