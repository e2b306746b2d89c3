//! A pool's `proxy_protocol`: its backends are told who the client is.

use tokio::net::TcpStream;

use super::receiver::Receiver;
use super::setting::*;
use crate::tls::site;

const VERSIONS: [&str; 2] = ["v1", "v2"];
/// The probe at the start is a receiver's connection 0.
const AFTER_THE_PROBE: usize = 1;

fn announcing(version: &str) -> String {
    format!("proxy_protocol: {version}")
}

/// As a [`Receiver`] writes them.
fn ends_of(socket: &TcpStream) -> String {
    let (source, destination) = (socket.local_addr().unwrap(), socket.peer_addr().unwrap());
    format!("{source} {destination}")
}

/// A version of the header, an origin, and the `protocol` that the origin speaks.
fn http_backends() -> [(&'static str, Origin, &'static str); 2] {
    [
        ("v1", Origin::start("a"), "protocol: http1"),
        ("v2", Origin::http2("a"), "protocol: http2"),
    ]
}

#[tokio::test]
async fn a_backend_that_speaks_first_gets_the_header_without_waiting_for_the_client() {
    for version in VERSIONS {
        let greeter = Greeter::start("a");
        let receiver = Receiver::before(greeter.address());
        let cirque = Cirque::start(relaying_to([&receiver]).with(announcing(version))).await;

        let mut client = dial_from(2, cirque.address()).await;

        assert_eq!(greeting(&mut client).await, 'a');
        assert_echoes(&mut client, 100).await;
        let expected = format!("{version} {}", ends_of(&client));
        assert_eq!(receiver.header(AFTER_THE_PROBE).await, expected);
    }
}

#[tokio::test]
async fn both_addresses_of_an_incoming_header_are_passed_on_in_the_pools_version() {
    const V1: &[u8] = b"PROXY TCP4 203.0.113.7 192.0.2.1 4711 80\r\n";
    const V1_SIX: &[u8] = b"PROXY TCP6 2001:db8::7 2001:db8::1 4711 80\r\n";
    const V2: &[u8] =
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xcb\0\x71\x07\xc0\0\x02\x01\x12\x67\0\x50";

    for (version, incoming, outgoing) in [("v1", V2, V1), ("v1", V1_SIX, V1_SIX), ("v2", V1, V2)] {
        let origin = RawOrigin::start();
        let config = relaying_to([&origin])
            .with(announcing(version))
            .with("health: {proxy_protocol: false}")
            .top(listeners([format!("proxy_protocol: true, {TO_WEB}")]))
            .top("trusted_proxies: [127.0.0.1]");
        let cirque = Cirque::start(config).await;

        let mut client = cirque.send([incoming, "hello".as_bytes()].concat()).await;
        client.half_close().await;

        let expected = [outgoing, "hello".as_bytes()].concat();
        assert_eq!(origin.accept().await.rest().await, expected);
    }
}

#[tokio::test]
async fn v2_carries_the_server_name_whether_tls_is_passed_or_ended() {
    let (greeter, (authority, site)) = (Greeter::start("a"), site());
    let gateway = Gateway::tls(greeter.address(), &site).await;
    let passing = "tcp: {sni: {db.test: web}}".to_string();
    let ending = format!("{TO_WEB}, {}", serving(&site, ""));

    for (listener, backend) in [(passing, bare(&gateway)), (ending, greeter.address())] {
        let receiver = Receiver::before(backend);
        let config = relaying_to([&receiver]).with(announcing("v2"));
        let cirque = Cirque::start(config.top(listeners([listener]))).await;

        let hello = Hello::trusting(&authority).name("db.test");
        let mut client = hello.connect(cirque.address()).await.unwrap();

        assert_eq!(greeting(&mut client).await, 'a');
        let expected = format!("v2 {} db.test", ends_of(client.get_ref()));
        assert_eq!(receiver.header(AFTER_THE_PROBE).await, expected);
    }
}

#[apply(on_both_lanes)]
async fn an_http_connection_to_a_backend_serves_one_client_and_closes_with_it(lane: Lane) {
    for (version, origin, protocol) in http_backends() {
        let receiver = Receiver::before(origin.address());
        let config = Config::of(lane, [&receiver]).with(announcing(version));
        let cirque = Cirque::start(config.with(protocol).top("threads: 1")).await;
        let mut clients = Vec::new();
        for name in ["ada", "bob"] {
            let socket = dial(cirque.address()).await;
            let header = format!("{version} {}", ends_of(&socket));
            let client = Client::http1_over(cirque.address(), socket).await;
            clients.push((name, header, client));
        }

        for turn in ["first", "second"] {
            for (name, header, client) in &clients {
                let body = format!("{name} {turn}");
                assert_eq!(client.put("/").body(body.clone()).await.text(), body);
                assert_eq!(&receiver.carrier_of(&body).header, header);
            }
        }

        let carriers = ["ada first", "ada second"].map(|body| receiver.carrier_of(body).number);
        assert_eq!(carriers[0], carriers[1], "{protocol}");
        drop(clients.remove(0));
        eventually(async || !receiver.carrier_of("ada first").is_open).await;
        assert!(receiver.carrier_of("bob second").is_open);
    }
}

#[apply(on_both_lanes)]
async fn clients_behind_one_connection_of_a_trusted_proxy_are_never_mixed(lane: Lane) {
    // Each with the start of its address, as a receiver writes it.
    const CLIENTS: [(&str, &str); 4] = [
        ("203.0.113.7", "203.0.113.7:"),
        ("203.0.113.8", "203.0.113.8:"),
        ("2001:db8::7", "[2001:db8::7]:"),
        ("203.0.113.7", "203.0.113.7:"),
    ];
    for (version, origin, protocol) in http_backends() {
        let receiver = Receiver::before(origin.address());
        let config = Config::of(lane, [&receiver]).with(announcing(version));
        let config = config.with(protocol).top("trusted_proxies: [127.0.0.1]");
        let cirque = Cirque::start(config.top(listeners(["h2c: true"]))).await;
        let h2c = Client::h2c(cirque.address()).await;

        for (name, proxy) in [("http1", cirque.client()), ("http2", h2c)] {
            for (turn, (client, source)) in CLIENTS.into_iter().enumerate() {
                let body = format!("{name} turn {turn}");
                let call = proxy.put("/").header("x-forwarded-for", client);
                assert_eq!(call.body(body.clone()).await.status, 200);

                let header = receiver.carrier_of(&body).header;
                let expected = format!("{version} {source}");
                assert!(header.starts_with(&expected), "{body}: {header}");
            }
        }
    }
}

#[apply(on_both_lanes)]
async fn a_client_that_is_not_trusted_cannot_choose_its_source(lane: Lane) {
    let origin = Origin::start("a");
    let receiver = Receiver::before(origin.address());
    let cirque = Cirque::start(Config::of(lane, [&receiver]).with(announcing("v2"))).await;

    let call = cirque.get("/").header("x-forwarded-for", "203.0.113.7");
    assert_eq!(call.await.status, 200);

    let header = receiver.header(AFTER_THE_PROBE).await;
    assert!(header.starts_with("v2 127.0.0.1:"), "{header}");
}

#[apply(on_both_lanes)]
async fn the_header_comes_before_tls_to_the_backend(lane: Lane) {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let gateway = Gateway::tls(origin.address(), &site).await;
    let receiver = Receiver::before(bare(&gateway));
    let config = Config::of(lane, [&receiver])
        .with(announcing("v1"))
        .with(trusting(&authority))
        .top(listeners(["name: http", TO_WEB]));
    let cirque = Cirque::start(config).await;
    assert_eq!(receiver.header(0).await, "v1 UNKNOWN");

    for (number, &address) in cirque.listeners.iter().enumerate() {
        let socket = dial(address).await;
        let expected = format!("v1 {}", ends_of(&socket));
        let client = Client::http1_over(address, socket).await;

        assert_eq!(client.get("/").await.origin(), "a");
        assert_eq!(receiver.header(AFTER_THE_PROBE + number).await, expected);
    }
}

#[tokio::test]
async fn a_probe_names_no_client_and_sends_no_header_to_another_port_unless_asked() {
    let origin = Origin::start("a");

    for (version, health, expected) in [
        ("v1", "", "v1 UNKNOWN"),
        ("v2", "", "v2 LOCAL"),
        ("v1", "path: /healthz", "v1 UNKNOWN"),
        ("v2", "path: /healthz", "v2 LOCAL"),
        ("v2", "path: /healthz, proxy_protocol: false", "none"),
        ("v2", "path: /healthz, port: PORT", "none"),
        (
            "v2",
            "path: /healthz, port: PORT, proxy_protocol: true",
            "v2 LOCAL",
        ),
    ] {
        let [own, other] = [(); 2].map(|()| Receiver::before(origin.address()));
        let probed = if health.contains("PORT") {
            &other
        } else {
            &own
        };
        let health = health.replace("PORT", &other.address().port().to_string());
        let config = relaying_to([&own]).with(announcing(version));
        let cirque = Cirque::start(config.with(format!("health: {{{health}}}"))).await;

        assert_eq!(probed.header(0).await, expected, "{health}");
        assert_eq!(cirque.get("/").await.origin(), "a");
    }
}
