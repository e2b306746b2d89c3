//! The validated settings. A value of these types is one that the balancer can run.

use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use url::Url;

use super::{
    Acme, Address, ClientTls, Inputs, Pool, ResponseCache, Route, Secret, Secrets, ServerTls,
    Store, Tcp,
};
use crate::template::Template;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub watch: bool,
    /// `None` is `auto`.
    pub threads: Option<NonZeroUsize>,
    pub express: bool,
    pub shutdown_delay: Duration,
    pub shutdown_timeout: Duration,
    pub pid_file: Option<PathBuf>,
    pub user: Option<String>,
    pub access_log: AccessLog,
    pub tracing: Option<Tracing>,
    pub admin: Option<Admin>,
    pub listeners: Vec<Listener>,
    pub trusted_proxies: Vec<IpNet>,
    /// Empty for those of the system.
    pub dns_servers: Vec<SocketAddr>,
    pub limits: Limits,
    pub secrets: Secrets,
    pub store: Store,
    pub caches: Caches,
    pub pools: Vec<Pool>,
    /// Nested routes are listed with what they inherit, each before its parent.
    pub routes: Vec<Route>,
    /// Whole diagnostics of what is valid, and probably not what was meant.
    pub warnings: Vec<String>,
    pub inputs: Inputs,
}

impl Config {
    /// Of the listeners, and then of the admin API.
    pub fn server_tls(&self) -> impl Iterator<Item = &ServerTls> {
        let of_listeners = self.listeners.iter().flat_map(|it| &it.tls);
        of_listeners.chain(self.admin.iter().flat_map(|it| &it.tls))
    }

    /// Whether a listener passes TCP connections to the pool at this index.
    pub fn has_tcp_pool(&self, pool: usize) -> bool {
        let tcp = self.listeners.iter().flat_map(|it| &it.tcp);
        tcp.flat_map(Tcp::routes).any(|route| route.pool == pool)
    }

    pub fn acme(&self) -> impl Iterator<Item = &Acme> {
        self.server_tls().flat_map(|tls| &tls.acme)
    }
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
    Syslog(Syslog),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Syslog {
    pub server: Address,
    /// As RFC 5424 numbers them.
    pub facility: u8,
    pub tag: String,
}

#[derive(Clone, Debug, PartialEq)]
pub enum LogFormat {
    Combined,
    Json,
    Template(Template),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Tracing {
    /// Its URL is the one that spans are posted to.
    pub collector: Service,
    pub headers: Vec<(String, Secret)>,
    /// From 0 to 1.
    pub sample: f64,
    pub follow_parent: bool,
    pub service_name: String,
}

/// An HTTP server that Cirque calls, and that is no backend.
#[derive(Clone, Debug, PartialEq)]
pub struct Service {
    pub url: Url,
    /// Set if the URL is `https`.
    pub tls: Option<ClientTls>,
}

impl Service {
    /// The URL, with these segments added to its path.
    pub fn url_of(&self, segments: &[&str]) -> Url {
        let mut url = self.url.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(segments);
        }
        url
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Admin {
    pub address: SocketAddr,
    pub token: Option<Secret>,
    pub tls: Option<ServerTls>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Listener {
    pub address: SocketAddr,
    pub name: Option<String>,
    pub redirect_to_https: Option<HttpsRedirect>,
    pub h2c: bool,
    pub proxy_protocol: bool,
    pub half_close: bool,
    pub tls: Option<ServerTls>,
    pub http3: Option<Http3>,
    pub tcp: Option<Tcp>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Http3 {
    /// The one that `Alt-Svc` names, if it is not the listener's.
    pub port: Option<u16>,
}

impl Listener {
    /// Whether a client that has passed the handshake of either could have passed the other's.
    pub fn has_handshake_of(&self, other: &Self) -> bool {
        match (&self.tls, &other.tls) {
            _ if self.serves_http() != other.serves_http() => false,
            (Some(ours), Some(theirs)) => ours.clients == theirs.clients,
            (ours, theirs) => ours.is_some() == theirs.is_some(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HttpsRedirect {
    /// `None` is that of a TLS listener, or else 443.
    pub port: Option<u16>,
    pub status: u16,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    pub header_size: usize,
    pub header_timeout: Duration,
    pub body_size: u64,
    pub client_timeout: Duration,
    pub connections: NonZeroU32,
    pub streams: u32,
    /// `None` is drawn from the memory that the process may use.
    pub memory: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Caches {
    pub kv: KvCache,
    pub health: TimedCache,
    pub routing: TimedCache,
    pub stats: TimedCache,
    pub session: SessionCache,
    pub response: ResponseCache,
    pub file: FileCache,
    pub auth: AuthCache,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FileCache {
    pub enabled: bool,
    pub size: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct AuthCache {
    pub enabled: bool,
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
