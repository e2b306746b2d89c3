//! The validated settings. A value of these types is one that the balancer can run.

use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use super::{Pool, Route, Secret, ServerTls, Store};

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// `None` is `auto`.
    pub threads: Option<NonZeroUsize>,
    pub express: bool,
    pub shutdown_timeout: Duration,
    pub pid_file: Option<PathBuf>,
    pub user: Option<String>,
    pub access_log: AccessLog,
    pub admin: Option<Admin>,
    pub listeners: Vec<Listener>,
    pub trusted_proxies: Vec<IpNet>,
    /// Empty for those of the system.
    pub dns_servers: Vec<SocketAddr>,
    pub limits: Limits,
    pub store: Store,
    pub caches: Caches,
    pub pools: Vec<Pool>,
    pub routes: Vec<Route>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AccessLog {
    pub to: LogTarget,
    pub format: LogFormat,
}

#[derive(Clone, Debug, PartialEq)]
pub enum LogTarget {
    None,
    Stdout,
    File(PathBuf),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogFormat {
    Combined,
    Json,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Admin {
    pub address: SocketAddr,
    pub token: Option<Secret>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Listener {
    pub address: SocketAddr,
    pub h2c: bool,
    pub proxy_protocol: bool,
    pub half_close: bool,
    pub tls: Option<ServerTls>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    pub header_size: usize,
    pub header_timeout: Duration,
    pub body_size: u64,
    pub client_timeout: Duration,
    pub connections: NonZeroU32,
    pub streams: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Caches {
    pub kv: KvCache,
    pub health: TimedCache,
    pub routing: TimedCache,
    pub stats: TimedCache,
    pub session: SessionCache,
    pub response: ResponseCache,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ResponseCache {
    pub enabled: bool,
    pub size: u64,
    /// No more than `size`.
    pub max_object: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct KvCache {
    pub enabled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SessionCache {
    pub enabled: bool,
    pub capacity: NonZeroUsize,
    /// The longest that a local copy of a pin is trusted unchecked.
    pub ttl: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TimedCache {
    pub enabled: bool,
    pub ttl: Duration,
}
