//! Which requests go where.

use std::borrow::Cow;
use std::collections::HashMap;

use super::{TOP, Unique, headers, keyspace, route_options};
use crate::config::error::{Problem, Result, ensure};
use crate::config::file::{self, List};
use crate::config::scope::Scope;
use crate::config::value::{self, authority, boolean, host_name};
use crate::config::yaml::At;
use crate::config::{Action, Caches, HeaderEdits, HostPattern, Pool, Route, Store, path_segments};

const NOT_FOR_REDIRECTS: &str = "this key has no effect on a redirect";
const NOT_FOR_KEYS: &str = "this key has no effect on a `redis` route";

pub fn need_pools(list: &List<At<file::Route>>) -> bool {
    let names_a_pool = |route: &At<file::Route>| route.value.pool.0.is_some();
    let list = list.0.as_ref();
    list.is_none_or(|list| list.value.iter().any(names_a_pool))
}

pub fn routes(
    list: List<At<file::Route>>,
    pools: &[Pool],
    store: &Store,
    caches: &Caches,
    via: bool,
    scope: &Scope,
) -> Result<Vec<Route>> {
    if list.0.is_none() && pools.len() == 1 {
        return Ok(vec![Route {
            host: HostPattern::Any,
            path: Vec::new(),
            action: Action::Pool(0),
            strip_prefix: false,
            request_headers: HeaderEdits::default(),
            response_headers: HeaderEdits::default(),
            rate_limit: None,
            compress: false,
            via,
            upgrades: Vec::new(),
            cache: None,
        }]);
    }
    let list = list
        .at_least_one("routes", TOP)
        .map_err(|problem| problem.help("it may be left out only when there is one pool"))?;
    let pools = PoolNames::new(pools);
    let mut matches = Unique::new();
    list.into_iter()
        .map(|entry| {
            let spot = entry.spot;
            let route = route(entry, &pools, store, caches, via, scope)?;
            matches.claim(
                (route.host.clone(), route.path.clone()),
                spot,
                "two routes have the same host and path",
            )?;
            Ok(route)
        })
        .collect()
}

fn route(
    At { value, spot }: At<file::Route>,
    pools: &PoolNames,
    store: &Store,
    caches: &Caches,
    usual_via: bool,
    scope: &Scope,
) -> Result<Route> {
    let file::Route {
        host,
        path,
        pool,
        redirect,
        redis,
        strip_prefix,
        request_headers,
        response_headers,
        rate_limit,
        compress,
        via,
        upgrades,
        cache,
    } = value;
    let action = match (pool.0, redirect.0, redis.0) {
        (Some(pool), None, None) => Action::Pool(scope.read(&pool, |name| pools.index(name))?),
        (None, Some(redirect), None) => {
            compress.forbid(NOT_FOR_REDIRECTS)?;
            cache.forbid(NOT_FOR_REDIRECTS)?;
            via.forbid(NOT_FOR_REDIRECTS)?;
            upgrades.forbid(NOT_FOR_REDIRECTS)?;
            request_headers.forbid(NOT_FOR_REDIRECTS)?;
            route_options::redirect(redirect, scope)?
        }
        (None, None, Some(redis)) => {
            strip_prefix.forbid(NOT_FOR_KEYS)?;
            compress.forbid(NOT_FOR_KEYS)?;
            cache.forbid(NOT_FOR_KEYS)?;
            via.forbid(NOT_FOR_KEYS)?;
            upgrades.forbid(NOT_FOR_KEYS)?;
            request_headers.forbid(NOT_FOR_KEYS)?;
            keyspace::action(redis, store, caches, scope)?
        }
        _ => {
            let cause = "a route needs exactly one of `pool`, `redirect` and `redis`";
            return Err(Problem::new(cause).at(spot));
        }
    };
    Ok(Route {
        host: scope.or(&host, "*", host_pattern)?,
        path: scope.or(&path, "/", path_prefix)?,
        action,
        strip_prefix: scope.or(&strip_prefix, "false", boolean)?,
        request_headers: headers::edits(request_headers, scope)?,
        response_headers: headers::edits(response_headers, scope)?,
        rate_limit: rate_limit
            .0
            .map(|limit| route_options::rate_limit(limit, store, scope))
            .transpose()?,
        compress: scope.or(&compress, "false", boolean)?,
        via: scope.optional(&via, boolean)?.unwrap_or(usual_via),
        upgrades: route_options::upgrades(upgrades, scope)?,
        cache: cache
            .0
            .map(|cache| route_options::cache(cache.value, scope))
            .transpose()?,
    })
}

struct PoolNames<'a> {
    pools: &'a [Pool],
    indices: HashMap<&'a str, usize>,
}

impl<'a> PoolNames<'a> {
    fn new(pools: &'a [Pool]) -> Self {
        Self {
            pools,
            indices: pools
                .iter()
                .map(|pool| pool.name.as_str())
                .zip(0..)
                .collect(),
        }
    }

    fn index(&self, name: &str) -> Result<usize> {
        self.indices.get(name).copied().ok_or_else(|| {
            let cause = value::name(name).map_or("unknown pool".into(), |name| {
                format!("unknown pool `{name}`")
            });
            Problem::new(cause).suggest(name, self.pools.iter().map(|pool| pool.name.as_str()))
        })
    }
}

fn host_pattern(text: &str) -> Result<HostPattern> {
    if text == "*" {
        return Ok(HostPattern::Any);
    }
    let suffix = text.strip_prefix("*.");
    let name = suffix.unwrap_or(text);
    ensure(
        !name.contains('*'),
        "`*` can only be the first label, as in `*.example.com`",
    )?;
    ensure(!name.contains('/'), "a host has no scheme and no path")?;
    let (host, port) = authority(name)?;
    ensure(
        port.is_none(),
        "a route matches its host on every port; leave the port out",
    )?;
    match suffix {
        Some(suffix) => host_name(suffix).map(HostPattern::Wildcard),
        None => Ok(HostPattern::Exact(host)),
    }
}

fn path_prefix(text: &str) -> Result<Vec<Vec<u8>>> {
    ensure(text.starts_with('/'), "a path starts with `/`")?;
    ensure(
        !text.contains(['?', '#']),
        "a route's path has no query or fragment",
    )?;
    ensure(
        !text.contains('*'),
        "a path already matches all that is below it; write a literal `*` as `%2A`",
    )?;
    ensure(
        !text.contains(|c: char| c.is_whitespace() || c.is_control()),
        "percent-encode spaces and control characters in a path",
    )?;
    Ok(path_segments(text.as_bytes())
        .map(Cow::into_owned)
        .collect())
}
