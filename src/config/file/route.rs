//! The keys of a route.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{ClientTls, Entries, List, Scalar, Section};
use crate::config::schema::Form::{Anything, Boolean, Count, Duration, Number, OneOf, Path, Size};
use crate::config::yaml::Text;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("oneOf" = [
    {"required": ["pool"]}, {"required": ["redirect"]}, {"required": ["redis"]},
]))]
pub struct Route {
    /// `example.com` or `*.example.com`, without a port. Leave it out for any host.
    pub host: Scalar,
    /// A prefix of whole segments: `/api` matches `/api/users`, not `/apis`.
    #[schemars(transform = Path.or("/"))]
    pub path: Scalar,
    /// The pool that serves the route.
    pub pool: Scalar,
    /// Answer with a redirect, in place of a pool.
    pub redirect: Section<Redirect>,
    /// Serve the values of Redis keys, in place of a pool.
    pub redis: Section<Keyspace>,
    /// Take `path` off the front of the request's path.
    #[schemars(transform = Boolean.or("false"))]
    pub strip_prefix: Scalar,
    /// Edits to what the backend gets.
    pub request_headers: Section<HeaderEdits>,
    /// Edits to what the client gets.
    pub response_headers: Section<HeaderEdits>,
    /// A request over the limit gets 429.
    pub rate_limit: Section<RateLimit>,
    /// Compress responses with gzip, brotli or zstd.
    #[schemars(transform = Boolean.or("false"))]
    pub compress: Scalar,
    /// Add a `Via` header to requests, or not, whatever the top level says.
    #[schemars(transform = Boolean)]
    pub via: Scalar,
    /// Protocols that a client may upgrade to, besides WebSocket. Their bytes are tunnelled.
    pub upgrades: List<Text>,
    /// Turns on the response cache; `{}` follows the origin's headers.
    pub cache: Section<RouteCache>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RouteCache {
    /// The lifetime of a response that gives none, in place of a guess from `Last-Modified`.
    #[schemars(transform = Duration)]
    pub default_ttl: Scalar,
    /// How long a stale response may stand in for an error, if it says nothing of that itself.
    #[schemars(transform = Duration.or("0s"))]
    pub stale_if_error: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["to"]))]
pub struct Redirect {
    /// An `http://` or `https://` URL, to which the request's path and query are added.
    pub to: Scalar,
    /// The redirect's status.
    #[schemars(transform = OneOf(&["301", "302", "303", "307", "308"]).or("308"))]
    pub status: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["url"]))]
pub struct Keyspace {
    /// The Redis server to read from.
    pub url: Scalar,
    /// How a `rediss://` URL is connected to.
    pub tls: Section<ClientTls>,
    /// Only keys that begin with this can be read.
    pub key_prefix: Scalar,
    /// The longest a copy is kept.
    #[schemars(transform = Duration.or("5s"))]
    pub ttl: Scalar,
    /// The most copies kept.
    #[schemars(transform = Count.or("15000"))]
    pub capacity: Scalar,
    /// The most bytes kept.
    #[schemars(transform = Size.or("64MiB"))]
    pub size: Scalar,
    /// A larger value gets 502.
    #[schemars(transform = Size.or("1MiB"))]
    pub max_object: Scalar,
    /// The `Content-Type` of values.
    #[schemars(transform = Anything.or("application/octet-stream"))]
    pub content_type: Scalar,
    /// Lookups that may wait on Redis; one more gets 503.
    #[schemars(transform = Number(1, 1_000_000).or("256"))]
    pub concurrency: Scalar,
    /// The longest a lookup waits on Redis.
    #[schemars(transform = Duration.or("1s"))]
    pub timeout: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct HeaderEdits {
    /// Headers to add, in place of any of the same name.
    pub set: Entries<Text>,
    /// Headers to drop.
    pub remove: Vec<Text>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["requests"]))]
pub struct RateLimit {
    /// Requests allowed in each `per`.
    #[schemars(transform = Count)]
    pub requests: Scalar,
    /// The period.
    #[schemars(transform = Duration.or("1s"))]
    pub per: Scalar,
    /// Requests allowed at once; as `requests` if left out.
    #[schemars(transform = Count)]
    pub burst: Scalar,
    /// Count by this header's value instead of by the client's address.
    pub header: Scalar,
    /// Hold the limit across replicas. Needs a shared `store`.
    #[schemars(transform = Boolean.or("false"))]
    pub shared: Scalar,
}
