//! Backends that are given by host name.

mod forms;
mod setting;
mod system;

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};

use crate::harness::*;

const A: Ipv4Addr = Ipv4Addr::new(127, 0, 1, 1);
const B: Ipv4Addr = Ipv4Addr::new(127, 0, 1, 2);
const BRIEFLY: Duration = Duration::from_secs(1);
const FOR_LONG: Duration = Duration::from_secs(3600);

/// The origins `a` and `b`, on one port of the addresses [`A`] and [`B`].
struct Site {
    dns: NameServer,
    port: Port,
    _origins: [Origin; 2],
}

impl Site {
    async fn at(addresses: &[Ipv4Addr], ttl: Duration) -> Self {
        let (dns, port, origins) = (
            NameServer::start().await,
            Port::reserve(),
            Origin::several(),
        );
        dns.publish(addresses, ttl);
        for (ip, origin) in [A, B].into_iter().zip(&origins) {
            let listener = TcpListener::bind((ip, port.address.port())).await.unwrap();
            let origin = origin.address();
            tokio::spawn(async move {
                while let Ok((mut near, _)) = listener.accept().await {
                    let mut far = TcpStream::connect(origin).await.unwrap();
                    tokio::spawn(async move { copy_bidirectional(&mut near, &mut far).await });
                }
            });
        }
        Self {
            dns,
            port,
            _origins: origins,
        }
    }

    fn config(&self, lane: Lane) -> Config {
        let (host, port) = (NameServer::NAME, self.port.address.port());
        Config::of(lane, [format!("{{name: app, address: '{host}:{port}'}}")])
            .top(self.dns.setting())
    }
}

/// The names of the origins that take turns, in order and once each; `-` for a refusal.
async fn serving(cirque: &Cirque) -> String {
    let (client, mut names) = (cirque.client(), BTreeSet::new());
    for _ in 0..4 {
        let reply = client.get("/").await;
        names.insert(reply.header("x-origin").unwrap_or("-").to_owned());
    }
    names.into_iter().collect()
}

#[apply(on_both_lanes)]
async fn every_address_is_a_backend_and_no_request_waits_for_a_lookup(lane: Lane) {
    let site = Site::at(&[A, B], FOR_LONG).await;
    let cirque = Cirque::start(site.config(lane)).await;
    eventually(async || serving(&cirque).await == "ab").await;

    site.dns.set_silent(true);
    let asked = site.dns.questions();
    let turns = cirque.client().origins(50).await;

    assert_eq!(turns.matches('a').count(), 25, "{turns}");
    assert!(site.dns.questions() < asked + 10);
}

#[apply(on_both_lanes)]
async fn traffic_follows_a_record_when_its_ttl_ends_and_no_request_fails(lane: Lane) {
    let site = Site::at(&[A], BRIEFLY).await;
    let cirque = Cirque::start(site.config(lane)).await;
    eventually(async || serving(&cirque).await == "a").await;
    let load = Load::on(&cirque).await;

    site.dns.publish(&[B], BRIEFLY);

    eventually(async || serving(&cirque).await == "b").await;
    load.finish().await;
}

#[apply(on_both_lanes)]
async fn a_name_that_fails_at_start_costs_only_its_own_pool_and_only_until_it_resolves(lane: Lane) {
    let (site, other) = (Site::at(&[], BRIEFLY).await, Origin::start("other"));
    let config = site.config(lane).pool("other", [&other]);
    let config = config
        .route("{pool: web}")
        .route("{path: /other, pool: other}");
    let cirque = Cirque::start(config).await;

    assert_eq!(cirque.get("/").await.status, 503);
    assert_eq!(cirque.get("/other").await.origin(), "other");
    cirque.stderr.line("cannot resolve app.cirque.test").await;

    site.dns.publish(&[A], BRIEFLY);
    eventually(async || serving(&cirque).await == "a").await;
}

#[apply(on_both_lanes)]
async fn the_last_good_addresses_serve_while_the_resolver_is_silent(lane: Lane) {
    let site = Site::at(&[A], BRIEFLY).await;
    let cirque = Cirque::start(site.config(lane)).await;
    eventually(async || serving(&cirque).await == "a").await;

    site.dns.set_silent(true);
    site.dns.more_questions(2).await;
    assert_eq!(serving(&cirque).await, "a");
    cirque.reload(site.config(lane).with("retries: 1")).await;
    assert_eq!(serving(&cirque).await, "a");
    let _successor = cirque.replace().await;
    assert_eq!(serving(&cirque).await, "a");

    site.dns.publish(&[B], BRIEFLY);
    site.dns.set_silent(false);
    eventually(async || serving(&cirque).await == "b").await;
}

#[tokio::test]
async fn the_last_good_addresses_serve_when_the_name_is_withdrawn() {
    let site = Site::at(&[A], BRIEFLY).await;
    let cirque = Cirque::start(site.config(Lane::Express)).await;
    eventually(async || serving(&cirque).await == "a").await;

    site.dns.publish(&[], BRIEFLY);

    cirque.stderr.line("cannot resolve app.cirque.test").await;
    assert_eq!(serving(&cirque).await, "a");
}

#[tokio::test]
async fn a_name_in_the_hosts_file_needs_no_name_server() {
    let hosts = std::fs::read_to_string("/etc/hosts").unwrap();
    let lines = hosts.lines().filter_map(|line| line.split('#').next());
    let names = lines.filter_map(|line| line.strip_prefix("127.0.0.1")?.strip_prefix([' ', '\t']));
    let host = names.flat_map(str::split_whitespace).next_back().unwrap();
    let (dns, origin) = (NameServer::start().await, Origin::start("a"));
    dns.set_silent(true);
    let backend = format!("'{host}:{}'", origin.address().port());

    let cirque = Cirque::start(Config::of(Lane::Express, [backend]).top(dns.setting())).await;

    assert_eq!(serving(&cirque).await, "a");
    assert_eq!(dns.questions(), 0);
}

#[tokio::test]
async fn an_order_to_a_host_name_covers_its_present_and_later_addresses() {
    let site = Site::at(&[A], BRIEFLY).await;
    let cirque = Cirque::start(site.config(Lane::Express)).await;
    let order = async |order: &str| {
        let reply = cirque
            .admin()
            .post(&format!("/pools/web/backends/{order}"))
            .await;
        assert_eq!(reply.status, 200, "{}", reply.text());
    };
    eventually(async || serving(&cirque).await == "a").await;

    order("app/disable").await;
    site.dns.publish(&[A, B], BRIEFLY);
    eventually(async || cirque.stats().await["pools"]["web"]["backends"][1].is_object()).await;
    assert_eq!(serving(&cirque).await, "-");

    order("app@127.0.1.2/enable").await;
    assert_eq!(serving(&cirque).await, "b");
    order("app/enable").await;
    assert_eq!(serving(&cirque).await, "ab");
}

#[tokio::test]
async fn a_name_can_be_disabled_before_it_has_an_address() {
    let site = Site::at(&[], BRIEFLY).await;
    let cirque = Cirque::start(site.config(Lane::Express)).await;

    let reply = cirque.admin().post("/pools/web/backends/app/disable").await;
    assert_eq!(reply.status, 200, "{}", reply.text());
    site.dns.publish(&[A], BRIEFLY);

    eventually(async || cirque.stats().await["pools"]["web"]["backends"][0].is_object()).await;
    assert_eq!(serving(&cirque).await, "-");
}
