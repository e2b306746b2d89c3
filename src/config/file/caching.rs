//! The keys of the response cache, and of a route's `cache`.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{
    Alternatives, ClientTls, Entries, List, Scalar, Section, Sentinel, Short, Texts, When,
};
use crate::config::schema::Form::{Boolean, Duration, Example, NotEmpty, Size};
use crate::config::yaml::Text;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ResponseCache {
    /// Use this cache.
    #[schemars(transform = Boolean.or("true"))]
    pub enabled: Scalar,
    /// The memory for all responses, heads and index included.
    #[schemars(transform = Size.or("256MiB"))]
    pub size: Scalar,
    /// A larger body is not kept in memory. At most `size`.
    #[schemars(transform = Size.or("16MiB"))]
    pub max_object: Scalar,
    /// A tier on disk, under the one in memory, which outlives the process.
    pub disk: Section<DiskCache>,
    /// The tier in Redis, for routes whose `cache` is `shared`.
    pub shared: SharedCache,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["dir"]))]
pub struct DiskCache {
    /// A directory for this replica's responses. It is made if it is missing.
    #[schemars(transform = Example("/var/lib/cirque/cache"))]
    pub dir: Scalar,
    /// The disk space for all responses, and so the limit for one.
    #[schemars(transform = Size.or("10GiB"))]
    pub size: Scalar,
    /// The memory for the index, at up to 200 bytes for each file.
    #[schemars(transform = Size.or("256MiB"))]
    pub index: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SharedCache {
    /// The memory in Redis for all responses.
    #[schemars(transform = Size.or("64MiB"))]
    pub size: Scalar,
    /// A larger body is fetched by each replica. At most a thirty-second of `size`.
    #[schemars(transform = Size.or("1MiB"))]
    pub max_object: Scalar,
    /// A Redis server for responses, in place of the store's.
    pub url: Scalar,
    /// Find that Redis through Sentinel.
    pub sentinel: Section<Sentinel>,
    /// URLs of nodes from which to discover a Redis Cluster for responses.
    #[schemars(transform = NotEmpty)]
    pub cluster: List<Text>,
    /// How `rediss://` URLs are connected to.
    pub tls: Section<ClientTls>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RouteCache {
    /// Lifetimes by status, class (`2xx`) or range, in place of the origin's. A single value is for 200.
    #[schemars(transform = Duration.for_short(), transform = Example("{200: 10m, 404: 1m}"))]
    pub ttl: Short<Entries<Text>>,
    /// The lifetime of a response that gives none, in place of a guess from `Last-Modified`.
    #[schemars(transform = Duration)]
    pub default_ttl: Scalar,
    /// How long a stale response is served while it is refreshed, if it says nothing of that itself.
    #[schemars(transform = Duration.or("0s"))]
    pub stale_while_revalidate: Scalar,
    /// How long a stale response may stand in for an error, if it says nothing of that itself.
    #[schemars(transform = Duration.or("0s"))]
    pub stale_if_error: Scalar,
    /// What tells one response from another.
    pub key: CacheKey,
    /// Cookies to take off the requests that the cache handles. In a name, `*` stands for any text.
    #[schemars(transform = Example("_ga*"))]
    pub ignore_cookies: Texts,
    /// Conditions, as in `when`, that send a request past the cache. In a list, any member will do.
    #[schemars(schema_with = "crate::config::schema::one_or_more::<When>")]
    #[schemars(transform = Example("{cookie: {session: {present: true}}}"))]
    pub bypass: Alternatives,
    /// Honour a request's `Cache-Control`. Turned off, no client can force a fetch.
    #[schemars(transform = Boolean.or("true"))]
    pub client_directives: Scalar,
    /// Fetch and keep a large body in ranges of this size, as they are asked for.
    #[schemars(transform = Size)]
    pub slice: Scalar,
    /// Share responses through Redis, so that the replicas together make one fetch.
    #[schemars(transform = Boolean.or("false"))]
    pub shared: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct CacheKey {
    /// Parameters to take off the request. In a name, `*` stands for any text.
    #[schemars(transform = Example("utm_*"))]
    pub ignore_query: Texts,
    /// Put the request's parameters in the order of their names.
    #[schemars(transform = Boolean.or("false"))]
    pub sort_query: Scalar,
    /// Headers whose values are added to the key.
    #[schemars(transform = Example("X-Country"))]
    pub headers: Texts,
    /// Cookies whose values are added to the key.
    #[schemars(transform = Example("currency"))]
    pub cookies: Texts,
}
