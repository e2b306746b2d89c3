//! The validated settings of a route.

use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

use super::{Access, Auth, Cors, Files, HeaderEdits, Keyspace, Matcher, RouteCache, Timeouts};
use crate::path::{PathPattern, normalise};
use crate::template::{Template, Variable};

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
    /// Its requests are left out of the access log.
    pub is_unlogged: bool,
    /// The rest is set only on a route that forwards.
    pub request_headers: HeaderEdits,
    pub timeouts: RouteTimeouts,
    pub rewrite_location: Option<Replacements>,
    pub rewrite_cookie_path: Option<Replacements>,
    pub intercept_errors: bool,
    /// Any request may be sent twice, whatever its method.
    pub retry_unsafe: bool,
    pub via: bool,
    /// The protocols that are tunnelled besides WebSocket.
    pub upgrades: Vec<String>,
    pub cache: Option<Arc<RouteCache>>,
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

    /// The headers that its backends get from an auth server.
    pub fn copied_headers(&self) -> &[String] {
        match &self.auth {
            Some(Auth::Forward(settings)) => &settings.copy_headers,
            _ => &[],
        }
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

#[derive(Clone, Debug, PartialEq)]
pub enum Rewrite {
    StripSegments(usize),
    /// `strip_prefix` on a path that need not end with a segment.
    StripBytes(Template),
    To(Template),
}

impl Rewrite {
    pub fn template(&self) -> Option<&Template> {
        match self {
            Self::StripSegments(_) => None,
            Self::StripBytes(template) | Self::To(template) => Some(template),
        }
    }

    /// Another normal path that comes to the same. With the prefix `/app` taken off, `/appadmin`
    /// and `/app/admin` are both `/admin`.
    pub fn synonym_of(&self, normal: &[u8]) -> Option<Vec<u8>> {
        let template = self.template()?;
        let Some(PathPattern::Prefix(prefix)) = &template.path else {
            return None;
        };
        let rest = normal.strip_prefix(&**prefix)?;
        let adds_slash = template.text_before(&Variable::PathRest)?.ends_with('/')
            && !prefix.ends_with(b"/")
            && !rest.starts_with(b"/");
        adds_slash.then(|| normalise(&[prefix, &b"/"[..], rest].concat()).into())
    }
}

/// Prefixes, the longest first, and what is put in place of each.
pub type Replacements = Arc<[(String, Template)]>;

/// Each takes the place of the pool's.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RouteTimeouts {
    pub connect: Option<Duration>,
    pub attempt: Option<Duration>,
    pub response: Option<Duration>,
    pub stream_idle: Option<Duration>,
}

impl RouteTimeouts {
    pub fn over(&self, pool: &Timeouts) -> Timeouts {
        Timeouts {
            connect: self.connect.unwrap_or(pool.connect),
            attempt: self.attempt.or(pool.attempt),
            response: self.response.unwrap_or(pool.response),
            stream_idle: self.stream_idle.unwrap_or(pool.stream_idle),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mirror {
    pub pool: usize,
    pub percent: f64,
    pub body_size: u64,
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
