//! What these scenarios need beyond the harness, and the harness itself.

mod name_servers;
mod pebble;
mod stand_in;

use std::fmt::Display;
use std::net::SocketAddr;
use std::path::Path;
use std::time::SystemTime;

use openssl::x509::X509;
use serde_json::Value;

pub use self::name_servers::{Dnsmasq, Knot};
pub use self::pebble::Pebble;
pub use self::stand_in::{StandIn, Step};
pub use crate::affinity::setting::*;

pub trait Authority {
    /// The keys of `acme` that lead to it.
    fn settings(&self) -> String;

    /// A client that trusts what it issues.
    fn hello(&self) -> Hello;

    /// What the last listener shows for this name, if that is valid and from this authority.
    async fn shown_by(&self, cirque: &Cirque, name: &'static str) -> Option<X509> {
        let hello = self.hello().name(name);
        let hello = hello.with(|context| context.verify_param_mut().set_host(name));
        let stream = hello.connect(https(cirque)).await.ok()?;
        stream.ssl().peer_certificate()
    }

    async fn until_shown_by(&self, cirque: &Cirque, name: &'static str) -> X509 {
        let mut shown = None;
        eventually(async || {
            shown = self.shown_by(cirque, name).await;
            shown.is_some()
        })
        .await;
        shown.unwrap()
    }

    /// Waits until each of these has a certificate, which must be the same one.
    async fn until_shown_by_all(&self, replicas: &[Cirque], name: &'static str) -> X509 {
        let first = self.until_shown_by(&replicas[0], name).await;
        for replica in &replicas[1..] {
            assert_eq!(self.until_shown_by(replica, name).await, first);
        }
        first
    }

    /// The key `acme` of a listener's `tls`, with its files in the process's own directory.
    fn acme(&self, more: impl Display) -> String {
        self.acme_in(Path::new("acme"), more)
    }

    fn acme_in(&self, dir: &Path, more: impl Display) -> String {
        let settings = self.settings();
        format!("acme: {{accept_terms: true, dir: {dir:?}, {settings}, {more}}}")
    }
}

/// A listener named `http` that redirects, then one named `https` with these keys in its `tls`.
pub fn site(origin: &Origin, tls: impl Display) -> Config {
    site_on(Lane::Express, origin, tls)
}

pub fn site_on(lane: Lane, origin: &Origin, tls: impl Display) -> Config {
    let http = "{name: http, address: '127.0.0.1:0', redirect_to_https: true}";
    let https = format!("{{name: https, address: '127.0.0.1:0', tls: {{{tls}}}}}");
    Config::of(lane, [origin])
        .top(format!("listeners: [{http}, {https}]"))
        .top("caches: {stats: {enabled: false}}")
}

pub fn https(cirque: &Cirque) -> SocketAddr {
    *cirque.listeners.last().unwrap()
}

/// What `/stats` says of this name's certificate, or null.
pub async fn report(cirque: &Cirque, name: &str) -> Value {
    let stats = cirque.stats().await;
    let certificates = stats["certificates"].as_array().unwrap();
    let found = certificates.iter().find(|each| each["name"] == name);
    found.cloned().unwrap_or_default()
}

#[track_caller]
pub fn until_report(
    cirque: &Cirque,
    name: &str,
    holds: impl Fn(&Value) -> bool,
) -> impl Future<Output = Value> {
    patiently(async move {
        let mut latest = Value::Null;
        eventually(async || {
            latest = report(cirque, name).await;
            holds(&latest)
        })
        .await;
        latest
    })
}

pub fn is_failing(report: &Value) -> bool {
    report["state"] == "failing"
}

pub fn is_valid(report: &Value) -> bool {
    report["state"] == "valid"
}

/// Waits until one of these has begun an order, and gives its place.
pub async fn orderer_among(replicas: &[Cirque]) -> usize {
    let orders = |it: &Cirque| !it.stderr.matching("ordering a certificate for").is_empty();
    eventually(async || replicas.iter().any(orders)).await;
    replicas.iter().position(orders).unwrap()
}

pub fn unix_time() -> i64 {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed().unwrap();
    elapsed.as_secs().cast_signed()
}

/// Someone else's server, which the kernel kills if the test's thread dies without dropping it.
fn server(command_line: impl Display) -> Launch {
    let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
    let launch = Launch::command(format!("--pdeathsig KILL {command_line}"));
    launch.program(Path::new("setpriv")).env("PATH", path)
}

fn loopback(port: &LowPort) -> SocketAddr {
    ([127, 0, 0, 1], port.number).into()
}
