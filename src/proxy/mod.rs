//! Serving requests. The door reads a head and picks a lane; an [`Exchange`](exchange::Exchange)
//! makes every decision about the request; the lane only moves its bytes.

#![forbid(unsafe_code)]

mod answer;
mod caller;
mod client;
mod compression;
mod door;
mod download;
mod exchange;
pub mod explain;
mod express;
mod failure;
mod general;
mod rate_limit;
mod request_id;
mod setback;
mod tally;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub use caller::{Caller, Next};
pub use door::Door;
#[cfg(any(test, fuzzing))]
pub use door::fuzz;
pub use failure::Failure;
pub use general::GeneralLane;
pub use tally::{Lane, Tally};

use self::rate_limit::RateLimiter;
use crate::http_cache::HttpCache;
use crate::routing::Current;
use crate::store::Shared;
use crate::telemetry::AccessLog;

/// What all connections share. It lasts as long as the process, so no request counts references.
pub struct Proxy {
    pub current: Current,
    pub tally: Tally,
    pub access_log: AccessLog,
    pub cache: HttpCache,
    /// Set when the process begins to leave: how long an idle client may still send a request.
    pub drain: OnceLock<Duration>,
    limiter: RateLimiter,
}

impl Proxy {
    pub fn new(current: Current, access_log: AccessLog, store: Arc<Shared>) -> &'static Self {
        Box::leak(Box::new(Self {
            current,
            tally: Tally::default(),
            access_log,
            cache: HttpCache::default(),
            drain: OnceLock::new(),
            limiter: RateLimiter::new(store),
        }))
    }
}
