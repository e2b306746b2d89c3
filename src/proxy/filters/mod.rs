//! What a route's options do to a request and its response. A new one is a file here, and a line
//! in [`ALL`].

mod access;
pub mod auth;
mod backend_urls;
pub mod compression;
mod cors;
mod headers;
mod max_forwards;
pub mod rate_limit;
mod rewrite;
mod via;

use async_trait::async_trait;

use super::Failure;
use super::exchange::Exchange;
use crate::config::Route;
use crate::http_cache::Key;
use crate::wire::{Fields, Reply, Request, Response};

/// In the order in which they run, in every phase. A rate limit comes before `auth`, to slow down
/// guessing, and so does CORS, since a preflight has no credentials.
const ALL: &[&dyn Filter] = &[
    &access::AccessControl,
    &rate_limit::RateLimiting,
    &cors::CrossOrigin,
    &backend_urls::BackendUrls,
    &auth::Authentication,
    &max_forwards::MaxForwards,
    &rewrite::Rewriting,
    &via::Via,
    &headers::Headers,
    &compression::Compression,
];

/// Each hook is named for its phase in Pingora's `ProxyHttp`, and by default does nothing.
#[async_trait]
pub trait Filter: Sync {
    /// Asked once for each request. Unless it says so, the filter costs nothing more.
    fn applies_to(&self, route: &Route, request: &Request) -> bool;

    /// Before any of the body is read. A reply, or a failure, answers the request.
    async fn request_filter(&self, _: &mut Exchange) -> Result<Option<Reply>, Failure> {
        Ok(None)
    }

    /// Adds whatever the filter tells the backend that could change its response.
    fn cache_key(&self, _: &Exchange, _: &Route, _: &mut Key) {}

    /// The fields that a backend gets, other than the framing. It may be asked more than once.
    fn upstream_request_filter(&self, _: &Exchange, _: &Route, _: &mut Fields) {}

    fn request_trailer_filter(&self, _: &Route, _: &mut Fields) {}

    /// The fields that the client gets with a final head, other than the framing.
    fn response_filter(
        &self,
        _: &Exchange,
        _: &Route,
        _: &Response,
        _: &mut Fields,
    ) -> Option<Box<dyn BodyFilter>> {
        None
    }

    fn response_trailer_filter(&self, _: &Route, _: &mut Fields) {}
}

/// The fields that a [`BodyFilter`] makes untrue.
pub const DIGESTS: [&str; 3] = ["content-digest", "content-md5", "repr-digest"];

/// Rewrites the body of one response, which then has no stated length.
pub trait BodyFilter: Send + Sync {
    /// Takes the next piece, and gives whatever output is ready.
    fn response_body_filter(&mut self, piece: &[u8], last: bool) -> Result<Vec<u8>, Failure>;
}

/// Those that apply to one request, as a bit for each.
#[derive(Clone, Copy, Default)]
pub struct Filters(u32);

impl Filters {
    pub fn of(route: &Route, request: &Request) -> Self {
        let bit = |filter: &&dyn Filter| u32::from(filter.applies_to(route, request));
        Self(ALL.iter().rev().fold(0, |bits, it| bits << 1 | bit(it)))
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl Iterator for Filters {
    type Item = &'static dyn Filter;

    fn next(&mut self) -> Option<Self::Item> {
        let filter = ALL.get(self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(*filter)
    }
}
