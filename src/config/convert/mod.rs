//! From the file's types to the validated ones. Every section is destructured without `..`, so a
//! key that nothing reads does not compile.

mod affinity;
mod backend_address;
mod backends;
mod embedded;
mod headers;
mod health;
mod keyspace;
mod listeners;
mod peers;
mod pools;
mod route_options;
mod routes;
mod store;
mod tls;

use std::collections::HashMap;
use std::hash::Hash;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::Path;

use ipnet::IpNet;
use nix::unistd::User;

pub use self::embedded::embedded;
use self::listeners::Ports;
pub use self::store::store;
use super::error::{Problem, Result, Spot, ensure};
use super::file::List;
use super::scope::Scope;
use super::value::{self, boolean, count, duration, duration_or_zero, number, one_of, size};
use super::yaml::At;
use super::{
    AccessLog, Admin, Caches, Config, KvCache, Limits, Listener, LogFormat, LogTarget,
    ResponseCache, SessionCache, Store, TimedCache, file,
};

const TOP: Spot = Spot {
    line: 1,
    column: 1,
    width: 1,
};

pub fn config(file: file::Config, scope: &Scope) -> Result<Config> {
    serving(file, scope, |list, trusted, ports| {
        listeners::listeners(list, trusted, ports, scope)
    })
}

fn serving(
    file: file::Config,
    scope: &Scope,
    listen: impl FnOnce(List<At<file::Listener>>, &[IpNet], &mut Ports) -> Result<Vec<Listener>>,
) -> Result<Config> {
    let file::Config {
        threads,
        express,
        via,
        shutdown_timeout,
        pid_file,
        user,
        access_log,
        admin,
        listeners,
        trusted_proxies,
        dns_servers,
        limits,
        store,
        caches,
        pools,
        routes,
    } = file;
    let mut ports = Ports::default();
    let trusted_proxies = listeners::trusted_proxies(&trusted_proxies, scope)?;
    let listeners = listen(listeners, &trusted_proxies, &mut ports)?;
    let store = self::store(store, scope)?;
    let pools = match pools.0 {
        None if !routes::need_pools(&routes) => Vec::new(),
        _ => pools::pools(pools, &store, scope)?,
    };
    let caches = self::caches(caches, scope)?;
    let via = scope.or(&via, "false", boolean)?;
    Ok(Config {
        threads: scope.or(&threads, "auto", thread_count)?,
        express: scope.or(&express, "true", boolean)?,
        shutdown_timeout: scope.or(&shutdown_timeout, "30s", duration_or_zero)?,
        pid_file: scope.optional(&pid_file, |path| scope.path(path))?,
        user: scope.optional(&user, existing_user)?,
        access_log: self::access_log(access_log, scope)?,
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
        routes: routes::routes(routes, &pools, &store, &caches, via, scope)?,
        caches,
        store,
        pools,
    })
}

pub fn admin(section: At<file::Admin>, scope: &Scope) -> Result<Admin> {
    listeners::admin(section, &mut Ports::default(), scope)
}

pub fn default_store() -> Result<Store> {
    store::store(file::Store::default(), &Scope::new(Path::new(""), None))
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

fn access_log(file::AccessLog { to, format }: file::AccessLog, scope: &Scope) -> Result<AccessLog> {
    let target = |text: &str| match text.to_ascii_lowercase().as_str() {
        "stdout" => Ok(LogTarget::Stdout),
        "none" => Ok(LogTarget::None),
        "stderr" | "off" | "false" | "no" | "on" | "true" | "yes" => {
            Err(Problem::new("expected `stdout`, `none` or a path")
                .help("for a file of this name, put `./` in front"))
        }
        _ => scope.path(text).map(LogTarget::File),
    };
    let formats = [("combined", LogFormat::Combined), ("json", LogFormat::Json)];
    Ok(AccessLog {
        to: scope.or(&to, "stdout", target)?,
        format: scope.or(&format, "combined", one_of(&formats))?,
    })
}

fn limits(limits: file::Limits, scope: &Scope) -> Result<Limits> {
    let file::Limits {
        header_size,
        header_timeout,
        body_size,
        client_timeout,
        connections,
        streams,
    } = limits;
    let head_size = |text: &str| {
        let bytes = size(text)?;
        ensure(
            (1 << 10..=512 << 10).contains(&bytes),
            "expected a size from 1KiB to 512KiB",
        )?;
        Ok(bytes as usize)
    };
    Ok(Limits {
        header_size: scope.or(&header_size, "64KiB", head_size)?,
        header_timeout: scope.or(&header_timeout, "10s", duration)?,
        body_size: scope.or(&body_size, "1GiB", size)?,
        client_timeout: scope.or(&client_timeout, "60s", duration)?,
        connections: scope.or(&connections, "50000", count)?,
        streams: scope.or(&streams, "256", number(1..=4096))?,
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
        response: response_cache(response, scope)?,
    })
}

fn response_cache(cache: file::ResponseCache, scope: &Scope) -> Result<ResponseCache> {
    const USUAL_MAX_OBJECT: u64 = 16 << 20;
    let file::ResponseCache {
        enabled,
        size: total,
        max_object,
    } = cache;
    let total = scope.or(&total, "256MiB", size)?;
    let within_total = |text: &str| {
        let bytes = size(text)?;
        ensure(bytes <= total, "`max_object` is more than `size`").map(|()| bytes)
    };
    let max_object = scope.optional(&max_object, within_total)?;
    Ok(ResponseCache {
        enabled: scope.or(&enabled, "true", boolean)?,
        size: total,
        max_object: max_object.unwrap_or(total.min(USUAL_MAX_OBJECT)),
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
