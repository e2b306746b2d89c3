//! The keys of the file, as it is written. Their comments are what an editor shows of them.

mod action;
mod caching;
mod discovery;
mod extensions;
mod guard;
mod pool;
mod route;
mod shape;
mod store;
mod tcp;
mod tls;

use schemars::JsonSchema;
use serde::Deserialize;

use super::schema::Form::{
    Address, Anything, Boolean, BooleanOrPort, Count, Duration, Example, Fraction, NotEmpty,
    Number, OneOf, OneOfOrTemplate, Size, Threads,
};
use super::schema::{default_ttl, with_action};
use super::yaml::{At, Text};
pub use action::*;
pub use caching::*;
pub use discovery::*;
pub use extensions::Extended;
pub use guard::*;
pub use pool::*;
pub use route::*;
pub use shape::*;
pub use store::*;
pub use tcp::*;
pub use tls::*;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(title = "Cirque", extend("required" = ["listeners"], "patternProperties" = {"^x-": true}))]
pub struct Config {
    /// Files with more pools and routes. A name may hold `*` and `?`.
    #[schemars(transform = Example("sites/*.yaml"))]
    pub include: Texts,
    /// Reload when this file changes, or any that it names.
    #[schemars(transform = Boolean.or("false"))]
    pub watch: Scalar,
    /// Worker threads. `auto` respects CPU affinity and the cgroup quota.
    #[schemars(transform = Threads.or("auto"))]
    pub threads: Scalar,
    /// Serve requests with Cirque's own pipeline. Turned off, Pingora's `ProxyHttp` serves them.
    #[schemars(transform = Boolean.or("true"))]
    pub express: Scalar,
    /// Add a `Via` header to the requests that backends get.
    #[schemars(transform = Boolean.or("false"))]
    pub via: Scalar,
    /// After SIGTERM, `/readyz` fails and new clients are still served for this long.
    #[schemars(transform = Duration.or("0s"))]
    pub shutdown_delay: Scalar,
    /// How long a drain waits for requests in flight; `0s` does not wait.
    #[schemars(transform = Duration.or("30s"))]
    pub shutdown_timeout: Scalar,
    /// Where to write the process id.
    pub pid_file: Scalar,
    /// The user to become after binding.
    pub user: Scalar,
    /// One line for each request. A single value stands for `to`.
    pub access_log: Short<AccessLog>,
    /// Spans for requests and their attempts, sent over OTLP. Leave it out for none.
    pub tracing: Section<Tracing>,
    /// The admin API. Leave it out for none.
    pub admin: Section<Admin>,
    /// Where clients are accepted. Each is an address, or a mapping.
    #[schemars(transform = Address.for_short(), transform = Address.for_items())]
    pub listeners: Listeners,
    /// CIDRs or addresses of peers whose forwarded headers and PROXY protocol are believed.
    #[schemars(transform = Example("10.0.0.0/8"))]
    pub trusted_proxies: Vec<Text>,
    /// The name servers to ask for backends' addresses, in place of the system's.
    #[schemars(transform = Example("10.0.0.2"))]
    pub dns_servers: Vec<Text>,
    /// Bounds on what a client may send, and how slowly.
    pub limits: Limits,
    /// Keys cookies, hints, TLS tickets and the private keys in the store: at least 32 characters,
    /// or a list of such, newest first. A single value or a list stands for `issue`.
    pub secret: Optional<Shape<Secret, Text>>,
    /// Where pins are kept. Leave it out to keep them in the process.
    pub store: Store,
    /// Turning a cache off changes cost, never results.
    pub caches: Caches,
    /// Groups of backends, by name.
    pub pools: Section<Entries<Pool>>,
    /// Which requests go where. With one pool it may be left out.
    #[schemars(transform = NotEmpty, transform = with_action)]
    pub routes: List<At<Route>>,
}

/// One address, or a list.
pub type Listeners = Optional<Shape<Nothing, Shape<Listener>>>;

/// A file that `include` names.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Included {
    pub pools: Section<Entries<Pool>>,
    pub routes: List<At<Route>>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("minProperties" = 1))]
pub struct Secret {
    /// The secret to issue with, and then any older ones, which are honoured and replaced.
    pub issue: Texts,
    /// Secrets that are honoured, and not yet used to issue.
    pub accept: Texts,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AccessLog {
    /// `stdout`, `none`, a path, or `syslog://HOST:PORT`.
    #[schemars(transform = Anything.or("stdout"))]
    pub to: Scalar,
    /// The form of each line: a name, or text with variables.
    #[schemars(transform = OneOfOrTemplate(&["combined", "json"]).or("combined"))]
    pub format: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["otlp"]))]
pub struct Tracing {
    /// The URL of a collector's OTLP/HTTP receiver.
    #[schemars(transform = Example("http://127.0.0.1:4318"))]
    pub otlp: Scalar,
    /// The share of traces that are recorded, from 0 to 1.
    #[schemars(transform = Fraction.or("1"))]
    pub sample: Scalar,
    /// A request's own `traceparent` says whether it is recorded, in place of `sample`.
    #[schemars(transform = Boolean.or("true"))]
    pub follow_parent: Scalar,
    /// The `service.name` of the spans.
    #[schemars(transform = Anything.or("cirque"))]
    pub service_name: Scalar,
    /// Headers to send to the collector.
    #[schemars(transform = Example("{X-Tenant: shop}"))]
    pub headers: Lines,
    /// For an `https://` URL.
    pub tls: Section<ClientTls>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["address"]))]
pub struct Admin {
    /// Where to serve the admin API.
    #[schemars(transform = Address, transform = Example("127.0.0.1:9090"))]
    pub address: Scalar,
    /// The bearer token. Required when `address` is not loopback.
    pub token: Scalar,
    /// Serve it over HTTPS. It takes a listener's keys, apart from `acme` and `hosts`.
    #[schemars(transform = tls::without_listeners_keys)]
    pub tls: Section<ServerTls>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["address"]))]
pub struct Listener {
    /// An IP address and a port, or a port alone. Port 0 is any free port.
    #[schemars(transform = Address)]
    pub address: Scalar,
    /// For routes to name it by. Several listeners may share one.
    pub name: Scalar,
    /// Answer with a redirect to HTTPS, unless a route names this listener. A number is the port.
    #[schemars(transform = BooleanOrPort.for_short(), extend("default" = false))]
    pub redirect_to_https: Short<HttpsRedirect>,
    /// Also accept HTTP/2 without TLS. Not with `tls`.
    #[schemars(transform = Boolean.or("false"))]
    pub h2c: Scalar,
    /// Read the PROXY protocol, v1 or v2. Needs `trusted_proxies`.
    #[schemars(transform = Boolean.or("false"))]
    pub proxy_protocol: Scalar,
    /// Still answer an HTTP/1 client that closes its sending half after a request.
    #[schemars(transform = Boolean.or("false"))]
    pub half_close: Scalar,
    /// Serve HTTPS, with HTTP/2.
    pub tls: Section<ServerTls>,
    /// Also serve HTTP/3, on the same port in UDP. Needs `tls`.
    #[schemars(transform = Boolean.for_short(), extend("default" = false))]
    pub http3: Short<Http3>,
    /// Pass connections on to pools as bytes, and read no HTTP.
    pub tcp: Section<Tcp>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct HttpsRedirect {
    /// The port to go to, in place of a TLS listener's.
    #[schemars(transform = Number(1, 65_535), extend("examples" = [8443]))]
    pub port: Scalar,
    /// The redirect's status.
    #[schemars(transform = OneOf(REDIRECT_STATUSES).or("308"))]
    pub status: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// A larger request head gets 431. From 1KiB to 512KiB.
    #[schemars(transform = Size.or("64KiB"))]
    pub header_size: Scalar,
    /// A head that takes longer in all gets 408.
    #[schemars(transform = Duration.or("10s"))]
    pub header_timeout: Scalar,
    /// A larger request body gets 413.
    #[schemars(transform = Size.or("1GiB"))]
    pub body_size: Scalar,
    /// How long a client may stay idle, or stall a body in either direction.
    #[schemars(transform = Duration.or("60s"))]
    pub client_timeout: Scalar,
    /// Client connections open at once.
    #[schemars(transform = Count.or("50000"))]
    pub connections: Scalar,
    /// Streams open at once on one HTTP/2 or HTTP/3 connection.
    #[schemars(transform = Number(1, 4096).or("256"))]
    pub streams: Scalar,
    /// One budget for buffers and encoders: at least 8MiB, and by default a quarter of the memory
    /// of the cgroup or the machine.
    #[schemars(transform = Size)]
    pub memory: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Caches {
    /// Copies of the keys that `redis` routes read.
    pub kv: KvCache,
    /// Verdicts on backends, so that stable ones are probed less often.
    #[schemars(transform = default_ttl("5s"))]
    pub health: TimedCache,
    /// Each pool's alive backends and selection table.
    #[schemars(transform = default_ttl("2s"))]
    pub routing: TimedCache,
    /// The reply to `GET /stats`.
    #[schemars(transform = default_ttl("1s"))]
    pub stats: TimedCache,
    /// Local copies of the store's pins.
    pub session: SessionCache,
    /// The responses of routes that have `cache`.
    pub response: ResponseCache,
    /// The contents of small files that `files` routes serve.
    pub file: FileCache,
    /// Passwords that have been verified, and what auth servers have allowed.
    pub auth: AuthCache,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct FileCache {
    /// Use this cache.
    #[schemars(transform = Boolean.or("true"))]
    pub enabled: Scalar,
    /// The memory for all of them, divided among the worker threads.
    #[schemars(transform = Size.or("64MiB"))]
    pub size: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AuthCache {
    /// Use this cache.
    #[schemars(transform = Boolean.or("true"))]
    pub enabled: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct KvCache {
    /// Use this cache.
    #[schemars(transform = Boolean.or("true"))]
    pub enabled: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TimedCache {
    /// Use this cache.
    #[schemars(transform = Boolean.or("true"))]
    pub enabled: Scalar,
    /// The longest an entry is kept.
    #[schemars(transform = Duration)]
    pub ttl: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SessionCache {
    /// Use this cache.
    #[schemars(transform = Boolean.or("true"))]
    pub enabled: Scalar,
    /// The most copies kept.
    #[schemars(transform = Count.or("100000"))]
    pub capacity: Scalar,
    /// The longest a copy is trusted unchecked.
    #[schemars(transform = Duration.or("60s"))]
    pub ttl: Scalar,
}
