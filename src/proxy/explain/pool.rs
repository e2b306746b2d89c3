//! How a pool finds a request's backend.

use super::{Affinity, Pool, duration};
use crate::affinity::{RequestSession, Rule};
use crate::config::{self, Address, AffinityMode, Balance, KeySource};
use crate::wire::Request;

pub fn pool(pool: &config::Pool, request: &Request) -> Pool {
    let hashed = match &pool.balance {
        Balance::Hash(Some(source)) if request.key(source).is_some() => Some(place(source)),
        Balance::Hash(_) => Some("the client's address".into()),
        _ => None,
    };
    Pool {
        name: pool.name.clone(),
        balance: match pool.balance {
            Balance::RoundRobin => "round_robin",
            Balance::LeastRequests => "least_requests",
            Balance::PeakEwma => "peak_ewma",
            Balance::Random => "random",
            Balance::Hash(_) => "hash",
        },
        hashed,
        backends: pool.backends.iter().map(|it| it.name.clone()).collect(),
    }
}

pub fn affinity(rule: &Rule, pool: &config::Pool, request: &Request) -> Option<Affinity> {
    let settings = pool.affinity.as_ref()?;
    let brought = rule.inspect(request, pool);
    let (mode, source) = match &settings.mode {
        AffinityMode::Cookie { name } => ("cookie", format!("cookie {name}")),
        AffinityMode::Learn(source) => ("learn", place(source)),
        AffinityMode::Assign(source) => ("assign", place(source)),
        AffinityMode::Mcp => ("mcp", "header Mcp-Session-Id, or the query".into()),
    };
    Some(Affinity {
        mode,
        source,
        key_found: !matches!(brought, RequestSession::Nothing),
        backend: match brought {
            RequestSession::Cookie(backend) => backend.map(|backend| backend.name.clone()),
            RequestSession::Nothing | RequestSession::Id => None,
        },
        ttl: duration(settings.ttl),
        strict: settings.strict,
        why: consequence(&brought, settings, pool),
        is_lost: settings.strict
            && matches!(brought, RequestSession::Cookie(None))
            && !pool.backends.iter().any(is_resolved),
    })
}

fn consequence(
    brought: &RequestSession,
    settings: &config::Affinity,
    pool: &config::Pool,
) -> String {
    use AffinityMode::{Assign, Cookie, Learn, Mcp};
    let homeless = if settings.strict { "refused" } else { "moved" };
    match (brought, &settings.mode) {
        (RequestSession::Nothing, Cookie { .. }) => {
            "no cookie of Cirque's: balanced, and given one".into()
        }
        (RequestSession::Nothing, Learn(_) | Mcp) => {
            "no id: balanced, and an id that the backend issues is pinned".into()
        }
        (RequestSession::Nothing, Assign(_)) => "no key: balanced, and not pinned".into(),
        (RequestSession::Id, Assign(_)) => {
            "it has a key: goes to its pin in the store, or is balanced and pinned".into()
        }
        (RequestSession::Id, Mcp) if settings.strict => {
            "it has an id: goes to its pin in the store, or gets 404 if there is none".into()
        }
        (RequestSession::Id, _) => {
            "it has an id: goes to its pin in the store, or is balanced if there is none".into()
        }
        (RequestSession::Cookie(Some(backend)), _) if !is_resolved(backend) => {
            let name = &backend.name;
            format!("its cookie stands for {name}; it is {homeless} if that cannot serve")
        }
        (RequestSession::Cookie(_), _) if pool.backends.iter().any(is_resolved) => {
            format!("its cookie may stand for an address of a host name; if not, it is {homeless}")
        }
        (RequestSession::Cookie(_), _) => {
            format!("its cookie stands for no backend of this pool: it is {homeless}")
        }
    }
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
