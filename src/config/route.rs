//! The validated settings of a route.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use super::Keyspace;

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub host: HostPattern,
    /// The normalised segments of the path; none for `/`.
    pub path: Vec<Vec<u8>>,
    pub action: Action,
    pub strip_prefix: bool,
    pub request_headers: HeaderEdits,
    pub response_headers: HeaderEdits,
    pub rate_limit: Option<RateLimit>,
    pub compress: bool,
    pub via: bool,
    /// The protocols that are tunnelled besides WebSocket.
    pub upgrades: Vec<String>,
    /// Only with a pool.
    pub cache: Option<RouteCache>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RouteCache {
    /// For a response that gives no lifetime; `None` guesses one from `Last-Modified`.
    pub default_ttl: Option<Duration>,
    pub stale_if_error: Duration,
}

/// Names are in lower case, with no port and no trailing dot.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum HostPattern {
    Any,
    Exact(String),
    /// What follows `*.`; matches one or more labels in front of it.
    Wildcard(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// An index into [`Config::pools`](super::Config::pools).
    Pool(usize),
    Redirect {
        /// An absolute URL with no query and no trailing slash.
        to: String,
        status: u16,
    },
    Redis {
        keyspace: Arc<Keyspace>,
        content_type: String,
    },
}

/// Names keep the case they were written in, and none appears twice.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HeaderEdits {
    pub set: Vec<(String, String)>,
    pub remove: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RateLimit {
    pub requests: NonZeroU32,
    pub per: Duration,
    pub burst: NonZeroU32,
    /// `None` counts by the client's address.
    pub header: Option<String>,
    /// Only with a Redis store.
    pub shared: bool,
}
