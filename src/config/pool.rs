//! The validated settings of a pool.

use std::fmt;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use http::Method;
use serde::{Deserialize, Serialize};

use super::{Affinity, ClientTls, Discovery, Secret, Source};

#[derive(Clone, Debug, PartialEq)]
pub struct Pool {
    pub name: String,
    /// Empty with `discovery`.
    pub backends: Vec<Backend>,
    pub discovery: Option<Discovery>,
    pub balance: Balance,
    pub protocol: Protocol,
    /// For the backends whose `tls` is set.
    pub tls: ClientTls,
    pub proxy_protocol: Option<ProxyProtocol>,
    pub health: Health,
    pub eject: Eject,
    pub when_all_down: WhenAllDown,
    pub slow_start: Duration,
    pub retries: u8,
    pub retry_on: RetryOn,
    pub timeouts: Timeouts,
    pub connections: Connections,
    pub affinity: Option<Affinity>,
}

/// A hand-over carries those that a source has listed, so no field may be renamed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Backend {
    pub name: String,
    pub address: Address,
    pub tls: bool,
    pub weight: NonZeroU32,
    pub drain: bool,
    /// 0 for a primary. A backup is used only while none of a lower level is alive.
    pub level: u16,
    /// Tells it from an earlier backend of the same name or address, as a pod's UID does.
    pub instance: Option<String>,
}

impl Backend {
    pub const MAX_IN_POOL: usize = 65_535;
    pub const MAX_WEIGHT: u32 = 1000;

    pub fn new(name: String, address: Address) -> Self {
        Self {
            name,
            address,
            tls: false,
            weight: NonZeroU32::MIN,
            drain: false,
            level: 0,
            instance: None,
        }
    }

    pub fn is_backup(&self) -> bool {
        self.level > 0
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ProxyProtocol {
    V1,
    V2,
}

impl ProxyProtocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::V1 => "v1",
            Self::V2 => "v2",
        }
    }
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

impl Balance {
    pub fn is_load_aware(&self) -> bool {
        matches!(self, Self::LeastRequests | Self::PeakEwma)
    }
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
    pub check: Check,
    /// In place of the backend's.
    pub port: Option<u16>,
    pub protocol: Protocol,
    pub tls: ProbeTls,
    /// Whether probes begin with the pool's PROXY header, if it has one.
    pub proxy_protocol: bool,
    /// Replicas take turns to probe. Only with a Redis store.
    pub share: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ProbeTls {
    Never,
    AsTraffic,
    /// The pool's `tls` is for its probes, and not for its traffic.
    Only,
}

/// What a probe asks of a backend.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Check {
    Connect,
    Http {
        request: CheckRequest,
        status: Statuses,
        body_contains: Option<String>,
    },
    Grpc {
        request: CheckRequest,
        /// Empty for the server as a whole.
        service: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CheckRequest {
    pub method: Method,
    pub path: String,
    /// The address that is probed, when left out.
    pub host: Option<String>,
    /// Never `Host`. A value may be a credential.
    pub headers: Vec<(String, Secret)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Statuses(pub Vec<RangeInclusive<u16>>);

impl Statuses {
    pub fn contains(&self, status: u16) -> bool {
        self.0.iter().any(|range| range.contains(&status))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Eject {
    /// `None` turns ejection off.
    pub after: Option<NonZeroU32>,
    /// Of a first ejection.
    pub duration: Duration,
    pub statuses: Statuses,
    pub slow: bool,
    pub max_percent: usize,
}

impl Eject {
    /// How many of this many backends may be out at once.
    pub fn most_of(&self, backends: usize) -> usize {
        backends * self.max_percent / 100
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhenAllDown {
    Refuse,
    Try,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RetryOn {
    pub statuses: Statuses,
    /// Whether `timeout` is listed. `None` if there is no list, which leaves it to `timeouts.try`.
    pub timeout: Option<bool>,
}

impl Pool {
    /// Whether any backend, now or later, may be reached or probed with TLS.
    pub fn may_use_tls(&self) -> bool {
        // A file may list `https://` URLs.
        let is_secure = |it: &Discovery| it.tls.is_some() || matches!(it.source, Source::File(_));
        self.health.tls == ProbeTls::Only
            || self.backends.iter().any(|backend| backend.tls)
            || self.discovery.as_ref().is_some_and(is_secure)
    }

    /// How long a request waits for one backend's head before it tries another. `timeouts` are
    /// those of its route.
    pub fn attempt_limit(&self, timeouts: &Timeouts) -> Option<Duration> {
        let equal_part = || timeouts.response / (u32::from(self.retries) + 1);
        let limit = match self.retry_on.timeout {
            None => timeouts.attempt?,
            Some(true) => timeouts.attempt.unwrap_or_else(equal_part),
            Some(false) => return None,
        };
        (limit < timeouts.response).then_some(limit)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timeouts {
    pub connect: Duration,
    /// `try` in the file.
    pub attempt: Option<Duration>,
    pub response: Duration,
    pub stream_idle: Duration,
}

impl Timeouts {
    pub fn all(limit: Duration) -> Self {
        Self {
            connect: limit,
            attempt: None,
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
