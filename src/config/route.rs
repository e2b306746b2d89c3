//! The validated settings of a route.

use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

use super::{Access, Auth, Cors, Keyspace, Matcher, Timeouts};
use crate::path::PathPattern;
use crate::template::Template;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Route {
    pub name: Option<String>,
    /// Where it is written, such as `routes[2].routes[0]`.
    pub place: String,
    pub matcher: Matcher,
    /// Tried before the action.
    pub files: Option<Arc<Files>>,
    pub action: Action,
    pub access: Access,
    pub auth: Option<Auth>,
    pub cors: Option<Arc<Cors>>,
    pub rate_limit: Option<Arc<RateLimit>>,
    pub body_size: Option<u64>,
    pub rewrite: Option<Rewrite>,
    pub response_headers: HeaderEdits,
    /// The narrowest range first.
    pub error_pages: Vec<(RangeInclusive<u16>, Arc<Page>)>,
    pub compress: bool,
    /// The rest is set only on a route that forwards.
    pub request_headers: HeaderEdits,
    pub timeouts: RouteTimeouts,
    pub rewrite_location: Option<Replacements>,
    pub rewrite_cookie_path: Option<Replacements>,
    pub intercept_errors: bool,
    pub via: bool,
    /// The protocols that are tunnelled besides WebSocket.
    pub upgrades: Vec<String>,
    pub cache: Option<RouteCache>,
    pub mirror: Option<Mirror>,
}

impl Route {
    /// Whether it serves what a backend, a disk or Redis holds.
    pub fn has_content(&self) -> bool {
        self.has_pool_or_files() || matches!(self.action, Action::Redis { .. })
    }

    pub fn has_pool_or_files(&self) -> bool {
        self.files.is_some() || self.action.pools().next().is_some()
    }

    /// Whether it answers every request with an error.
    pub fn refuses(&self) -> bool {
        matches!(&self.action, Action::Respond(page) if page.status >= Some(StatusCode::BAD_REQUEST))
    }

    /// The headers that its backends get from an auth server.
    pub fn copied_headers(&self) -> &[String] {
        match &self.auth {
            Some(Auth::Forward(settings)) => &settings.copy_headers,
            _ => &[],
        }
    }

    pub fn guards_more_than(&self, other: &Self) -> bool {
        let has_own_access = self.access.is_stricter_than(&other.access);
        let has_own_auth = self.auth.is_some() && self.auth != other.auth;
        (self.refuses() && !self.is_not_found_page()) || has_own_access || has_own_auth
    }

    /// Whether it only gives a page to the 404 that a request would get with no route.
    fn is_not_found_page(&self) -> bool {
        matches!(&self.action, Action::Respond(page) if page.status == Some(StatusCode::NOT_FOUND))
            && self.matcher.path.is_root()
            && self.matcher.conditions.is_empty()
    }

    pub fn is_guarded(&self) -> bool {
        self.access.is_restricted() || self.auth.is_some() || self.refuses()
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Action {
    /// For a route that has only files.
    #[default]
    NotFound,
    /// An index into [`Config::pools`](super::Config::pools).
    Pool(usize),
    /// Such indices with their weights, of which at least one is not zero.
    Split(Arc<[(usize, u32)]>),
    Redirect {
        to: Destination,
        status: u16,
    },
    Respond(Arc<Page>),
    Redis {
        keyspace: Arc<Keyspace>,
        content_type: String,
        /// The keys follow this path, also for a child that inherits the action.
        base: PathPattern,
    },
}

impl Action {
    pub fn pools(&self) -> impl Iterator<Item = usize> {
        let (one, several) = match self {
            Self::Pool(pool) => (Some(*pool), &[][..]),
            Self::Split(shares) => (None, &**shares),
            _ => (None, &[][..]),
        };
        one.into_iter().chain(several.iter().map(|(pool, _)| *pool))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Destination {
    /// An absolute URL with no query and no trailing slash, to which the target is added.
    Base(String),
    Location(Template),
}

/// A response that the configuration gives.
#[derive(Debug, PartialEq)]
pub struct Page {
    /// `None` is 200, or for an error page, the error's status.
    pub status: Option<StatusCode>,
    pub content_type: String,
    pub body: Option<PageBody>,
}

#[derive(Debug, PartialEq)]
pub enum PageBody {
    Fixed(Bytes),
    Template(Template),
}

#[derive(Debug, PartialEq)]
pub struct Files {
    pub root: PathBuf,
    /// File names, tried in turn for a directory.
    pub index: Vec<String>,
    /// Relative to `root`.
    pub fallback: Option<PathBuf>,
    pub precompressed: bool,
    pub cache_control: Option<String>,
}

/// By the file's name. Text is taken to be in UTF-8.
pub fn media_type_of(file: &Path) -> String {
    match mime_guess::from_path(file).first_raw() {
        Some(text) if text.starts_with("text/") => format!("{text}; charset=utf-8"),
        other => other.unwrap_or("application/octet-stream").into(),
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Rewrite {
    StripSegments(usize),
    To(Template),
}

/// Prefixes, the longest first, and what is put in place of each.
pub type Replacements = Arc<[(String, Template)]>;

/// Each takes the place of the pool's.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RouteTimeouts {
    pub connect: Option<Duration>,
    pub response: Option<Duration>,
    pub stream_idle: Option<Duration>,
}

impl RouteTimeouts {
    pub fn over(&self, pool: &Timeouts) -> Timeouts {
        Timeouts {
            connect: self.connect.unwrap_or(pool.connect),
            response: self.response.unwrap_or(pool.response),
            stream_idle: self.stream_idle.unwrap_or(pool.stream_idle),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RouteCache {
    /// For a response that gives no lifetime; `None` guesses one from `Last-Modified`.
    pub default_ttl: Option<Duration>,
    pub stale_if_error: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mirror {
    pub pool: usize,
    pub percent: f64,
    pub body_size: u64,
}

/// Names keep the case they were written in.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HeaderEdits {
    /// In these, `*` stands for any text.
    pub remove: Vec<String>,
    pub set: Vec<(String, Template)>,
    pub add: Vec<(String, Template)>,
}

impl HeaderEdits {
    pub fn is_empty(&self) -> bool {
        self.set.is_empty() && self.remove.is_empty() && self.add.is_empty()
    }

    /// The headers that are written, by `set` and then by `add`.
    pub fn written(&self) -> impl Iterator<Item = &(String, Template)> {
        self.set.iter().chain(&self.add)
    }

    pub fn values_of(&self, name: &str) -> impl Iterator<Item = &Template> {
        let named = self.written().filter(|it| it.0.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value)
    }

    pub fn removes(&self, name: &[u8]) -> bool {
        self.remove.iter().any(|it| matches(it.as_bytes(), name))
    }
}

/// Ignores case, and takes time in proportion to the two lengths.
fn matches(pattern: &[u8], name: &[u8]) -> bool {
    let mut pieces = pattern.split(|&b| b == b'*');
    let (first, Some(last)) = (pieces.next().unwrap_or_default(), pieces.next_back()) else {
        return pattern.eq_ignore_ascii_case(name);
    };
    let after = |rest: &'_ [u8], piece: &[u8]| {
        let mut windows = rest.windows(piece.len());
        Some(windows.position(|it| it.eq_ignore_ascii_case(piece))? + piece.len())
    };
    let between = (name.len().checked_sub(last.len())).and_then(|end| name.get(first.len()..end));
    between.is_some_and(|between| {
        let mut inner = pieces.filter(|piece| !piece.is_empty());
        name[..first.len()].eq_ignore_ascii_case(first)
            && name[name.len() - last.len()..].eq_ignore_ascii_case(last)
            && (inner.try_fold(between, |rest, piece| rest.get(after(rest, piece)?..))).is_some()
    })
}

#[derive(Clone, Debug, PartialEq)]
pub struct RateLimit {
    pub requests: NonZeroU32,
    pub per: Duration,
    pub burst: NonZeroU32,
    /// `None` counts by the client's address.
    pub header: Option<String>,
    /// Only with a Redis store.
    pub shared: bool,
    /// Tells the route where it is written from every other, on all replicas and after a reload.
    /// The children of that route share its count.
    pub scope: Vec<Vec<u8>>,
}
