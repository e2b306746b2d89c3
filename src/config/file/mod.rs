//! The keys of the file, as it is written.

mod pool;
mod route;
mod shape;
mod store;

use serde::Deserialize;

use super::yaml::{At, Text};
pub use pool::*;
pub use route::*;
pub use shape::*;
pub use store::*;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub threads: Scalar,
    pub express: Scalar,
    pub shutdown_timeout: Scalar,
    pub pid_file: Scalar,
    pub user: Scalar,
    pub access_log: AccessLog,
    pub admin: Section<Admin>,
    pub listeners: List<At<Listener>>,
    pub trusted_proxies: Vec<Text>,
    pub dns_servers: Vec<Text>,
    pub limits: Limits,
    pub store: Store,
    pub caches: Caches,
    pub pools: Section<Entries<Pool>>,
    pub routes: List<At<Route>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AccessLog {
    pub to: Scalar,
    pub format: Scalar,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    pub address: Scalar,
    pub token: Scalar,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Listener {
    pub address: Scalar,
    pub h2c: Scalar,
    pub proxy_protocol: Scalar,
    pub tls: Section<ServerTls>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub header_size: Scalar,
    pub header_timeout: Scalar,
    pub body_size: Scalar,
    pub client_timeout: Scalar,
    pub connections: Scalar,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Caches {
    pub kv: KvCache,
    pub health: TimedCache,
    pub routing: TimedCache,
    pub stats: TimedCache,
    pub session: SessionCache,
    pub response: ResponseCache,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ResponseCache {
    pub enabled: Scalar,
    pub size: Scalar,
    pub max_object: Scalar,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KvCache {
    pub enabled: Scalar,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TimedCache {
    pub enabled: Scalar,
    pub ttl: Scalar,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SessionCache {
    pub enabled: Scalar,
    pub capacity: Scalar,
    pub ttl: Scalar,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClientTls {
    pub ca: Scalar,
    pub cert: Scalar,
    pub key: Scalar,
    pub server_name: Scalar,
    pub verify: Scalar,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ServerTls {
    pub certificates: List<At<Certificate>>,
    pub client_ca: Scalar,
    pub client_auth: Scalar,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Certificate {
    pub cert: Scalar,
    pub key: Scalar,
}
