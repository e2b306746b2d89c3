//! The configuration that the flags of `cirque kv` stand for.

use std::net::{Ipv6Addr, SocketAddr};

use super::flags::Flags;
use super::scope::Scope;
use super::value::host_name;
use super::yaml::At;
use super::{Config, Error, LogTarget, convert, file};

/// What is text here is checked as the file's keys are.
pub struct KvFlags {
    pub listen: SocketAddr,
    pub redis_host: String,
    pub redis_port: u16,
    pub key_expiry: String,
    pub cache_capacity: String,
    pub concurrency: String,
    pub workers: String,
    pub shutdown_timeout: String,
    pub logs_requests: bool,
}

impl Config {
    /// One listener, and one route that serves Redis keys from `/`.
    pub fn from_kv_flags(given: KvFlags) -> Result<Self, Error> {
        let scope = Scope::default();
        let mut flags = Flags::default();
        let host = scope.read(&flags.add("--redis-host", given.redis_host), url_host);
        let host = host.map_err(|problem| flags.blame(problem))?;
        let url = format!("redis://{host}:{}", given.redis_port);

        let mut flag = |name, value| flags.add(name, value).into();
        let keyspace = file::Keyspace {
            url: flag("--redis-host", url),
            ttl: flag("--key-expiry", given.key_expiry),
            capacity: flag("--cache-capacity", given.cache_capacity),
            concurrency: flag("--concurrency", given.concurrency),
            ..Default::default()
        };
        let route = file::Route {
            redis: At::nowhere(keyspace).into(),
            ..Default::default()
        };
        let listener = file::Shape::Text(flags.add("--bind", given.listen.to_string()));
        let mut flag = |name, value| flags.add(name, value).into();
        let file = file::Config {
            threads: flag("--workers", given.workers),
            shutdown_timeout: flag("--shutdown-timeout", given.shutdown_timeout),
            listeners: file::Shape::List(At::nowhere(vec![listener])).into(),
            routes: At::nowhere(vec![At::nowhere(route)]).into(),
            ..Default::default()
        };
        let mut config = convert::config(file, &scope).map_err(|problem| flags.blame(problem))?;
        if !given.logs_requests {
            config.access_log.to = LogTarget::None;
        }
        Ok(config)
    }
}

fn url_host(text: &str) -> super::error::Result<String> {
    match text.trim_matches(['[', ']']).parse::<Ipv6Addr>() {
        Ok(address) => Ok(format!("[{address}]")),
        Err(_) => host_name(text),
    }
}
