//! Redirects, rate limits, upgrades and caching.

use super::backend_address::is_https;
use crate::config::error::{Problem, Result, ensure};
use crate::config::scope::Scope;
use crate::config::value::{authority, count, duration, duration_or_zero, request_target, token};
use crate::config::yaml::{At, Text};
use crate::config::{Action, RateLimit, RouteCache, Store, file};

pub fn redirect(At { value, spot }: At<file::Redirect>, scope: &Scope) -> Result<Action> {
    let file::Redirect { to, status } = value;
    Ok(Action::Redirect {
        to: scope.read(&to.required("to", spot)?, base_url)?,
        status: scope.or(&status, "308", redirect_status)?,
    })
}

fn base_url(text: &str) -> Result<String> {
    let (scheme, rest) = text.split_once("://").unwrap_or_default();
    is_https(scheme)?;
    ensure(
        !rest.contains(['?', '#']),
        "`to` has no query or fragment: the request's path and query are added to it",
    )?;
    let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    authority(host)?;
    if !path.is_empty() {
        request_target(path)?;
    }
    Ok(text.trim_end_matches('/').into())
}

fn redirect_status(text: &str) -> Result<u16> {
    match text.trim().parse() {
        Ok(status @ (301..=303 | 307 | 308)) => Ok(status),
        _ => Err(Problem::new("expected 301, 302, 303, 307 or 308")),
    }
}

pub fn rate_limit(
    At { value, spot }: At<file::RateLimit>,
    store: &Store,
    scope: &Scope,
) -> Result<RateLimit> {
    let file::RateLimit {
        requests,
        per,
        burst,
        header,
        shared,
    } = value;
    let requests = scope.read(&requests.required("requests", spot)?, count)?;
    Ok(RateLimit {
        requests,
        per: scope.or(&per, "1s", duration)?,
        burst: scope.optional(&burst, count)?.unwrap_or(requests),
        header: scope.optional(&header, token)?,
        shared: super::store::sharing(&shared, store, scope)?,
    })
}

pub fn upgrades(list: file::List<Text>, scope: &Scope) -> Result<Vec<String>> {
    let list = list.0.map(|list| list.value).unwrap_or_default();
    list.iter().map(|text| scope.read(text, protocol)).collect()
}

/// A name, perhaps with a version, as in `Upgrade` (RFC 9110, section 7.8).
fn protocol(text: &str) -> Result<String> {
    let (name, version) = text.split_once('/').unwrap_or((text, "0"));
    ensure(
        token(name).is_ok() && token(version).is_ok(),
        "expected a protocol's name, like `tcp` or `SPDY/3.1`",
    )?;
    ensure(
        !matches!(&*name.to_ascii_lowercase(), "h2c" | "h2" | "http" | "tls"),
        "this tunnel would carry further requests past every route and limit",
    )?;
    Ok(text.into())
}

pub fn cache(cache: file::RouteCache, scope: &Scope) -> Result<RouteCache> {
    let file::RouteCache {
        default_ttl,
        stale_if_error,
    } = cache;
    Ok(RouteCache {
        default_ttl: scope.optional(&default_ttl, duration_or_zero)?,
        stale_if_error: scope.or(&stale_if_error, "0s", duration_or_zero)?,
    })
}
