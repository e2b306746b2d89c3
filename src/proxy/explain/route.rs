//! The route that a request gets, and its options.

use std::slice;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::{Beaten, Cache, ChosenRoute, Edits, Match, RateLimit, duration};
use crate::config::{self, Config, HeaderEdits, HostPattern, Route, path_segments};
use crate::http_cache::{Forward, Report, Requester};
use crate::routing::Router;
use crate::wire::Request;

const NOT_IN_SEGMENT: &AsciiSet = &CONTROLS.add(b' ').add(b'/').add(b'%').add(b'?').add(b'#');

pub fn normal_path(path: &str) -> String {
    spell(path_segments(path.as_bytes()))
}

fn spell(segments: impl IntoIterator<Item: AsRef<[u8]>>) -> String {
    let segments = segments.into_iter();
    let encoded = segments.map(|it| percent_encode(it.as_ref(), NOT_IN_SEGMENT).to_string());
    format!("/{}", encoded.collect::<Vec<_>>().join("/"))
}

pub fn chosen(routes: &[Route], index: usize, request: &Request) -> ChosenRoute {
    let matches_alone = |other: &usize| {
        let router = Router::new(slice::from_ref(&routes[*other]));
        router.find(request.authority(), request.path()).is_some()
    };
    let beaten = |other: usize| Beaten {
        rule: rule(routes, other),
        why: match routes[other].host == routes[index].host {
            true => "its path is shorter",
            false => "its host is less specific",
        },
    };
    let others = (0..routes.len()).filter(|other| *other != index);
    ChosenRoute {
        rule: rule(routes, index),
        beats: others.filter(matches_alone).map(beaten).collect(),
    }
}

fn rule(routes: &[Route], index: usize) -> Match {
    Match {
        index,
        host: match &routes[index].host {
            HostPattern::Any => "*".into(),
            HostPattern::Exact(host) => host.clone(),
            HostPattern::Wildcard(suffix) => format!("*.{suffix}"),
        },
        path: spell(&routes[index].path),
    }
}

pub fn rate_limit(limit: &config::RateLimit) -> RateLimit {
    RateLimit {
        requests: limit.requests.get(),
        per: duration(limit.per),
        burst: limit.burst.get(),
        header: limit.header.clone(),
        shared: limit.shared,
    }
}

pub fn edits(edits: &HeaderEdits) -> Option<Edits> {
    (*edits != HeaderEdits::default()).then(|| Edits {
        set: edits.set.iter().map(|(name, _)| name.clone()).collect(),
        remove: edits.remove.clone(),
    })
}

pub fn cache(route: &Route, config: &Config, seen: Option<(Report, Requester)>) -> Cache {
    let (consulted, why) = match seen.map(|(report, requester)| (report.forward(), requester)) {
        None if route.cache.is_none() => (false, "the route has no `cache`"),
        None if !config.caches.response.enabled => (false, "`caches.response` is off"),
        None => (false, "the request is refused first"),
        Some((Some(Forward::Method), _)) => (false, "only GET and HEAD are answered from it"),
        Some((Some(Forward::Request), _)) => (false, "the request says `no-store`"),
        Some((Some(Forward::Bypass), _)) => (
            false,
            "the request has a body, `Upgrade`, `If-Match` or `If-Unmodified-Since`, or no host",
        ),
        Some((_, Requester::Anonymous)) => (true, "any response that may be shared will do"),
        Some((_, Requester::Recognised)) => (
            true,
            "with a cookie or a session id, only a response that the origin means to last will do",
        ),
        Some((_, Requester::Authorised)) => (
            true,
            "with credentials, only a response that the origin marks for everyone will do",
        ),
    };
    Cache {
        consulted,
        why,
        forward: seen.map(|(report, _)| report.label()),
        default_ttl: route.cache.and_then(|it| it.default_ttl).map(duration),
        stale_if_error: route.cache.map(|it| duration(it.stale_if_error)),
    }
}
