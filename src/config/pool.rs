//! The validated settings of a pool.

use std::fmt;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use super::ClientTls;

#[derive(Clone, Debug, PartialEq)]
pub struct Pool {
    pub name: String,
    pub backends: Vec<Backend>,
    pub balance: Balance,
    pub protocol: Protocol,
    /// For the backends whose `tls` is set.
    pub tls: ClientTls,
    pub health: Health,
    pub eject: Eject,
    pub slow_start: Duration,
    pub retries: u8,
    pub timeouts: Timeouts,
    pub connections: Connections,
    pub affinity: Option<Affinity>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Backend {
    pub name: String,
    pub address: Address,
    pub tls: bool,
    pub weight: NonZeroU32,
    pub drain: bool,
    pub backup: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    Ip(SocketAddr),
    Name { host: String, port: u16 },
    Unix(PathBuf),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(address) => address.fmt(f),
            Self::Name { host, port } => write!(f, "{host}:{port}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Http1,
    Http2,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Balance {
    RoundRobin,
    LeastRequests,
    PeakEwma,
    Random,
    /// By the client's address when there is no source, or the request lacks it.
    Hash(Option<KeySource>),
}

/// Where in a request a key is found.
#[derive(Clone, Debug, PartialEq)]
pub enum KeySource {
    Header(String),
    Cookie(String),
    Query(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Health {
    pub interval: Duration,
    pub timeout: Duration,
    pub rise: NonZeroU32,
    pub fall: NonZeroU32,
    /// `None` is a TCP check.
    pub http: Option<HttpCheck>,
    /// Replicas take turns to probe. Only with a Redis store.
    pub share: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HttpCheck {
    pub path: String,
    /// The backend's address when left out.
    pub host: Option<String>,
    pub status: Vec<RangeInclusive<u16>>,
    pub body_contains: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Eject {
    /// `None` turns ejection off.
    pub after: Option<NonZeroU32>,
    pub duration: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timeouts {
    pub connect: Duration,
    pub response: Duration,
    pub stream_idle: Duration,
}

impl Timeouts {
    pub fn all(limit: Duration) -> Self {
        Self {
            connect: limit,
            response: limit,
            stream_idle: limit,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Connections {
    pub enabled: bool,
    pub max_idle: usize,
    pub idle_timeout: Duration,
    pub max_lifetime: Duration,
    /// Requests in flight on one backend.
    pub max: Option<NonZeroU32>,
    pub queue_timeout: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Affinity {
    pub mode: AffinityMode,
    /// Since last use.
    pub ttl: Duration,
    /// Refuse a request rather than move its session.
    pub strict: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum AffinityMode {
    Cookie {
        name: String,
    },
    /// From a header or a cookie, never a query.
    Learn(KeySource),
    Assign(KeySource),
    Mcp,
}
