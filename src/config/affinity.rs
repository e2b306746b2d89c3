//! The validated settings of a pool's affinity.

use std::fmt;
use std::time::Duration;

pub use cookie::SameSite;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::KeySource;

#[derive(Clone, Debug, PartialEq)]
pub struct Affinity {
    pub mode: AffinityMode,
    /// Since last use.
    pub ttl: Duration,
    /// Refuse a request rather than move its session.
    pub strict: bool,
    /// Only in `learn` and `mcp`, and only with a secret.
    pub hint: bool,
    pub unknown_backend: UnknownBackend,
}

impl Affinity {
    /// A cookie is issued anew once it is older than this part of the TTL, and lasts that much longer
    /// than the TTL. So it outlives its last use by the TTL, yet few responses set it.
    pub const RENEWALS_PER_TTL: u32 = 10;

    pub fn cookie_lifetime(ttl: Duration) -> Duration {
        ttl + ttl / Self::RENEWALS_PER_TTL
    }
}

/// For a session whose backend this replica has never had. Both run from when it first meets the name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct UnknownBackend {
    pub wait: Duration,
    pub grace: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub enum AffinityMode {
    Cookie(AffinityCookie),
    /// From a header or a cookie, never a query.
    Learn(KeySource),
    Assign(KeySource),
    /// As `Assign`, with the client's address for the key.
    Address,
    Mcp,
}

impl AffinityMode {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Cookie(_) => "cookie",
            Self::Learn(_) => "learn",
            Self::Assign(_) => "assign",
            Self::Address => "address",
            Self::Mcp => "mcp",
        }
    }

    /// Whether a session is pinned before any backend has seen it.
    pub fn assigns(&self) -> bool {
        matches!(self, Self::Assign(_) | Self::Address)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct AffinityCookie {
    pub name: String,
    /// Turned off only if there is a secret to issue with.
    pub accept_v1: bool,
    pub attributes: CookieAttributes,
}

impl AffinityCookie {
    pub fn named(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            accept_v1: true,
            attributes: CookieAttributes::default(),
        }
    }
}

/// A pool's name as a part of a cookie's. Escaping keeps two pools' cookies apart.
pub fn in_cookie_name(pool: &str) -> impl fmt::Display {
    const NOT_IN_COOKIE_NAME: &AsciiSet = &CONTROLS.add(b':').add(b'[').add(b']');
    utf8_percent_encode(pool, NOT_IN_COOKIE_NAME)
}

/// No value holds `;` or a control character.
#[derive(Clone, Debug, PartialEq)]
pub struct CookieAttributes {
    pub same_site: Option<SameSite>,
    /// `None` goes by how the client has connected.
    pub secure: Option<bool>,
    pub domain: Option<String>,
    pub path: String,
    pub partitioned: bool,
}

impl Default for CookieAttributes {
    fn default() -> Self {
        Self {
            same_site: None,
            secure: None,
            domain: None,
            path: "/".into(),
            partitioned: false,
        }
    }
}
