//! Serving requests. A listener reads a head, an [`Exchange`](exchange::Exchange) makes every
//! decision about the request, and the pipeline, or else Pingora, moves its bytes.

#![forbid(unsafe_code)]

mod actions;
mod body;
mod client;
mod downstream;
mod exchange;
pub mod explain;
mod failure;
mod filters;
mod listener;
mod metrics;
mod pingora;
mod pipeline;
mod request_id;
mod tcp;
mod variables;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use self::actions::mirror::Mirrors;
pub use self::downstream::{Http1, Next};
pub use self::failure::Failure;
use self::filters::auth::{AuthCache, Verifier};
use self::filters::rate_limit::RateLimiter;
#[cfg(any(test, fuzzing))]
pub use self::listener::fuzz;
pub use self::listener::{Listener, QuicSettings};
pub use self::metrics::{Lane, Metrics};
pub use self::pingora::{Balancer, Context, GeneralLane};
use crate::acme;
use crate::affinity::HintCounts;
use crate::files::FileCache;
use crate::http_cache::HttpCache;
use crate::routing::Current;
use crate::store::Shared;
use crate::telemetry::AccessLog;
use crate::telemetry::trace::Exporter;

/// What all connections share. It lasts as long as the process, so no request counts references.
pub struct Proxy {
    pub current: Current,
    pub metrics: Metrics,
    pub access_log: AccessLog,
    pub spans: Exporter,
    pub cache: HttpCache,
    pub files: FileCache,
    pub auth_cache: AuthCache,
    pub mirrors: Mirrors,
    pub hints: HintCounts,
    pub acme: acme::Manager,
    /// Set when the process begins to leave: how long an idle client may still send a request.
    pub drain: OnceLock<Duration>,
    limiter: RateLimiter,
    verifier: Verifier,
}

impl Proxy {
    pub fn new(current: Current, access_log: AccessLog, store: Arc<Shared>) -> &'static Self {
        Box::leak(Box::new(Self {
            current,
            metrics: Metrics::default(),
            access_log,
            spans: Exporter::default(),
            cache: HttpCache::default(),
            files: FileCache::default(),
            auth_cache: AuthCache::default(),
            mirrors: Mirrors::default(),
            hints: HintCounts::default(),
            acme: acme::Manager::new(Arc::clone(&store)),
            verifier: Verifier::default(),
            drain: OnceLock::new(),
            limiter: RateLimiter::new(store),
        }))
    }
}
