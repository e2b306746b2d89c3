//! What these scenarios need beyond the harness, and the harness itself.

use std::fmt::Display;
use std::fs;
use std::path::Path;

use serde_json::Value;

pub use crate::affinity::setting::*;

pub const FILE: &str = "web.yaml";
pub const FROM_FILE: &str = "file: web.yaml";
pub const SERVICE: &str = "_http._tcp.web.test";
pub const FROM_SRV: &str = "srv: _http._tcp.web.test";

/// A backend's first probe lasts until [`Origin::release`].
pub const PROBED_ON_RELEASE: &str = "health: {path: /hold, interval: 1h, timeout: 1m}";

pub const FAILED: &str = "discovery of pool web has failed, so its members stay as they are: ";
pub const RECOVERED: &str = "discovery of pool web works again";

/// With one pool, named `web`, and a `/stats` that is always current.
pub fn fixed(lane: Lane, backends: impl IntoIterator<Item: Display>) -> Config {
    Config::of(lane, backends).top("caches: {stats: {enabled: false}}")
}

/// As [`fixed`], with a source in place of `backends`.
pub fn discovered(lane: Lane, source: &str) -> Config {
    with_source(fixed(lane, [""; 0]), source)
}

pub fn with_source(config: Config, source: &str) -> Config {
    let config = config.without_pool_key("backends");
    config.with(format!("discovery: {{{source}}}"))
}

/// A YAML list, with a line for each.
pub fn listing(backends: impl IntoIterator<Item: Display>) -> String {
    let lines = backends.into_iter().map(|it| format!("- {it}\n"));
    lines.collect()
}

/// Starts with these in its [`FILE`].
pub async fn start_listing(config: &Config, backends: impl IntoIterator<Item: Display>) -> Cirque {
    Cirque::ready(Launch::run(config).file(FILE, listing(backends)).spawn()).await
}

/// Replaces its [`FILE`] in one step, so that no half of it can be read.
pub fn write_file(cirque: &Cirque, text: &str) {
    fs::write(cirque.path("next"), text).unwrap();
    fs::rename(cirque.path("next"), cirque.path(FILE)).unwrap();
}

pub fn list(cirque: &Cirque, backends: impl IntoIterator<Item: Display>) {
    write_file(cirque, &listing(backends));
}

/// What `/stats` says of the pool `web` under this key.
pub async fn pool_stats(cirque: &Cirque, key: &str) -> Value {
    cirque.stats().await["pools"]["web"][key].clone()
}

/// The members of `web` in order, each by the first label of its name: `"a:up b:draining"`.
pub async fn states(cirque: &Cirque) -> String {
    let describe = |backend: &Value| {
        let name = backend["name"].as_str().unwrap();
        let label = name.split(['.', '@']).next().unwrap();
        format!("{label}:{}", backend["state"].as_str().unwrap())
    };
    let backends = pool_stats(cirque, "backends").await;
    let mut states = Vec::from_iter(backends.as_array().unwrap().iter().map(describe));
    states.sort();
    states.join(" ")
}

#[track_caller]
pub fn until_states(cirque: &Cirque, wanted: &str) -> impl Future<Output = ()> {
    eventually(async move || states(cirque).await == wanted)
}

/// Waits for the source of `web` to fail, and gives the cause.
pub async fn until_failing(cirque: &Cirque) -> String {
    let mut source = Value::Null;
    eventually(async || {
        source = pool_stats(cirque, "discovery").await;
        source["up"] == false && source["error"].is_string()
    })
    .await;
    source["error"].as_str().unwrap().into()
}

/// The origins that take turns, in order and once each: `"ab"`.
pub async fn taking_turns(cirque: &Cirque) -> String {
    let mut names = Vec::from_iter(cirque.client().origins(6).await.chars());
    names.sort_unstable();
    names.dedup();
    names.into_iter().collect()
}

pub fn status_command(cirque: &Cirque) -> Command {
    Command::new("status").with(["--admin", &cirque.admin().address.to_string()])
}

/// Gives an order such as `a/drain` to every replica, through this one.
pub async fn order_fleet(cirque: &Cirque, order: &str) -> Reply {
    let target = format!("/pools/web/backends/{order}?scope=fleet");
    cirque.admin().post(&target).await
}

/// Serves the zone `test`, where the hosts `a.web.test` to `d.web.test` are 127.0.0.1. It passes no
/// question on.
pub struct Dnsmasq {
    process: Option<Process>,
    port: LowPort,
    ttl_seconds: u32,
}

impl Dnsmasq {
    /// `records` are its options, such as [`srv_record`] gives.
    pub async fn start(ttl_seconds: u32, records: &[String]) -> Self {
        let mut dnsmasq = Self {
            process: None,
            port: LowPort::reserve(),
            ttl_seconds,
        };
        dnsmasq.publish(records).await;
        dnsmasq
    }

    /// Restarts it, as it reads SRV records only at its start.
    pub async fn publish(&mut self, records: &[String]) {
        self.process = None;
        // The kernel kills the server if the test's thread dies without dropping it.
        let mut launch = Launch::command("--pdeathsig KILL dnsmasq --no-daemon")
            .program(Path::new("setpriv"))
            .env(
                "PATH",
                format!("{}:/usr/sbin", std::env::var("PATH").unwrap()),
            )
            .arguments("--conf-file=/dev/null --no-resolv --no-hosts --local=/test/")
            .arguments("--bind-interfaces --listen-address=127.0.0.1")
            .arguments(format!("--port={}", self.port.number))
            .arguments(format!("--local-ttl={}", self.ttl_seconds))
            .arguments("--host-record=a.web.test,b.web.test,c.web.test,d.web.test,127.0.0.1");
        for record in records {
            launch = launch.arguments(record);
        }
        let process = launch.spawn();
        process.stderr.line("started, version").await;
        self.process = Some(process);
    }

    /// Has this server asked, and no other, for the members of `web`.
    pub fn config(&self, lane: Lane) -> Config {
        let servers = format!("dns_servers: ['127.0.0.1:{}']", self.port.number);
        discovered(lane, FROM_SRV).top(servers)
    }
}

pub fn srv_record(origin: &Origin, priority: u16, weight: u16) -> String {
    let (name, port) = (origin.name, origin.address().port());
    format!("--srv-host={SERVICE},{name}.web.test,{port},{priority},{weight}")
}

/// The name of the backend that [`srv_record`] gives.
pub fn srv_name(origin: &Origin) -> String {
    format!("{}.web.test:{}", origin.name, origin.address().port())
}
