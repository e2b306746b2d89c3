//! An explanation. Its names are those of `cirque explain --json`.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::proxy::Failure;

#[derive(Serialize)]
pub struct Explanation {
    /// `None` if its head is refused.
    pub request: Option<Asked>,
    pub tls: Option<Tls>,
    pub lane: ChosenLane,
    pub route: Option<ChosenRoute>,
    /// The routes that do not match it.
    pub misses: Vec<Lost>,
    /// What it must pass, in order.
    pub guards: Vec<Guard>,
    pub rate_limit: Option<RateLimit>,
    /// The route's other options that bear on it.
    pub options: Vec<RouteOption>,
    pub cache: Option<Cache>,
    pub pool: Option<Pool>,
    pub affinity: Option<Affinity>,
    pub request_headers: Option<Edits>,
    pub response_headers: Option<Edits>,
    /// The coding that a response gets, if it is of a kind that is compressed.
    pub compression: Option<String>,
    pub outcome: Outcome,
}

impl Explanation {
    pub(super) fn new(outcome: Outcome, lane: ChosenLane) -> Self {
        Self {
            request: None,
            tls: None,
            lane,
            route: None,
            misses: Vec::new(),
            guards: Vec::new(),
            rate_limit: None,
            options: Vec::new(),
            cache: None,
            pool: None,
            affinity: None,
            request_headers: None,
            response_headers: None,
            compression: None,
            outcome,
        }
    }
}

#[derive(Serialize)]
pub struct Asked {
    pub method: String,
    pub host: String,
    pub target: String,
    /// What routes are compared with.
    pub normal_path: String,
    pub version: String,
    pub client: String,
    /// The name of the listener that it is taken to come by.
    pub listener: Option<String>,
    /// Without one of its scheme, no client could send it.
    pub has_listener: bool,
    pub from_trusted_proxy: bool,
}

#[derive(Serialize)]
pub struct Tls {
    /// The file of the certificate that is shown.
    pub certificate: Option<String>,
    /// The name that ACME orders for the host.
    pub acme: Option<String>,
    pub covers_host: bool,
    pub client_auth: &'static str,
    pub http3: bool,
}

#[derive(Serialize)]
pub struct ChosenLane {
    pub name: &'static str,
    pub why: &'static str,
}

#[derive(Serialize)]
pub struct ChosenRoute {
    #[serde(flatten)]
    pub rule: Match,
    /// The other routes that match.
    pub beats: Vec<Lost>,
}

#[derive(Serialize)]
pub struct Match {
    /// Among all routes, with children counted before their parent.
    pub index: usize,
    /// Where it is written, such as `routes[2].routes[0]`.
    pub place: String,
    pub name: Option<String>,
    pub host: String,
    /// The key of its path, such as `path_regex`.
    pub path_key: &'static str,
    pub path: String,
    /// The keys of its other conditions.
    pub conditions: Vec<String>,
    pub priority: i16,
}

#[derive(Serialize)]
pub struct Lost {
    #[serde(flatten)]
    pub rule: Match,
    pub why: String,
    /// How far it got: 0 if the host does not match, 1 if the path does not, and otherwise 2.
    #[serde(skip)]
    pub nearness: u8,
}

pub type Guard = RouteOption;

#[derive(Serialize)]
pub struct RouteOption {
    pub key: &'static str,
    pub effect: String,
}

#[derive(Serialize)]
pub struct RateLimit {
    pub requests: u32,
    pub per: String,
    pub burst: u32,
    pub header: Option<String>,
    pub shared: bool,
}

#[derive(Serialize)]
pub struct Cache {
    pub consulted: bool,
    pub why: &'static str,
    /// What `Cache-Status` gives as `fwd` while nothing is stored.
    pub forward: Option<&'static str>,
    pub key: Vec<KeyPart>,
    /// By status.
    pub ttl: BTreeMap<String, String>,
    pub default_ttl: Option<String>,
    pub stale_while_revalidate: Option<String>,
    pub stale_if_error: Option<String>,
    pub response: Option<Storing>,
}

#[derive(Serialize)]
pub struct KeyPart {
    pub name: String,
    /// `None` if it may be a secret.
    pub value: Option<String>,
}

/// What becomes of the backend's answer, if the question gave one.
#[derive(Serialize)]
pub struct Storing {
    pub status: u16,
    pub stored: bool,
    /// As the metrics have it.
    pub reason: Option<&'static str>,
    pub why: String,
}

#[derive(Serialize)]
pub struct Pool {
    pub name: String,
    pub balance: &'static str,
    pub hashed: Option<String>,
    pub backends: Vec<String>,
    /// The source that lists them, in place of the file.
    pub discovery: Option<String>,
    pub proxy_protocol: Option<&'static str>,
    /// What `retry_on` and `timeouts.try` do to this request. `None` if the pool has neither.
    pub retries: Option<String>,
    pub tries_when_all_down: bool,
}

#[derive(Serialize)]
pub struct Affinity {
    pub mode: &'static str,
    /// Where the key is looked for.
    pub source: String,
    pub key_found: bool,
    /// Known only from a cookie or a hint that Cirque issued.
    pub backend: Option<String>,
    pub ttl: String,
    pub strict: bool,
    /// Whether a new session is given a hint.
    pub hint: bool,
    pub why: String,
    /// For a strict session whose backend the file does not have.
    #[serde(skip)]
    pub(super) refusal: Option<Failure>,
}

/// Names alone, since a value may be a secret.
#[derive(Serialize)]
pub struct Edits {
    pub set: Vec<String>,
    pub add: Vec<String>,
    pub remove: Vec<String>,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Outcome {
    Forward {
        method: String,
        target: String,
        headers: Vec<Header>,
    },
    CacheOnly,
    Tcp {
        /// `none`, `passed` or `ended`.
        tls: &'static str,
        close_on_down: bool,
    },
    Redirect {
        status: u16,
        location: String,
    },
    /// An answer of Cirque's own that is no failure.
    Respond {
        status: u16,
    },
    File {
        status: u16,
        path: String,
    },
    Redis {
        key: String,
    },
    Refuse {
        status: u16,
        failure: &'static str,
        why: String,
    },
}

#[derive(Serialize)]
pub struct Header {
    pub name: String,
    pub value: Option<String>,
    /// Why there is no value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub withheld: Option<&'static str>,
}
