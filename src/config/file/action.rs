//! The keys of what a route can do in place of forwarding.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{ClientTls, Scalar, Section, Texts};
use crate::config::schema::Form::{
    Anything, Boolean, Count, Duration, Example, Number, OneOf, PathOrOff, Size,
};
use crate::config::schema::exclusive;

pub const REDIRECT_STATUSES: &[&str] = &["301", "302", "303", "307", "308"];

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("oneOf" = [{"required": ["to"]}, {"required": ["location"]}]))]
pub struct Redirect {
    /// An `http://` or `https://` URL, to which the request's path and query are added.
    #[schemars(transform = Example("https://example.com"))]
    pub to: Scalar,
    /// In place of `to`, the whole of where to go: a URL or a path. It may hold variables.
    pub location: Scalar,
    /// The redirect's status.
    #[schemars(transform = OneOf(REDIRECT_STATUSES).or("308"))]
    pub status: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(transform = exclusive(&["body", "file"]))]
pub struct Page {
    /// The status, in place of 200, or for an error page, of the error's.
    #[schemars(transform = Number(200, 599), extend("examples" = [404]))]
    pub status: Scalar,
    /// The body, which may hold variables.
    #[schemars(extend("minLength" = 0))]
    pub body: Scalar,
    /// In place of `body`, a file that is read with the config and sent as it is.
    pub file: Scalar,
    /// The media type, in place of plain text or of what the file's name says.
    pub content_type: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Files {
    /// The directory to which the request's path is added. A child without it amends its parent's.
    #[schemars(transform = Example("/var/www"))]
    pub root: Scalar,
    /// The file that stands for a directory, or a list to try in turn. `off` for none.
    #[schemars(transform = Anything.or("index.html"))]
    pub index: Texts,
    /// Extensions to try on a path that names no file, so that `/about` gives `about.html`.
    #[schemars(transform = Example("html"))]
    pub extensions: Texts,
    /// The path of the file to serve when there is no other, or `off`. Not beside a pool.
    #[schemars(transform = PathOrOff)]
    pub fallback: Scalar,
    /// Serve `FILE.br`, `FILE.zst` or `FILE.gz` in place of `FILE` to a client that accepts it.
    #[schemars(transform = Boolean.or("true"))]
    pub precompressed: Scalar,
    /// The `Cache-Control` of the files, and not of errors or of a pool's responses.
    pub cache_control: Scalar,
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
