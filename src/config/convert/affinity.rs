//! How a pool keeps a session on one backend.

use super::cookie_attributes;
use super::pools::key_source;
use crate::config::error::{Problem, Result, Spot};
use crate::config::file;
use crate::config::scope::Scope;
use crate::config::value::{boolean, duration, duration_or_zero, one_of};
use crate::config::yaml::At;
use crate::config::{
    Affinity, AffinityCookie, AffinityMode, KeySource, OnOutage, Secrets, Store, UnknownBackend,
    in_cookie_name,
};

#[derive(Clone, Copy)]
enum Mode {
    Cookie,
    Learn,
    Assign,
    Address,
    Mcp,
}

const MODES: &[(&str, Mode)] = &[
    ("cookie", Mode::Cookie),
    ("learn", Mode::Learn),
    ("assign", Mode::Assign),
    ("address", Mode::Address),
    ("mcp", Mode::Mcp),
];

pub fn affinity(
    At { value, spot }: At<file::Affinity>,
    pool: &str,
    store: &Store,
    secrets: &Secrets,
    scope: &Scope,
) -> Result<Affinity> {
    let file::Affinity {
        mode,
        header,
        cookie,
        query,
        ttl,
        strict,
        hint,
        accept_v1,
        attributes,
        unknown_backend: file::UnknownBackend { wait, grace },
    } = value;
    let mode = scope.or(&mode, "cookie", one_of(MODES))?;
    let source = key_source(
        file::KeySource {
            header,
            cookie,
            query,
        },
        scope,
    )?;
    let mut mode = with_source(mode, source, pool).map_err(|cause| Problem::new(cause).at(spot))?;
    if let AffinityMode::Cookie(cookie) = &mut mode {
        cookie.accept_v1 = scope.or(&accept_v1, "true", boolean)?;
        if !cookie.accept_v1 && secrets.issue.is_empty() {
            accept_v1.forbid("without a `secret` to issue with, every cookie is v1")?;
        }
        if let Some(keys) = attributes.0 {
            cookie.attributes = cookie_attributes::attributes(keys.value, &cookie.name, scope)?;
        }
    } else {
        accept_v1.forbid("`accept_v1` is only for `mode: cookie`")?;
        attributes.forbid("`attributes` are only for `mode: cookie`")?;
    }
    let affinity = Affinity {
        ttl: scope.or(&ttl, "30m", duration)?,
        strict: scope
            .optional(&strict, boolean)?
            .unwrap_or(mode == AffinityMode::Mcp),
        hint: scope.or(&hint, "false", boolean)?,
        unknown_backend: UnknownBackend {
            wait: scope.or(&wait, "1s", duration_or_zero)?,
            grace: scope.or(&grace, "30s", duration_or_zero)?,
        },
        mode,
    };
    if let Some(spot) = hint.spot().filter(|_| affinity.hint) {
        check_hint(&affinity, store, secrets).map_err(|problem| problem.at(spot))?;
        warn_of_idle_hint(spot, store, secrets, scope);
    }
    Ok(affinity)
}

fn check_hint(affinity: &Affinity, store: &Store, secrets: &Secrets) -> Result<()> {
    let wraps_id = match affinity.mode {
        AffinityMode::Cookie(_) | AffinityMode::Assign(_) | AffinityMode::Address => {
            return Err(Problem::new(
                "`hint` is only for `mode: learn` and `mode: mcp`",
            ));
        }
        AffinityMode::Learn(KeySource::Cookie(_)) => false,
        AffinityMode::Learn(_) | AffinityMode::Mcp => true,
    };
    if secrets.is_empty() {
        return Err(Problem::new("`hint` needs a top-level `secret`")
            .help("give every replica the same one; `openssl rand -hex 32` makes one"));
    }
    if wraps_id && !affinity.strict && !store.is_shared() {
        let cause =
            "with no shared `store` a wrapped id cannot move, so `hint` needs `strict: true`";
        return Err(Problem::new(cause)
            .help("or give the replicas Redis or peers, where a move can be recorded"));
    }
    Ok(())
}

fn warn_of_idle_hint(spot: Spot, store: &Store, secrets: &Secrets, scope: &Scope) {
    if secrets.issue.is_empty() {
        let problem = Problem::new("no hint is issued while every secret is under `accept`");
        let advice = "once every replica accepts the secret, move it to `issue`";
        scope.warn(problem.at(spot).help(advice));
    }
    if store.on_outage == OnOutage::Refuse {
        let problem = Problem::new("under `on_outage: refuse`, a hint is not used in an outage");
        let advice = "under `on_outage: serve`, sessions go on by their hints";
        scope.warn(problem.at(spot).help(advice));
    }
}

fn with_source(
    mode: Mode,
    source: Option<KeySource>,
    pool: &str,
) -> std::result::Result<AffinityMode, &'static str> {
    match (mode, source) {
        (Mode::Cookie, None) => {
            let name = format!("cirque_{}", in_cookie_name(pool));
            Ok(AffinityMode::Cookie(AffinityCookie::named(name)))
        }
        (Mode::Cookie, Some(KeySource::Cookie(name))) => {
            Ok(AffinityMode::Cookie(AffinityCookie::named(name)))
        }
        (Mode::Cookie, Some(_)) => Err("`mode: cookie` takes no `header` or `query`"),
        (Mode::Learn, None | Some(KeySource::Query(_))) => {
            Err("`mode: learn` needs the `header` or `cookie` in which a backend issues the id")
        }
        (Mode::Learn, Some(source)) => Ok(AffinityMode::Learn(source)),
        (Mode::Assign, Some(source)) => Ok(AffinityMode::Assign(source)),
        (Mode::Assign, None) => Err("`mode: assign` needs one of `header`, `cookie` and `query`"),
        (Mode::Address, None) => Ok(AffinityMode::Address),
        (Mode::Address, Some(_)) => Err("`mode: address` takes no `header`, `cookie` or `query`"),
        (Mode::Mcp, None) => Ok(AffinityMode::Mcp),
        (Mode::Mcp, Some(_)) => Err("`mode: mcp` takes no `header`, `cookie` or `query`"),
    }
}
