//! A request, as the cache sees it, and which stored response will do for it.

use std::cell::LazyCell;
use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode};
use tokio::time::Instant;

use super::directives::RequestDirectives;
use super::key::Key;
use super::object::Object;
use super::part::Part;
use super::report::Forward;
use super::sharing::Requester;
use super::tiers::Tier;
use super::vary::{Variance, Vary};
use crate::config::RouteCache;
use crate::wire::{Fields, Framing, Known, Request};

#[derive(Clone)]
pub struct Query {
    pub key: Key,
    pub requester: Requester,
    pub(super) directives: RequestDirectives,
    /// With the other replicas.
    pub(super) is_shared: bool,
    pub(super) began: Instant,
}

#[derive(Default)]
pub struct Found {
    pub object: Option<Arc<Object>>,
    /// The request's, by what the URL's latest response varies on.
    pub(super) variance: Variance,
    /// There is a response for this variant, though perhaps not one for this requester.
    pub(super) is_known: bool,
    pub tier: Tier,
}

impl Found {
    pub(super) fn in_tier(object: Arc<Object>, tier: Tier) -> Self {
        Self {
            variance: object.metadata.variance,
            object: Some(object),
            is_known: true,
            tier,
        }
    }

    /// The response, unless its body is still arriving.
    pub fn into_whole(self) -> Option<Arc<Object>> {
        self.object.filter(|object| !object.is_arriving())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Use,
    /// Use it, and have it validated meanwhile.
    UseAndRefresh,
    Forward(Forward),
}

impl Query {
    /// The error says why the request is none of the cache's business.
    pub fn new(
        request: &Request,
        key: Key,
        requester: Requester,
        route: &RouteCache,
        began: Instant,
    ) -> Result<Self, Forward> {
        if !matches!(request.method, Method::GET | Method::HEAD) {
            return Err(Forward::Method);
        }
        let mut directives = RequestDirectives::of(&request.fields);
        if route.ignores_client_directives {
            directives = RequestDirectives {
                only_if_cached: directives.only_if_cached,
                ..RequestDirectives::default()
            };
        }
        directives
            .stale_if_error
            .get_or_insert(route.stale_if_error);
        let for_the_origin = [Known::IfMatch, Known::IfUnmodifiedSince, Known::Upgrade];
        let special = for_the_origin.iter().any(|&name| request.fields.has(name));
        if special || request.body != Framing::Length(0) || request.authority().is_empty() {
            return Err(Forward::Bypass);
        }
        if directives.no_store {
            return Err(Forward::Request);
        }
        Ok(Self {
            is_shared: route.is_shared && !key.names_user(),
            key,
            requester,
            directives,
            began,
        })
    }

    /// For a part of `object`, which this request has been found to be allowed.
    pub fn for_part(&self, object: &Object, part: Part) -> Self {
        Self {
            key: Key::of_part(self.key.url(), object.metadata.version, part),
            requester: Requester::Anonymous,
            directives: RequestDirectives {
                only_if_cached: self.directives.only_if_cached,
                ..RequestDirectives::default()
            },
            // Compressing again costs less than a round trip.
            is_shared: self.is_shared && matches!(part, Part::Slice(_)),
            began: self.began,
        }
    }

    /// For the one range of the response that may be stored in place of the whole.
    pub fn for_range(&self) -> Self {
        let mut query = self.clone();
        query.key.add(b"holds", b"a range");
        query.is_shared = false;
        query
    }

    pub fn is_only_if_cached(&self) -> bool {
        self.directives.only_if_cached
    }

    /// `variants` are a URL's, the latest first.
    pub(super) fn choose(
        &self,
        variants: &[Arc<Object>],
        forwarded: impl FnOnce() -> Fields,
    ) -> Found {
        let forwarded = LazyCell::new(forwarded);
        let mut known: Option<(&Vary, Variance)> = None;
        let mut found = Found::default();
        for object in variants
            .iter()
            .filter(|o| *o.metadata.scope == *self.key.scope())
        {
            let vary = &object.metadata.vary;
            let variance = match known {
                _ if vary.is_empty() => None,
                Some((same, variance)) if same == vary => variance,
                _ => known.insert((vary, vary.variance(&forwarded))).1,
            };
            found.variance = found.variance.or(variance);
            if variance == object.metadata.variance {
                found.is_known = true;
                found.object =
                    (self.requester <= object.metadata.audience).then(|| Arc::clone(object));
                break;
            }
        }
        found
    }

    pub fn judge(&self, found: &Found, now: Instant) -> Verdict {
        let Some(object) = &found.object else {
            return Verdict::Forward(
                found
                    .variance
                    .map_or(Forward::UriMiss, |_| Forward::VaryMiss),
            );
        };
        if self.key.is_part() {
            return Verdict::Use;
        }
        let (freshness, directives) = (&object.metadata.freshness, &self.directives);
        // It is as new as a fetch of this request's own would be, however slow the origin is.
        if freshness.received > self.began && !freshness.lifetime.is_zero() && !directives.no_cache
        {
            return Verdict::Use;
        }
        let age = freshness.age(now);
        let too_old = directives.no_cache
            || directives.max_age.is_some_and(|most| age > most)
            || directives
                .min_fresh
                .is_some_and(|least| age.saturating_add(least) > freshness.lifetime);
        let fresh = freshness.lasts(now, Duration::ZERO);
        let tolerated = directives.max_stale.filter(|_| freshness.may_go_stale);
        match (too_old, fresh) {
            (true, true) => Verdict::Forward(Forward::Request),
            (false, true) => Verdict::Use,
            (false, _) if freshness.lasts(now, freshness.while_revalidating) => {
                Verdict::UseAndRefresh
            }
            (false, _) if freshness.lasts(now, tolerated.unwrap_or_default()) => Verdict::Use,
            _ => Verdict::Forward(Forward::Stale),
        }
    }

    /// Whether `object` will do when the origin fails.
    pub fn settles_for(&self, object: &Object, now: Instant) -> bool {
        let freshness = &object.metadata.freshness;
        let asked_for = self.directives.stale_if_error;
        let grace = (freshness.if_error).or(asked_for.filter(|_| freshness.may_go_stale));
        !is_error(object.head.status) && freshness.lasts(now, grace.unwrap_or_default())
    }

    /// Whether another request's fetch could answer this one.
    pub(super) fn may_collapse(&self, found: &Found) -> bool {
        let mut stored = found.object.iter();
        !self.directives.no_cache
            && !stored.any(|object| object.metadata.freshness.is_always_validated())
    }
}

/// RFC 5861, section 4.
pub fn is_error(status: StatusCode) -> bool {
    matches!(status.as_u16(), 500 | 502..=504)
}
