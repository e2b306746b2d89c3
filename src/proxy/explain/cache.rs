//! What the response cache does with a request, and with an answer to it.

use std::time::Duration;

use http::Method;

use super::redactor::Redactor;
use super::{Cache, KeyPart, Storing, duration, statuses, text};
use crate::config::Route;
use crate::http_cache::{Forward, Key, Query, Report, Requester};
use crate::proxy::exchange::Exchange;
use crate::wire::Response;

pub fn cache(
    exchange: &Exchange,
    route: &Route,
    (report, query): (Option<Report>, Option<&Query>),
    answer: Option<&Response>,
    redactor: &Redactor,
) -> Cache {
    let rules = route.cache.as_deref();
    let why = match (query.map(|it| it.requester), report.map(|it| it.forward())) {
        (Some(Requester::Anonymous), _) => "any response that may be shared will do",
        (Some(Requester::Recognised), _) => {
            "with a cookie or a session id, only a response that the origin means to last will do"
        }
        (Some(Requester::Authorised), _) => {
            "with credentials, only a response that the origin marks for everyone will do"
        }
        _ if rules.is_none() => "the route has no `cache`",
        _ if !exchange.snapshot.config.caches.response.enabled => "`caches.response` is off",
        (_, None) => "the request is refused first",
        (_, Some(Some(Forward::Method))) => "only GET and HEAD are answered from it",
        (_, Some(Some(Forward::Request))) => "the request says `no-store`",
        (_, Some(Some(Forward::Rule))) => "the request meets the route's `bypass`",
        _ => "the request has a body, `Upgrade`, `If-Match` or `If-Unmodified-Since`, or no host",
    };
    let lifetimes = rules.iter().flat_map(|it| &it.ttl);
    Cache {
        consulted: query.is_some(),
        why,
        forward: report.map(|report| report.label()),
        key: query.map_or_else(Vec::new, |query| key(&query.key, redactor)),
        ttl: lifetimes
            .map(|(range, ttl)| (statuses(range), duration(*ttl)))
            .collect(),
        default_ttl: rules.and_then(|it| it.default_ttl).map(duration),
        stale_while_revalidate: rules.map(|it| duration(it.stale_while_revalidate)),
        stale_if_error: rules.map(|it| duration(it.stale_if_error)),
        response: (query.zip(answer)).map(|(query, answer)| storing(exchange, query, answer)),
    }
}

/// The values of headers and cookies are left out, since any may be a credential.
fn key(key: &Key, redactor: &Redactor) -> Vec<KeyPart> {
    let parts = [(&b"url"[..], key.url())].into_iter().chain(key.parts());
    let shown = parts.map(|(name, value)| KeyPart {
        name: text(name),
        value: (!name.contains(&b':')).then(|| redactor.url(value)),
    });
    shown.collect()
}

fn storing(exchange: &Exchange, query: &Query, answer: &Response) -> Storing {
    let (reason, why) = match exchange.would_store(query, answer) {
        Ok(_) if exchange.request.method == Method::HEAD => {
            (Some("method"), "the answer to a HEAD has no body".into())
        }
        Ok(ttl) => match Duration::from_secs(ttl.as_secs_f64().round() as u64) {
            Duration::ZERO => (None, "it is stale from the start".into()),
            ttl => (None, format!("it is fresh for {}", duration(ttl))),
        },
        Err(refusal) => (Some(refusal.label()), refusal.to_string()),
    };
    Storing {
        status: answer.status.as_u16(),
        stored: reason.is_none(),
        reason,
        why,
    }
}
