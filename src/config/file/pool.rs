//! The keys of a pool.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{ClientTls, Discovery, Lines, List, Scalar, Section, Shape, Texts};
use crate::config::schema::Form::{
    Boolean, BooleanOrOnly, Count, Duration, ErrorStatuses, Example, NotEmpty, Number, OneOf, Path,
    RetryCauses, Statuses,
};
use crate::config::schema::exclusive;
use crate::config::value::MAX_COUNT;
use crate::config::yaml::Text;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("anyOf" = [{"required": ["backends"]}, {"required": ["discovery"]}]))]
#[schemars(transform = exclusive(&["backends", "discovery"]))]
pub struct Pool {
    /// Each is `IP:port`, `host:port`, an `http://` or `https://` URL, `unix:/path`, or a mapping.
    #[schemars(transform = NotEmpty)]
    pub backends: List<Shape<Backend>>,
    /// Where to learn of the backends, in place of `backends`.
    pub discovery: Section<Discovery>,
    /// How a backend is chosen.
    #[schemars(transform = OneOf(&["round_robin", "least_requests", "peak_ewma", "random", "hash"]).or("round_robin"))]
    pub balance: Scalar,
    /// The key for `balance: hash`. Without one, the client's address is hashed.
    pub hash: Section<KeySource>,
    /// What is spoken to backends.
    #[schemars(transform = OneOf(&["http1", "http2"]).or("http1"))]
    pub protocol: Scalar,
    /// Use TLS to every backend not written with `http://`; `{}` takes the defaults.
    pub tls: Section<ClientTls>,
    /// Begin each connection with a PROXY header that names the client.
    #[schemars(transform = OneOf(&["v1", "v2"]))]
    pub proxy_protocol: Scalar,
    /// How backends are probed.
    pub health: Health,
    /// Takes out a backend that fails live requests while the others do not.
    pub eject: Eject,
    /// When no backend passes its probes: answer 503, or send requests to them all the same.
    #[schemars(transform = OneOf(&["refuse", "try"]).or("refuse"))]
    pub when_all_down: Scalar,
    /// The time over which a recovered backend rises to its full weight; `0s` is off.
    #[schemars(transform = Duration.or("0s"))]
    pub slow_start: Scalar,
    /// Further attempts, where they are safe.
    #[schemars(transform = Number(0, 10).or("2"))]
    pub retries: Scalar,
    /// What sends a request on to another backend: a status, a class (`5xx`), a range, or `timeout`.
    #[schemars(with = "Text", transform = RetryCauses)]
    pub retry_on: Texts,
    /// How long a backend may take.
    pub timeouts: Timeouts,
    /// Limits on the connections to each backend.
    pub connections: Connections,
    /// Keeps a session on one backend.
    pub affinity: Section<Affinity>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["address"]))]
pub struct Backend {
    /// `IP:port`, `host:port`, an `http://` or `https://` URL, or `unix:/path`.
    #[schemars(transform = Example("10.0.0.1:8000"))]
    pub address: Scalar,
    /// Identifies the backend in the admin API, logs and metrics, in place of its address.
    pub name: Scalar,
    /// Its share of requests.
    #[schemars(transform = Number(1, 1000).or("1"))]
    pub weight: Scalar,
    /// Give it no new work.
    #[schemars(transform = Boolean.or("false"))]
    pub drain: Scalar,
    /// Use it only when no other backend is alive.
    #[schemars(transform = Boolean.or("false"))]
    pub backup: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("maxProperties" = 1))]
pub struct KeySource {
    /// The header that holds the key.
    pub header: Scalar,
    /// The cookie that holds the key.
    pub cookie: Scalar,
    /// The query parameter that holds the key.
    pub query: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("dependencies" = {
    "method": ["path"], "status": ["path"], "body_contains": ["path"],
    "grpc": {"not": {"required": ["path"]}},
    "host": {"anyOf": [{"required": ["path"]}, {"required": ["grpc"]}]},
    "headers": {"anyOf": [{"required": ["path"]}, {"required": ["grpc"]}]},
    "protocol": {"anyOf": [{"required": ["path"]}, {"required": ["grpc"]}]},
}))]
pub struct Health {
    /// The time between probes.
    #[schemars(transform = Duration.or("2s"))]
    pub interval: Scalar,
    /// The limit on a whole probe.
    #[schemars(transform = Duration.or("2s"))]
    pub timeout: Scalar,
    /// Passes in a row that bring a backend back.
    #[schemars(transform = Count.or("2"))]
    pub rise: Scalar,
    /// Failures in a row that take it out.
    #[schemars(transform = Count.or("3"))]
    pub fall: Scalar,
    /// The port to probe, in place of the backend's.
    #[schemars(transform = Number(1, 65_535), extend("examples" = [8008]))]
    pub port: Scalar,
    /// Turned off, a backend that has TLS is probed without it. With `only`, the pool's `tls` is for
    /// probes and not for traffic.
    #[schemars(transform = BooleanOrOnly.or("true"))]
    pub tls: Scalar,
    /// Whether probes send the pool's PROXY header. By default they do, unless `port` is set.
    #[schemars(transform = Boolean)]
    pub proxy_protocol: Scalar,
    /// What probes speak, in place of the pool's `protocol`.
    #[schemars(transform = OneOf(&["http1", "http2"]))]
    pub protocol: Scalar,
    /// Probe with a request for this path. Without it or `grpc`, a probe is a TCP connect.
    #[schemars(transform = Path)]
    pub path: Scalar,
    /// Probe by gRPC's health protocol; `{}` asks about the server as a whole.
    pub grpc: Section<GrpcCheck>,
    /// The probe's method.
    #[schemars(transform = Example("HEAD").or("GET"))]
    pub method: Scalar,
    /// Headers to send with each probe.
    #[schemars(transform = Example("{X-Probe: cirque}"))]
    pub headers: Lines,
    /// The probe's `Host` header, in place of the backend's address.
    pub host: Scalar,
    /// What passes: a code (`204`), a class (`2xx`), a range (`200-299`), or a list of them.
    #[schemars(with = "Text", transform = Statuses.or("200-399"))]
    pub status: Texts,
    /// Text that the body must hold.
    pub body_contains: Scalar,
    /// Replicas take turns to probe, and share the verdict. Needs a shared `store`.
    #[schemars(transform = Boolean.or("false"))]
    pub share: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GrpcCheck {
    /// The service to ask about.
    #[schemars(transform = Example("shop.Orders"), extend("minLength" = 0))]
    pub service: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Eject {
    /// Failures in a row that eject a backend; `0` turns ejection off.
    #[schemars(transform = Number(0, MAX_COUNT).or("5"))]
    pub after: Scalar,
    /// How long it stays out. This doubles each time that it is ejected again soon after.
    #[schemars(transform = Duration.or("10s"))]
    pub r#for: Scalar,
    /// Responses that count as failures: a status, a class (`5xx`), a range, or a list of them.
    #[schemars(with = "Text", transform = ErrorStatuses)]
    pub statuses: Texts,
    /// Count an answer as a failure if it takes far longer than is usual in the pool.
    #[schemars(transform = Boolean.or("false"))]
    pub slow: Scalar,
    /// The most of the pool that is ejected at once. The last backend never is.
    #[schemars(transform = Number(0, 100).or("100"))]
    pub max_percent: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    /// Connecting to a backend.
    #[schemars(transform = Duration.or("2s"))]
    pub connect: Scalar,
    /// How long a request that may be sent twice waits for one backend's head, before it tries another.
    #[schemars(transform = Duration)]
    pub r#try: Scalar,
    /// The wait for the response head, over all attempts, and each gap in a body of known length.
    #[schemars(transform = Duration.or("60s"))]
    pub response: Scalar,
    /// Each gap in an event stream, an upgraded connection or a body of unknown length.
    #[schemars(transform = Duration.or("1h"))]
    pub stream_idle: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Connections {
    /// Reuse connections.
    #[schemars(transform = Boolean.or("true"))]
    pub enabled: Scalar,
    /// Idle connections kept.
    #[schemars(transform = Count.or("256"))]
    pub max_idle: Scalar,
    /// How long an idle connection is kept.
    #[schemars(transform = Duration.or("60s"))]
    pub idle_timeout: Scalar,
    /// The age after which a connection is not reused.
    #[schemars(transform = Duration.or("10m"))]
    pub max_lifetime: Scalar,
    /// Requests in flight. Leave it out for no limit.
    #[schemars(transform = Count)]
    pub max: Scalar,
    /// How long a request waits for a place under `max`; `0s` does not wait.
    #[schemars(transform = Duration.or("5s"))]
    pub queue_timeout: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Affinity {
    /// `cookie`: Cirque issues a cookie. `learn`: the backend issues an id. `assign`: the client
    /// brings a key. `address`: the client's address is the key. `mcp`: the session id of the Model
    /// Context Protocol.
    #[schemars(transform = OneOf(&["cookie", "learn", "assign", "address", "mcp"]).or("cookie"))]
    pub mode: Scalar,
    /// The header that holds the key, for `learn` and `assign`.
    pub header: Scalar,
    /// The cookie that holds the key, or in `cookie` mode the one to issue.
    pub cookie: Scalar,
    /// The query parameter that holds the key, for `assign`.
    pub query: Scalar,
    /// How long a pin lasts after its last use.
    #[schemars(transform = Duration.or("30m"))]
    pub ttl: Scalar,
    /// Refuse a request rather than move its session. The default only for `mcp`.
    #[schemars(transform = Boolean)]
    pub strict: Scalar,
    /// For `learn` and `mcp`: the session itself carries its backend. Needs `secret`.
    #[schemars(transform = Boolean.or("false"))]
    pub hint: Scalar,
    /// In `cookie` mode: honour the cookies that were issued without a `secret`.
    #[schemars(transform = Boolean.or("true"))]
    pub accept_v1: Scalar,
    /// In `cookie` mode: the attributes of the cookie.
    pub attributes: Section<CookieAttributes>,
    /// For a session whose backend this replica has not heard of yet.
    pub unknown_backend: UnknownBackend,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UnknownBackend {
    /// How long requests wait for the backend to appear, from when its name is first met.
    #[schemars(transform = Duration.or("1s"))]
    pub wait: Scalar,
    /// How long after that moment its sessions move; `0s` moves them at once.
    #[schemars(transform = Duration.or("30s"))]
    pub grace: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct CookieAttributes {
    /// Whether browsers send it with requests from other sites. `none` needs `secure: true`.
    #[schemars(transform = OneOf(&["lax", "strict", "none"]))]
    pub same_site: Scalar,
    /// Browsers send it only over HTTPS. By default that is so if it was issued over HTTPS.
    #[schemars(transform = Boolean)]
    pub secure: Scalar,
    /// Browsers send it to this domain and its subdomains, and not only to the host that issued it.
    #[schemars(transform = Example("example.com"))]
    pub domain: Scalar,
    /// Browsers send it only for this path and those below it.
    #[schemars(transform = Path.or("/"))]
    pub path: Scalar,
    /// Browsers keep one for each site that embeds this one. Needs `secure: true`.
    #[schemars(transform = Boolean.or("false"))]
    pub partitioned: Scalar,
}
