//! How a pool finds a request's backend.

use super::{Affinity, Pool, duration, statuses};
use crate::affinity::{RequestSession, Rule};
use crate::config::{self, Address, AffinityMode, Balance, KeySource, WhenAllDown};
use crate::proxy::Failure;
use crate::proxy::body::Upload;
use crate::proxy::exchange::Exchange;
use crate::wire::Framing;

pub const BY_ADDRESS: &str = "the client's address";
pub const ASSIGNED: &str = "it has a key: goes to its pin in the store, or is balanced and pinned";

pub fn pool(pool: &config::Pool, exchange: &Exchange, has_session: bool) -> Pool {
    let mut found = of_any_client(pool);
    if let Balance::Hash(Some(source)) = &pool.balance
        && exchange.request.key(source).is_some()
    {
        found.hashed = Some(place(source));
    }
    found.retries = retries(pool, exchange, has_session);
    found
}

/// What holds whatever a request says.
pub fn of_any_client(pool: &config::Pool) -> Pool {
    Pool {
        name: pool.name.clone(),
        balance: match pool.balance {
            Balance::RoundRobin => "round_robin",
            Balance::LeastRequests => "least_requests",
            Balance::PeakEwma => "peak_ewma",
            Balance::Random => "random",
            Balance::Hash(_) => "hash",
        },
        hashed: matches!(pool.balance, Balance::Hash(_)).then(|| BY_ADDRESS.into()),
        discovery: pool.discovery.as_ref().map(|it| it.source.to_string()),
        proxy_protocol: pool.proxy_protocol.map(config::ProxyProtocol::name),
        backends: pool.backends.iter().map(|it| it.name.clone()).collect(),
        retries: None,
        tries_when_all_down: pool.when_all_down == WhenAllDown::Try,
    }
}

fn retries(pool: &config::Pool, exchange: &Exchange, has_session: bool) -> Option<String> {
    let timeout = (exchange.attempt_limit()).map(|it| format!("no answer in {}", duration(it)));
    let causes: Vec<_> = pool
        .retry_on
        .statuses
        .0
        .iter()
        .map(statuses)
        .chain(timeout)
        .collect();
    if causes.is_empty() || pool.retries == 0 {
        return None;
    }
    let causes = causes.join(" or ");
    let obstacle = if !exchange.may_be_sent_twice() {
        format!(
            "a {} is not sent twice without `retry_unsafe`",
            exchange.request.method
        )
    } else if has_session {
        "a session stays on its backend".into()
    } else if matches!(exchange.request.body, Framing::Length(length) if length > Upload::MAX_KEPT)
    {
        "its body is too long to be kept".into()
    } else {
        return Some(format!("retried on another backend for {causes}"));
    };
    Some(format!("not retried for {causes}: {obstacle}"))
}

pub fn affinity(rule: &Rule, pool: &config::Pool, exchange: &Exchange) -> Option<Affinity> {
    let settings = pool.affinity.as_ref()?;
    let secrets = &exchange.snapshot.config.secrets;
    let brought = rule.inspect(&exchange.request, &exchange.wrapped, pool, secrets);
    let source = match &settings.mode {
        AffinityMode::Cookie(cookie) => format!("cookie {}", cookie.name),
        AffinityMode::Learn(source) | AffinityMode::Assign(source) => place(source),
        AffinityMode::Address => BY_ADDRESS.into(),
        AffinityMode::Mcp => "header Mcp-Session-Id, or the query".into(),
    };
    let is_lost = settings.strict
        && matches!(brought, RequestSession::Cookie(None))
        && !has_unlisted_members(pool);
    Some(Affinity {
        mode: settings.mode.name(),
        source,
        key_found: !matches!(brought, RequestSession::Nothing),
        backend: match brought {
            RequestSession::Cookie(backend) | RequestSession::Hint(backend) => {
                backend.map(|backend| backend.name.clone())
            }
            RequestSession::Nothing | RequestSession::Id | RequestSession::ForgedHint => None,
        },
        ttl: duration(settings.ttl),
        strict: settings.strict,
        hint: settings.hint && !secrets.issue.is_empty(),
        why: consequence(&brought, settings, pool),
        refusal: is_lost.then_some(match settings.unknown_backend.grace.is_zero() {
            true => Failure::SessionLost,
            false => Failure::BackendUnknown,
        }),
    })
}

fn consequence(
    brought: &RequestSession,
    settings: &config::Affinity,
    pool: &config::Pool,
) -> String {
    use AffinityMode::{Address, Assign, Cookie, Learn, Mcp};
    let homeless = if settings.strict { "refused" } else { "moved" };
    let unlisted = match pool.discovery {
        Some(_) => "a backend that is discovered",
        None => "an address of a host name",
    };
    match (brought, &settings.mode) {
        (RequestSession::Nothing, Cookie { .. }) => {
            "no cookie of Cirque's: balanced, and given one".into()
        }
        (RequestSession::Nothing, Learn(_) | Mcp) => {
            "no id: balanced, and an id that the backend issues is pinned".into()
        }
        (RequestSession::Nothing, Assign(_) | Address) => "no key: balanced, and not pinned".into(),
        (RequestSession::Id, Assign(_) | Address) => ASSIGNED.into(),
        (RequestSession::Id, Mcp) if settings.strict => {
            "it has an id: goes to its pin in the store, or gets 404 if there is none".into()
        }
        (RequestSession::Id, _) => {
            "it has an id: goes to its pin in the store, or is balanced if there is none".into()
        }
        (RequestSession::ForgedHint, _) => {
            let without = consequence(&RequestSession::Id, settings, pool);
            format!("{without}; its hint was not issued for it, and selects nothing")
        }
        (RequestSession::Hint(backend), _) => {
            let otherwise = match backend {
                Some(backend) if !is_resolved(backend) => format!("to {}", backend.name),
                _ if has_unlisted_members(pool) => {
                    format!("to {unlisted}, or is {homeless} if that has gone")
                }
                _ => format!("is {homeless}, since the pool no longer has that backend"),
            };
            format!("it has an id and a hint: goes to its pin in the store, or else {otherwise}")
        }
        (RequestSession::Cookie(Some(backend)), _) if !is_resolved(backend) => {
            let name = &backend.name;
            format!("its cookie stands for {name}; it is {homeless} if that cannot serve")
        }
        (RequestSession::Cookie(_), _) if has_unlisted_members(pool) => {
            format!("its cookie may stand for {unlisted}; if not, it is {homeless}")
        }
        (RequestSession::Cookie(_), _) => {
            let grace =
                Some(settings.unknown_backend.grace).filter(|it| !it.is_zero() && !settings.strict);
            let delay = grace.map_or_else(String::new, |it| {
                format!(", after {} unless that was seen removed", duration(it))
            });
            format!("its cookie stands for no backend of this pool: it is {homeless}{delay}")
        }
    }
}

fn has_unlisted_members(pool: &config::Pool) -> bool {
    pool.discovery.is_some() || pool.backends.iter().any(is_resolved)
}

/// Its members, and so its cookies, are named for addresses that only DNS can give.
fn is_resolved(backend: &config::Backend) -> bool {
    matches!(backend.address, Address::Name { .. })
}

fn place(source: &KeySource) -> String {
    match source {
        KeySource::Header(name) => format!("header {name}"),
        KeySource::Cookie(name) => format!("cookie {name}"),
        KeySource::Query(name) => format!("query parameter {name}"),
    }
}
