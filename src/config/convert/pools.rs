//! Pools, and how each treats its backends.

use super::{TOP, Unique, affinity, backends, discovery, failures, health, tls};
use crate::config::error::{Problem, Result, Spot, ensure};
use crate::config::file::{self, Entries, Scalar, Section};
use crate::config::scope::Scope;
use crate::config::value::{
    self, boolean, capacity, count, duration, duration_or_zero, number, one_of, token,
};
use crate::config::yaml::{At, Text};
use crate::config::{
    Balance, Connections, KeySource, Pool, ProbeTls, Protocol, ProxyProtocol, Secrets, Store,
    Timeouts, WhenAllDown,
};

const METHODS: &[(&str, Balance)] = &[
    ("round_robin", Balance::RoundRobin),
    ("least_requests", Balance::LeastRequests),
    ("peak_ewma", Balance::PeakEwma),
    ("random", Balance::Random),
    ("hash", Balance::Hash(None)),
];

pub const PROTOCOLS: &[(&str, Protocol)] =
    &[("http1", Protocol::Http1), ("http2", Protocol::Http2)];

const PROXY_PROTOCOLS: &[(&str, ProxyProtocol)] =
    &[("v1", ProxyProtocol::V1), ("v2", ProxyProtocol::V2)];

const WHEN_ALL_DOWN: &[(&str, WhenAllDown)] =
    &[("refuse", WhenAllDown::Refuse), ("try", WhenAllDown::Try)];

pub fn pools(
    pools: Section<Entries<file::Pool>>,
    store: &Store,
    secrets: &Secrets,
    scope: &Scope,
) -> Result<Vec<Pool>> {
    let At {
        value: Entries(entries),
        spot,
    } = pools.required("pools", TOP)?;
    if entries.is_empty() {
        return Err(Problem::new("`pools` is empty").at(spot));
    }
    let mut names = Unique::new();
    entries
        .into_iter()
        .map(|(key, settings)| {
            let name = scope.read(&key, value::name)?;
            names.claim(name.clone(), key.spot, "two pools have this name")?;
            pool(name, key.spot, settings, store, secrets, scope)
        })
        .collect()
}

/// Of the pool that a route or a listener names.
pub fn index_of(text: &Text, pools: &[Pool], scope: &Scope) -> Result<usize> {
    if pools.is_empty() {
        return Err(Problem::new("`pools` is missing").at(TOP));
    }
    scope.read(text, |name| {
        pools.iter().position(|it| it.name == name).ok_or_else(|| {
            let cause = value::name(name).map_or("unknown pool".into(), |name| {
                format!("unknown pool `{name}`")
            });
            Problem::new(cause).suggest(name, pools.iter().map(|pool| pool.name.as_str()))
        })
    })
}

fn pool(
    name: String,
    spot: Spot,
    pool: file::Pool,
    store: &Store,
    secrets: &Secrets,
    scope: &Scope,
) -> Result<Pool> {
    let file::Pool {
        backends,
        discovery,
        balance,
        hash,
        protocol,
        tls,
        proxy_protocol,
        health,
        eject,
        when_all_down,
        slow_start,
        retries,
        retry_on,
        timeouts,
        connections,
        affinity,
    } = pool;
    let tls = tls.0.map(|tls| tls::client(tls, scope)).transpose()?;
    let of_traffic = match health::tls(&health.tls, scope)? {
        ProbeTls::Only => None,
        ProbeTls::Never | ProbeTls::AsTraffic => tls.as_ref(),
    };
    let (backends, discovery) = match discovery.0 {
        Some(keys) => {
            backends.forbid("give `backends` or `discovery`, not both")?;
            (
                Vec::new(),
                Some(discovery::discovery(keys, of_traffic, scope)?),
            )
        }
        None => {
            let list = backends.at_least_one("backends", spot)?;
            (backends::backends(list, of_traffic, scope)?, None)
        }
    };
    let proxy_protocol = scope.optional(&proxy_protocol, one_of(PROXY_PROTOCOLS))?;
    if proxy_protocol.is_none() {
        (health.proxy_protocol).forbid("this needs the pool's `proxy_protocol`")?;
    }
    let protocol = scope.or(&protocol, "http1", one_of(PROTOCOLS))?;
    let (listed_at, try_at) = (retry_on.spot(), timeouts.r#try.spot());
    let pool = Pool {
        balance: self::balance(&balance, hash, scope)?,
        protocol,
        tls: tls.unwrap_or_default(),
        health: health::health(health, &backends, protocol, store, scope)?,
        eject: failures::eject(eject, &backends, scope)?,
        when_all_down: scope.or(&when_all_down, "refuse", one_of(WHEN_ALL_DOWN))?,
        slow_start: scope.or(&slow_start, "0s", duration_or_zero)?,
        retries: scope.or(&retries, "2", number(0..=10))?,
        retry_on: failures::retry_on(retry_on, scope)?,
        timeouts: self::timeouts(timeouts, scope)?,
        connections: self::connections(connections, scope)?,
        affinity: affinity
            .0
            .map(|keys| affinity::affinity(keys, &name, store, secrets, scope))
            .transpose()?,
        backends,
        discovery,
        proxy_protocol,
        name,
    };
    failures::warn_of_idle_retries(&pool, listed_at, try_at, scope);
    Ok(pool)
}

fn balance(method: &Scalar, hash: Section<file::KeySource>, scope: &Scope) -> Result<Balance> {
    match (scope.or(method, "round_robin", one_of(METHODS))?, hash.0) {
        (method, None) => Ok(method),
        (Balance::Hash(_), Some(hash)) => key_source(hash.value, scope).map(Balance::Hash),
        (_, Some(hash)) => Err(Problem::new("`hash` needs `balance: hash`").at(hash.spot)),
    }
}

pub fn key_source(source: file::KeySource, scope: &Scope) -> Result<Option<KeySource>> {
    const ONLY_ONE: &str = "give only one of `header`, `cookie` and `query`";
    let file::KeySource {
        header,
        cookie,
        query,
    } = source;
    if let Some(name) = scope.optional(&header, token)? {
        cookie.forbid(ONLY_ONE)?;
        query.forbid(ONLY_ONE)?;
        return Ok(Some(KeySource::Header(name)));
    }
    if let Some(name) = scope.optional(&cookie, token)? {
        query.forbid(ONLY_ONE)?;
        return Ok(Some(KeySource::Cookie(name)));
    }
    scope.optional(&query, |name| {
        let is_valid = name
            .bytes()
            .all(|b| b.is_ascii_graphic() && !b"&=#?".contains(&b));
        ensure(is_valid, "not a valid name for a query parameter")?;
        Ok(KeySource::Query(name.into()))
    })
}

fn timeouts(timeouts: file::Timeouts, scope: &Scope) -> Result<Timeouts> {
    let file::Timeouts {
        connect,
        r#try,
        response,
        stream_idle,
    } = timeouts;
    Ok(Timeouts {
        connect: scope.or(&connect, "2s", duration)?,
        attempt: scope.optional(&r#try, duration)?,
        response: scope.or(&response, "60s", duration)?,
        stream_idle: scope.or(&stream_idle, "1h", duration)?,
    })
}

fn connections(connections: file::Connections, scope: &Scope) -> Result<Connections> {
    let file::Connections {
        enabled,
        max_idle,
        idle_timeout,
        max_lifetime,
        max,
        queue_timeout,
    } = connections;
    Ok(Connections {
        enabled: scope.or(&enabled, "true", boolean)?,
        max_idle: scope.or(&max_idle, "256", capacity)?.get(),
        idle_timeout: scope.or(&idle_timeout, "60s", duration)?,
        max_lifetime: scope.or(&max_lifetime, "10m", duration)?,
        max: scope.optional(&max, count)?,
        queue_timeout: scope.or(&queue_timeout, "5s", duration_or_zero)?,
    })
}
