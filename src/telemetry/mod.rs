//! Metrics, the stats cache, the logs and traces.

pub mod access_log;
mod cache_meter;
mod counters;
mod exposition;
mod spool;
mod stats_cache;
mod tcp_traffic;
pub mod trace;
mod traffic;

pub use access_log::AccessLog;
pub use cache_meter::{CacheMeter, CacheReading};
pub use counters::Counters;
pub use exposition::Exposition;
pub use spool::{LogFile, Output, Spool, SpoolWriter};
pub use stats_cache::StatsCache;
pub use tcp_traffic::{TcpReading, TcpTraffic};
pub use traffic::{Traffic, TrafficReading};

/// `part / whole`, or 0 of nothing.
pub fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 {
        return 0.0;
    }
    part as f64 / whole as f64
}
