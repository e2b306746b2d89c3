//! The settings of a balancer inside a Pingora server, which owns the process and the connections.

use super::{include, serving};
use crate::config::error::{Problem, Result};
use crate::config::scope::Scope;
use crate::config::yaml::At;
use crate::config::{Address, Config, file};

const OF_THE_SERVER: &str = "in a Pingora server, this is the server's own setting";
const OF_THE_BINARY: &str = "only the `cirque` binary has this, and a Pingora server does not";
const ONE_TIMEOUT: &str = "Pingora has one timeout for every read, which is `response`";
const OF_THE_POOL: &str = "Pingora's connection pool has no such limit";

/// Refuses every key that would have no effect there.
pub fn embedded(mut file: file::Config, scope: &Scope) -> Result<Config> {
    include::merge(&mut file, scope)?;
    if let Some(listeners) = &file.listeners.0 {
        return Err(Problem::new(OF_THE_SERVER).at(listeners.spot()));
    }
    file.admin.forbid(OF_THE_BINARY)?;
    let (limits, stats) = (&file.limits, &file.caches.stats);
    let mut refused = vec![
        (&file.threads, OF_THE_SERVER),
        (&file.shutdown_delay, OF_THE_SERVER),
        (&file.shutdown_timeout, OF_THE_SERVER),
        (&file.pid_file, OF_THE_SERVER),
        (&file.user, OF_THE_SERVER),
        (&limits.streams, OF_THE_SERVER),
        (&limits.header_size, OF_THE_BINARY),
        (&limits.header_timeout, OF_THE_BINARY),
        (&limits.connections, OF_THE_BINARY),
        (&file.watch, OF_THE_BINARY),
        (&file.express, OF_THE_BINARY),
        (&stats.enabled, OF_THE_BINARY),
        (&stats.ttl, OF_THE_BINARY),
    ];
    for (_, pool) in file.pools.0.iter().flat_map(|pools| &pools.value.0) {
        refused.extend([
            (&pool.timeouts.stream_idle, ONE_TIMEOUT),
            (&pool.proxy_protocol, OF_THE_BINARY),
            (&pool.connections.max_idle, OF_THE_POOL),
            (&pool.connections.max_lifetime, OF_THE_POOL),
        ]);
    }
    let mut routes: Vec<_> = file.routes.0.iter().flat_map(|list| &list.value).collect();
    while let Some(At { value: route, .. }) = routes.pop() {
        refused.push((&route.timeouts.stream_idle, ONE_TIMEOUT));
        routes.extend(route.routes.0.iter().flat_map(|list| &list.value));
    }
    (refused.into_iter()).try_for_each(|(key, cause)| key.forbid(cause))?;

    let config = serving(file, scope, |_, _, _, _| Ok(Vec::new()))?;
    for pool in config.pools.iter().filter(|pool| pool.tls.verify) {
        let mut secure = pool.backends.iter().filter(|backend| backend.tls);
        let discovers_secure = pool.discovery.as_ref().is_some_and(|it| it.tls.is_some());
        let names_an_ip = match &pool.tls.server_name {
            Some(name) => {
                (discovers_secure || secure.next().is_some())
                    && name.parse::<std::net::IpAddr>().is_ok()
            }
            None => {
                discovers_secure || secure.any(|backend| matches!(backend.address, Address::Ip(_)))
            }
        };
        if names_an_ip {
            let cause = "Pingora cannot check a certificate against an IP address";
            let advice = format!("give pool `{}` a host name in `tls.server_name`", pool.name);
            return Err(Problem::new(cause).help(advice));
        }
    }
    Ok(config)
}
