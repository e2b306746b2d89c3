//! The validated settings of the response cache.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use super::{Condition, Config, Redis, wildcard};

#[derive(Clone, Debug, PartialEq)]
pub struct ResponseCache {
    pub enabled: bool,
    pub size: u64,
    /// No more than `size`.
    pub max_object: u64,
    pub disk: Option<DiskCache>,
    pub shared: SharedCache,
}

#[derive(Clone, Debug, PartialEq)]
pub struct DiskCache {
    pub dir: PathBuf,
    pub size: u64,
    /// In memory.
    pub index: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SharedCache {
    pub size: u64,
    pub max_object: u64,
    /// `None` for the store's.
    pub redis: Option<Redis>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RouteCache {
    /// The narrowest range of statuses first.
    pub ttl: Vec<(RangeInclusive<u16>, Duration)>,
    /// For a response that gives no lifetime; `None` guesses one from `Last-Modified`.
    pub default_ttl: Option<Duration>,
    pub stale_while_revalidate: Duration,
    pub stale_if_error: Duration,
    pub query: QueryRules,
    /// In lower case.
    pub key_headers: Vec<String>,
    pub key_cookies: Vec<String>,
    pub ignored_cookies: NamePatterns,
    /// A request passes the cache by if it meets all the conditions of any member.
    pub bypass: Vec<Vec<Condition>>,
    pub ignores_client_directives: bool,
    pub slice: Option<u64>,
    pub is_shared: bool,
}

impl Config {
    pub fn shares_responses(&self) -> bool {
        let mut rules = self.routes.iter().filter_map(|route| route.cache.as_ref());
        self.caches.response.enabled && rules.any(|rules| rules.is_shared)
    }
}

impl RouteCache {
    pub fn ttl_for(&self, status: u16) -> Option<Duration> {
        let rule = self.ttl.iter().find(|(range, _)| range.contains(&status));
        rule.map(|(_, ttl)| *ttl)
    }
}

/// How a query is spelled for the key and for the backend.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct QueryRules {
    pub ignored: NamePatterns,
    pub is_sorted: bool,
}

impl QueryRules {
    pub fn is_empty(&self) -> bool {
        self.ignored.0.is_empty() && !self.is_sorted
    }
}

/// In these, `*` stands for any text.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct NamePatterns(pub Vec<String>);

impl NamePatterns {
    pub fn matches(&self, name: &[u8]) -> bool {
        (self.0.iter()).any(|pattern| wildcard::matches(pattern.as_bytes(), name))
    }
}
