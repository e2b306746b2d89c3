//! The keys of a route: which requests it is for, and its options.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{
    Auth, Cors, Entries, Files, Keyspace, List, Nothing, Optional, Page, RateLimit, Redirect,
    RouteCache, Scalar, Section, Shape, Short, Texts,
};
use crate::config::schema::Form::{
    Anything, Boolean, Duration, Example, NotEmpty, Number, Off, OneOf, Path, Priority, Size,
};
use crate::config::schema::exclusive;
use crate::config::yaml::{At, Text};

const PATHS: &[&str] = &["path", "path_exact", "path_prefix", "path_regex"];

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(transform = exclusive(PATHS))]
#[schemars(transform = exclusive(&["pool", "split", "redirect", "respond", "redis"]))]
pub struct Route {
    /// Labels the route in logs, metrics and `explain`.
    pub name: Scalar,
    /// The names of the listeners that the route is for. Leave it out for all.
    #[schemars(transform = Example("https"))]
    pub listener: Texts,
    /// `example.com` or `*.example.com`, without a port, or a list. Leave it out for any host.
    #[schemars(transform = Example("example.com"))]
    pub host: Texts,
    /// A prefix of whole segments: `/api` matches `/api/users`, not `/apis`.
    #[schemars(transform = Path.or("/"))]
    pub path: Scalar,
    /// The whole path.
    #[schemars(transform = Path)]
    pub path_exact: Scalar,
    /// A prefix of bytes: `/api` matches `/apis` too.
    #[schemars(transform = Path)]
    pub path_prefix: Scalar,
    /// A regular expression that matches somewhere in the path.
    #[schemars(transform = Example("'[.]php$'"))]
    pub path_regex: Scalar,
    /// The methods that the route is for. `GET` includes `HEAD`.
    #[schemars(transform = Example("GET"))]
    pub method: Texts,
    /// More conditions, all of which must hold.
    pub when: Section<When>,
    /// Among the routes of one host, the higher wins.
    #[schemars(transform = Priority.or("0"))]
    pub priority: Scalar,

    /// The pool that serves the route.
    #[schemars(transform = Example("web"))]
    pub pool: Scalar,
    /// Pools with their weights, in place of one pool. A session stays in the pool that it has.
    #[schemars(transform = Example("{shop: 95, canary: 5}"))]
    pub split: Section<Entries<Text>>,
    /// Serve files. Beside a pool, the pool gets what no file answers. A single value is `root`.
    pub files: Short<Files>,
    /// Answer with a redirect, in place of a pool.
    pub redirect: Section<Redirect>,
    /// Answer with a fixed response, in place of a pool. A single value is `status`.
    #[schemars(transform = Number(200, 599).for_short())]
    pub respond: Short<Page>,
    /// Serve the values of Redis keys, in place of a pool.
    pub redis: Section<Keyspace>,

    /// Addresses and CIDRs that may use the route; all others get 403. Or `all`.
    #[schemars(transform = Example("10.0.0.0/8"))]
    pub allow: Texts,
    /// Addresses and CIDRs that get 403. Or `all`, or `none`.
    #[schemars(transform = Example("192.0.2.0/24"))]
    pub deny: Texts,
    /// Require a password, or an auth server's approval.
    #[schemars(transform = Off.for_short())]
    pub auth: Short<Auth>,
    /// Let pages of other origins use the route.
    #[schemars(transform = Off.for_short())]
    pub cors: Short<Cors>,
    /// A request over the limit gets 429.
    #[schemars(transform = Off.for_short())]
    pub rate_limit: Short<RateLimit>,
    /// A larger request body gets 413, whatever `limits.body_size` is.
    #[schemars(transform = Size)]
    pub body_size: Scalar,
    /// In place of the pool's.
    pub timeouts: RouteTimeouts,
    /// Retry a POST or a PATCH as a GET is retried, though a backend may have processed it.
    #[schemars(transform = Boolean.or("false"))]
    pub retry_unsafe: Scalar,

    /// Take the route's path off the front of the request's.
    #[schemars(transform = Boolean.or("false"))]
    pub strip_prefix: Scalar,
    /// The path, and perhaps the query, to use in place of the request's. It may hold variables.
    #[schemars(transform = Example("/v2${path.rest}"))]
    pub rewrite: Scalar,
    /// Edits to what the backend gets.
    pub request_headers: Section<HeaderEdits>,
    /// Edits to what the client gets.
    pub response_headers: Section<HeaderEdits>,
    /// Prefixes to replace in a backend's `Location`. `true` undoes `strip_prefix`.
    #[schemars(transform = Boolean.for_short(), transform = Example("{/: /app/}"))]
    pub rewrite_location: Short<Entries<Text>>,
    /// Prefixes to replace in the paths of a backend's cookies. `true` undoes `strip_prefix`.
    #[schemars(transform = Boolean.for_short(), transform = Example("{/: /app/}"))]
    pub rewrite_cookie_path: Short<Entries<Text>>,
    /// Pages for Cirque's own errors, by status, class (`5xx`) or range. A single value is `file`.
    #[schemars(transform = Off.for_short(), transform = Example("{502: down.html}"))]
    pub error_pages: Short<Entries<Shape<Page>>>,
    /// Use `error_pages` for a backend's errors too.
    #[schemars(transform = Boolean.or("false"))]
    pub intercept_errors: Scalar,
    /// Compress responses with gzip, brotli or zstd.
    #[schemars(transform = Boolean.or("false"))]
    pub compress: Scalar,
    /// Add a `Via` header to requests, or not, whatever the top level says.
    #[schemars(transform = Boolean)]
    pub via: Scalar,
    /// Protocols that a client may upgrade to, besides WebSocket. Their bytes are tunnelled.
    #[schemars(transform = Example("SPDY/3.1"))]
    pub upgrades: List<Text>,
    /// Turns on the response cache; `{}` follows the origin's headers.
    #[schemars(transform = Off.for_short())]
    pub cache: Short<RouteCache>,
    /// Send copies of requests to another pool, whose answers are dropped.
    #[schemars(transform = Off.for_short())]
    pub mirror: Short<Mirror>,
    /// Whether its requests are written to the access log.
    #[schemars(transform = Boolean.or("true"))]
    pub access_log: Scalar,

    /// Children, which inherit this route's conditions and options.
    #[schemars(transform = NotEmpty, transform = Example("{path: /api, pool: web}"))]
    pub routes: List<At<Route>>,
}

/// One set of conditions, or a list of them.
pub type Alternatives = Optional<Shape<Box<When>, At<When>>>;

/// Text, a list of which any will do, or a test.
pub type Values = Entries<Shape<ValueTest, Text>>;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(transform = exclusive(PATHS))]
pub struct When {
    /// What each of these headers must be.
    pub header: Values,
    /// What each of these cookies must be.
    pub cookie: Values,
    /// What each of these parameters must be, once it is decoded.
    pub query: Values,
    /// Addresses and CIDRs, among which the client's must be.
    #[schemars(transform = Example("10.0.0.0/8"))]
    pub client: Texts,
    /// How the client connected.
    #[schemars(transform = OneOf(&["http", "https"]))]
    pub scheme: Scalar,
    /// As a route's `method`, for use under `not`.
    #[schemars(transform = Example("GET"))]
    pub method: Texts,
    /// As a route's `path`, for use under `not`.
    #[schemars(transform = Path)]
    pub path: Scalar,
    /// As a route's `path_exact`.
    #[schemars(transform = Path)]
    pub path_exact: Scalar,
    /// As a route's `path_prefix`.
    #[schemars(transform = Path)]
    pub path_prefix: Scalar,
    /// As a route's `path_regex`.
    pub path_regex: Scalar,
    /// Conditions that must not all hold. In a list, that goes for each member.
    #[schemars(schema_with = "crate::config::schema::one_or_more::<When>")]
    #[schemars(transform = Example("{path: /public}"))]
    pub not: Alternatives,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("minProperties" = 1, "maxProperties" = 1))]
pub struct ValueTest {
    /// A regular expression that matches somewhere in the value.
    pub regex: Scalar,
    /// Whether there is such a value at all.
    #[schemars(transform = Boolean)]
    pub present: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RouteTimeouts {
    /// Connecting to a backend.
    #[schemars(transform = Duration)]
    pub connect: Scalar,
    /// How long a request that may be sent twice waits for one backend's head, before it tries another.
    #[schemars(transform = Duration)]
    pub r#try: Scalar,
    /// The wait for the response head, over all attempts, and each gap in a body of known length.
    #[schemars(transform = Duration)]
    pub response: Scalar,
    /// Each gap in an event stream, an upgraded connection or a body of unknown length.
    #[schemars(transform = Duration)]
    pub stream_idle: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["pool"]))]
pub struct Mirror {
    /// The pool that gets the copies.
    pub pool: Scalar,
    /// The share of requests that is copied, from 0 to 100.
    #[schemars(transform = Anything.or("100"))]
    pub percent: Scalar,
    /// A request with a larger body is not copied.
    #[schemars(transform = Size.or("1MiB"))]
    pub body_size: Scalar,
}

/// One value, or a list with one for each line.
pub type Lines = Entries<Shape<Nothing, Text>>;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct HeaderEdits {
    /// Headers to send in place of any of the same name. Values may hold variables.
    #[schemars(transform = Example("{X-Frame-Options: DENY}"))]
    pub set: Lines,
    /// Headers to send beside any of the same name. Values may hold variables.
    #[schemars(transform = Example("{Vary: Cookie}"))]
    pub add: Lines,
    /// Headers to drop. In a name, `*` stands for any text.
    #[schemars(transform = Example("X-Debug-*"))]
    pub remove: Vec<Text>,
}
