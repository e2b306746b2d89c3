//! How a pool finds a request's backend.

use super::{Affinity, Pool, duration};
use crate::affinity::{Brought, Rule};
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
        key_found: !matches!(brought, Brought::Nothing),
        backend: match brought {
            Brought::Cookie(backend) => backend.map(|backend| backend.name.clone()),
            Brought::Nothing | Brought::Id => None,
        },
        ttl: duration(settings.ttl),
        strict: settings.strict,
        why: consequence(&brought, settings, pool),
        is_lost: settings.strict
            && matches!(brought, Brought::Cookie(None))
            && !pool.backends.iter().any(is_resolved),
    })
}

fn consequence(brought: &Brought, settings: &config::Affinity, pool: &config::Pool) -> String {
    use AffinityMode::{Assign, Cookie, Learn, Mcp};
    let homeless = if settings.strict { "refused" } else { "moved" };
    match (brought, &settings.mode) {
        (Brought::Nothing, Cookie { .. }) => {
            "no cookie of Cirque's: balanced, and given one".into()
        }
        (Brought::Nothing, Learn(_) | Mcp) => {
            "no id: balanced, and an id that the backend issues is pinned".into()
        }
        (Brought::Nothing, Assign(_)) => "no key: balanced, and not pinned".into(),
        (Brought::Id, Assign(_)) => {
            "it has a key: goes to its pin in the store, or is balanced and pinned".into()
        }
        (Brought::Id, Mcp) if settings.strict => {
            "it has an id: goes to its pin in the store, or gets 404 if there is none".into()
        }
        (Brought::Id, _) => {
            "it has an id: goes to its pin in the store, or is balanced if there is none".into()
        }
        (Brought::Cookie(Some(backend)), _) if !is_resolved(backend) => {
            let name = &backend.name;
            format!("its cookie stands for {name}; it is {homeless} if that cannot serve")
        }
        (Brought::Cookie(_), _) if pool.backends.iter().any(is_resolved) => {
            format!("its cookie may stand for an address of a host name; if not, it is {homeless}")
        }
        (Brought::Cookie(_), _) => {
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
