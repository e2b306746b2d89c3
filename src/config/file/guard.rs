//! The keys that say who may use a route, and how much.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{HeaderEdits, Scalar, Section, Texts};
use crate::config::schema::Form::{Anything, Boolean, Count, Duration, Example};
use crate::config::yaml::Text;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("minProperties" = 1, "maxProperties" = 1))]
pub struct Auth {
    /// Ask for a name and a password.
    pub basic: Section<BasicAuth>,
    /// Ask an auth server about each request.
    pub forward: Section<ForwardAuth>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["file"]))]
pub struct BasicAuth {
    /// An htpasswd file, with bcrypt, apr1, SHA-crypt or SHA-1 hashes.
    #[schemars(transform = Example("htpasswd"))]
    pub file: Scalar,
    /// What the browser shows when it asks.
    #[schemars(transform = Anything.or("Restricted"))]
    pub realm: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["pool"]))]
pub struct ForwardAuth {
    /// The pool of the auth server.
    pub pool: Scalar,
    /// What the auth server is asked for. It may hold variables.
    #[schemars(transform = Anything.or("/"))]
    pub path: Scalar,
    /// Edits to what the auth server gets.
    pub request_headers: Section<HeaderEdits>,
    /// Headers that the backend gets from the auth server's answer, and never from the client.
    #[schemars(transform = Example("X-User"))]
    pub copy_headers: Vec<Text>,
    /// The header of the answer that names the user, if it is none of the usual ones.
    pub user_header: Scalar,
    /// Where to send the client when the answer is 401. It may hold variables.
    pub login: Scalar,
    /// The longest wait for the whole answer.
    #[schemars(transform = Duration.or("5s"))]
    pub timeout: Scalar,
    /// How long a 2xx answer is reused for the very same request; `0s` asks each time.
    #[schemars(transform = Duration.or("0s"))]
    pub cache: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["origins"]))]
pub struct Cors {
    /// Origins such as `https://app.example.com` or `https://*.example.com`, or `*` for any.
    #[schemars(transform = Example("https://app.example.com"))]
    pub origins: Texts,
    /// The methods that they may use. Leave it out for any.
    pub methods: Texts,
    /// The request headers that they may send. Leave it out for any.
    pub headers: Texts,
    /// The response headers that their scripts may read, besides the usual ones.
    pub expose: Texts,
    /// Let them send cookies and credentials. Not with `*`.
    #[schemars(transform = Boolean.or("false"))]
    pub credentials: Scalar,
    /// How long a browser may keep the answer to a preflight.
    #[schemars(transform = Duration.or("10m"))]
    pub max_age: Scalar,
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
