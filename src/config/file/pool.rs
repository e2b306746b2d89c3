//! The keys of a pool.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{ClientTls, List, Scalar, Section, Shape, Texts};
use crate::config::schema::Form::{
    Boolean, Count, Duration, Example, NotEmpty, Number, OneOf, Path, Statuses,
};
use crate::config::value::MAX_COUNT;
use crate::config::yaml::Text;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["backends"]))]
pub struct Pool {
    /// Each is `IP:port`, `host:port`, an `http://` or `https://` URL, `unix:/path`, or a mapping.
    #[schemars(transform = NotEmpty)]
    pub backends: List<Shape<Backend>>,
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
    /// How backends are probed.
    pub health: Health,
    /// Takes out a backend that fails live requests, but never the last.
    pub eject: Eject,
    /// The time over which a recovered backend rises to its full weight; `0s` is off.
    #[schemars(transform = Duration.or("0s"))]
    pub slow_start: Scalar,
    /// Further attempts, where they are safe.
    #[schemars(transform = Number(0, 10).or("2"))]
    pub retries: Scalar,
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
    "host": ["path"], "status": ["path"], "body_contains": ["path"],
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
    /// Probe with a GET of this path. Without it, a probe is a TCP connect.
    #[schemars(transform = Path)]
    pub path: Scalar,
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
pub struct Eject {
    /// Failures in a row that eject a backend; `0` turns ejection off.
    #[schemars(transform = Number(0, MAX_COUNT).or("5"))]
    pub after: Scalar,
    /// How long it stays out.
    #[schemars(transform = Duration.or("10s"))]
    pub r#for: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    /// Connecting to a backend.
    #[schemars(transform = Duration.or("2s"))]
    pub connect: Scalar,
    /// The wait for the response head, and each gap in a body of known length.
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
    /// brings a key. `mcp`: the session id of the Model Context Protocol.
    #[schemars(transform = OneOf(&["cookie", "learn", "assign", "mcp"]).or("cookie"))]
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
}
