//! An explanation. Its names are those of `cirque explain --json`.

use serde::Serialize;

#[derive(Serialize)]
pub struct Explanation {
    /// `None` if its head is refused.
    pub request: Option<Asked>,
    pub lane: ChosenLane,
    pub route: Option<ChosenRoute>,
    pub rate_limit: Option<RateLimit>,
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
            lane,
            route: None,
            rate_limit: None,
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
    pub from_trusted_proxy: bool,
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
    pub beats: Vec<Beaten>,
}

#[derive(Serialize)]
pub struct Match {
    pub index: usize,
    pub host: String,
    pub path: String,
}

#[derive(Serialize)]
pub struct Beaten {
    #[serde(flatten)]
    pub rule: Match,
    pub why: &'static str,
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
    pub default_ttl: Option<String>,
    pub stale_if_error: Option<String>,
}

#[derive(Serialize)]
pub struct Pool {
    pub name: String,
    pub balance: &'static str,
    pub hashed: Option<String>,
    pub backends: Vec<String>,
}

#[derive(Serialize)]
pub struct Affinity {
    pub mode: &'static str,
    /// Where the key is looked for.
    pub source: String,
    pub key_found: bool,
    /// Known only from a cookie that Cirque issued.
    pub backend: Option<String>,
    pub ttl: String,
    pub strict: bool,
    pub why: String,
    /// A strict session whose backend the file does not have.
    #[serde(skip)]
    pub(super) is_lost: bool,
}

/// Names alone, since a value may be a secret.
#[derive(Serialize)]
pub struct Edits {
    pub set: Vec<String>,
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
    Redirect {
        status: u16,
        location: String,
    },
    /// An answer of Cirque's own that is no failure.
    Respond {
        status: u16,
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
