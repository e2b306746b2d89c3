//! From the file's types to the validated ones. Every section is destructured without `..`, so a
//! key that nothing reads does not compile.

mod access_log;
mod acme;
mod affinity;
mod backend_address;
mod backends;
pub mod certificates;
mod cookie_attributes;
pub mod discovery;
mod embedded;
mod failures;
mod health;
mod include;
mod listeners;
mod peers;
mod pools;
mod response_cache;
mod routes;
mod secrets;
mod service;
mod store;
mod tcp;
pub mod tls;

use std::collections::HashMap;
use std::hash::Hash;
use std::net::SocketAddr;
use std::num::NonZeroUsize;

use ipnet::IpNet;
use nix::unistd::User;

pub use self::embedded::embedded;
use self::listeners::Ports;
pub use self::store::store;
use super::error::{Problem, Result, Spot, ensure};

use super::scope::Scope;
use super::value::{self, boolean, count, duration, duration_or_zero, number};
use super::yaml::At;
use super::{
    Admin, AuthCache, Caches, Config, FileCache, KvCache, Limits, Listener, Pool, SessionCache,
    Store, TimedCache, file,
};
use crate::memory::MIN_BUDGET;

const TOP: Spot = Spot {
    file: 0,
    line: 1,
    column: 1,
    width: 1,
};

pub fn config(mut file: file::Config, scope: &Scope) -> Result<Config> {
    include::merge(&mut file, scope)?;
    serving(file, scope, |list, trusted, pools, ports| {
        listeners::listeners(list, trusted, pools, ports, scope)
    })
}

fn serving(
    file: file::Config,
    scope: &Scope,
    listen: impl FnOnce(file::Listeners, &[IpNet], &[Pool], &mut Ports) -> Result<Vec<Listener>>,
) -> Result<Config> {
    let file::Config {
        include: _,
        watch,
        threads,
        express,
        via,
        shutdown_delay,
        shutdown_timeout,
        pid_file,
        user,
        access_log,
        tracing,
        admin,
        listeners,
        trusted_proxies,
        dns_servers,
        limits,
        secret,
        store,
        caches,
        pools,
        routes,
    } = file;
    let (mut ports, acme_spots) = (Ports::default(), acme::spots(&listeners));
    let trusted_proxies = listeners::trusted_proxies(&trusted_proxies, scope)?;
    let secrets = secrets::secrets(secret, scope)?;
    let store = self::store(store, scope)?;
    // Listeners name pools, yet a file that lacks both is told first of its listeners.
    let listed = pools
        .0
        .is_some()
        .then(|| pools::pools(pools, &store, &secrets, scope));
    let pools = listed.transpose()?.unwrap_or_default();
    let listeners = listen(listeners, &trusted_proxies, &pools, &mut ports)?;
    if pools.is_empty() && routes.0.is_none() {
        return Err(Problem::new("`pools` is missing").at(TOP));
    }
    let caches = self::caches(caches, scope)?;
    let via = scope.or(&via, "false", boolean)?;
    let of_http = Vec::from_iter(listeners.iter().filter(|it| it.serves_http()).cloned());
    let needs_no_routes = of_http.is_empty() && !listeners.is_empty();
    let routes = match needs_no_routes && routes.0.is_none() {
        true => Ok(Vec::new()),
        false => routes::Reader::new(&of_http, &pools, &store, &caches, scope).routes(
            routes,
            via,
            !trusted_proxies.is_empty(),
        ),
    }?;
    let mut config = Config {
        watch: scope.or(&watch, "false", boolean)?,
        threads: scope.or(&threads, "auto", thread_count)?,
        express: scope.or(&express, "true", boolean)?,
        shutdown_delay: scope.or(&shutdown_delay, "0s", duration_or_zero)?,
        shutdown_timeout: scope.or(&shutdown_timeout, "30s", duration_or_zero)?,
        pid_file: scope.optional(&pid_file, |path| scope.path(path))?,
        user: scope.optional(&user, existing_user)?,
        access_log: access_log::access_log(access_log, scope)?,
        tracing: (tracing.0.map(|it| service::tracing(it, scope))).transpose()?,
        admin: admin
            .0
            .map(|admin| listeners::admin(admin, &mut ports, scope))
            .transpose()?,
        listeners,
        trusted_proxies,
        dns_servers: dns_servers
            .iter()
            .map(|text| scope.read(text, dns_server))
            .collect::<Result<_>>()?,
        limits: self::limits(limits, scope)?,
        routes,
        caches,
        secrets,
        store,
        pools,
        warnings: Vec::new(),
        inputs: scope.inputs.take(),
    };
    acme::complete(&mut config, &acme_spots, scope)?;
    config.warnings = scope.warnings();
    Ok(config)
}

pub fn admin(section: At<file::Admin>, scope: &Scope) -> Result<Admin> {
    listeners::admin(section, &mut Ports::default(), scope)
}

pub fn default_store() -> Result<Store> {
    store::store(file::Store::default(), &Scope::default())
}

fn thread_count(text: &str) -> Result<Option<NonZeroUsize>> {
    if text.eq_ignore_ascii_case("auto") {
        return Ok(None);
    }
    number(1..=1024)(text)
        .map(NonZeroUsize::new)
        .map_err(|problem| problem.help("`auto` is one for each CPU"))
}

fn dns_server(text: &str) -> Result<SocketAddr> {
    let on_usual_port = text.parse().map(|ip| SocketAddr::new(ip, 53));
    on_usual_port.or_else(|_| value::socket_address(text))
}

fn existing_user(name: &str) -> Result<String> {
    match User::from_name(name) {
        Ok(Some(user)) => Ok(user.name),
        Ok(None) => Err(Problem::new("there is no such user on this system")),
        Err(error) => Err(Problem::new(format!(
            "the user cannot be looked up: {error}"
        ))),
    }
}

fn limits(limits: file::Limits, scope: &Scope) -> Result<Limits> {
    let file::Limits {
        header_size,
        header_timeout,
        body_size,
        client_timeout,
        connections,
        streams,
        memory,
    } = limits;
    let head_size = |text: &str| {
        let bytes = scope.size(text)?;
        ensure(
            (1 << 10..=512 << 10).contains(&bytes),
            "expected a size from 1KiB to 512KiB",
        )?;
        Ok(bytes as usize)
    };
    let budget = |text: &str| {
        let bytes = scope.size(text)?;
        ensure(bytes >= MIN_BUDGET, "expected a size of at least 8MiB")?;
        Ok(bytes)
    };
    Ok(Limits {
        header_size: scope.or(&header_size, "64KiB", head_size)?,
        header_timeout: scope.or(&header_timeout, "10s", duration)?,
        body_size: scope.or(&body_size, "1GiB", |it| scope.body_size(it))?,
        client_timeout: scope.or(&client_timeout, "60s", duration)?,
        connections: scope.or(&connections, "50000", count)?,
        streams: scope.or(&streams, "256", number(1..=4096))?,
        memory: scope.optional(&memory, budget)?,
    })
}

fn caches(caches: file::Caches, scope: &Scope) -> Result<Caches> {
    let file::Caches {
        kv: file::KvCache { enabled: kv },
        health,
        routing,
        stats,
        session,
        response,
        file: file::FileCache { enabled, size },
        auth: file::AuthCache { enabled: auth },
    } = caches;
    let timed = |file::TimedCache { enabled, ttl }, default_ttl| -> Result<_> {
        Ok(TimedCache {
            enabled: scope.or(&enabled, "true", boolean)?,
            ttl: scope.or(&ttl, default_ttl, duration)?,
        })
    };
    Ok(Caches {
        kv: KvCache {
            enabled: scope.or(&kv, "true", boolean)?,
        },
        health: timed(health, "5s")?,
        routing: timed(routing, "2s")?,
        stats: timed(stats, "1s")?,
        session: session_cache(session, scope)?,
        response: response_cache::response_cache(response, scope)?,
        file: FileCache {
            enabled: scope.or(&enabled, "true", boolean)?,
            size: scope.or(&size, "64MiB", |it| scope.size(it))?,
        },
        auth: AuthCache {
            enabled: scope.or(&auth, "true", boolean)?,
        },
    })
}

fn session_cache(cache: file::SessionCache, scope: &Scope) -> Result<SessionCache> {
    let file::SessionCache {
        enabled,
        capacity,
        ttl,
    } = cache;
    Ok(SessionCache {
        enabled: scope.or(&enabled, "true", boolean)?,
        capacity: scope.or(&capacity, "100000", value::capacity)?,
        ttl: scope.or(&ttl, "60s", duration)?,
    })
}

/// Things that may appear only once, and where each did.
struct Unique<K>(HashMap<K, Spot>);

impl<K: Eq + Hash> Unique<K> {
    fn new() -> Self {
        Self(HashMap::new())
    }

    fn claim(&mut self, key: K, spot: Spot, cause: &str) -> Result<()> {
        match self.0.insert(key, spot) {
            Some(first) => Err(Problem::new(cause).at(spot).first_seen(first)),
            None => Ok(()),
        }
    }
}
