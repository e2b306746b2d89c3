//! Choosing a pool by the name in a ClientHello.

use super::setting::*;
use crate::tls::site;

const BY_NAME: &str = "tcp: {sni: {db.test: web, '*.mq.test': queues, one.mq.test: web}, \
    pool: others}";

/// `a` is in `web`, `b` in `queues` and `c` in `others`.
fn by_name([a, b, c]: &[Greeter; 3]) -> Config {
    relaying_to([a])
        .pool("queues", [b])
        .pool("others", [c])
        .top(listeners([BY_NAME]))
        .top("limits: {header_timeout: 1h}")
}

/// The record with which OpenSSL begins. It offers so many protocols that it is over 4 KiB.
async fn client_hello(name: Option<&'static str>) -> Vec<u8> {
    let (server, protocol) = (RawOrigin::start(), "x".repeat(200));
    let mut hello = Hello::trusting(&Certificate::authority()).offering(&[protocol.as_str(); 20]);
    if let Some(name) = name {
        hello = hello.name(name);
    }
    let reading = async {
        let mut wire = server.accept().await;
        let head = wire.read(5).await;
        let length = u16::from_be_bytes([head[3], head[4]]);
        let message = wire.read(usize::from(length)).await;
        [&head[..], &message[..]].concat()
    };
    tokio::join!(hello.connect(server.address()), reading).1
}

/// The same message, cut into records of this size.
fn in_records_of(size: usize, record: &[u8]) -> Vec<u8> {
    let mut records = Vec::new();
    for piece in record[5..].chunks(size) {
        records.extend_from_slice(&record[..3]);
        records.extend_from_slice(&(piece.len() as u16).to_be_bytes());
        records.extend_from_slice(piece);
    }
    records
}

/// The greeter of this name has got exactly these bytes.
async fn assert_reached(name: &str, client: &mut Wire, sent: &[u8]) {
    assert_eq!(client.read(1).await, name);
    assert!(client.read(sent.len()).await == sent, "the bytes differ");
}

#[tokio::test]
async fn the_name_chooses_the_pool_and_the_hello_passes_unchanged() {
    let greeters = Greeter::several();
    let cirque = Cirque::start(by_name(&greeters)).await;

    for (name, greeter) in [
        (Some("db.test"), "a"),
        (Some("DB.Test"), "a"),
        (Some("one.mq.test"), "a"),
        (Some("two.mq.test"), "b"),
        (Some("mq.test"), "c"),
        (Some("notdb.test"), "c"),
        (None, "c"),
    ] {
        let hello = client_hello(name).await;
        assert_reached(greeter, &mut cirque.send(&hello).await, &hello).await;
    }

    let line = cirque.stdout.line("sni=two.mq.test").await;
    assert!(line.contains(" pool=queues backend=b "), "{line}");
}

#[tokio::test]
async fn a_hello_may_come_in_pieces_and_in_many_records_with_or_without_https_beside_it() {
    let (greeters, (_, site)) = (Greeter::several(), site());
    let beside_https = format!("{}, tcp: {{sni: {{db.test: web}}}}", serving(&site, ""));
    let config = by_name(&greeters).top(listeners([BY_NAME, beside_https.as_str()]));
    let cirque = Cirque::start(config.route("{respond: {body: https}}")).await;
    let whole = client_hello(Some("db.test")).await;

    for &address in &cirque.listeners {
        for hello in [whole.clone(), in_records_of(100, &whole)] {
            let (mut client, mut sent) = (Wire::connect(address).await, 0);
            for end in [1, 4, 7, 60, 200, hello.len() - 1, hello.len()] {
                // A round trip gives it the time to read the last piece by itself.
                cirque.admin().get("/healthz").await;
                client.send(&hello[sent..end]).await;
                sent = end;
            }

            assert_reached("a", &mut client, &hello).await;
        }
    }
}

#[tokio::test]
async fn what_is_not_tls_goes_to_the_pool_at_once() {
    let greeters = Greeter::several();
    let cirque = Cirque::start(by_name(&greeters)).await;
    let not_a_hello: &[u8] = b"\x16\x03\x01\x00\x08\x01\x00\x00\x04junk";

    for bytes in ["?".as_bytes(), GET.as_bytes(), not_a_hello] {
        assert_reached("c", &mut cirque.send(bytes).await, bytes).await;
    }
}

#[tokio::test]
async fn a_silent_client_goes_to_the_pool_after_header_timeout() {
    let greeters = Greeter::several();
    let cirque = Cirque::start(by_name(&greeters).top("limits: {header_timeout: 50ms}")).await;

    let mut client = greeted_by('c', cirque.address()).await;

    assert_echoes(&mut client, 1).await;
}

#[tokio::test]
async fn without_a_pool_all_but_the_listed_names_are_closed() {
    let greeter = Greeter::start("a");
    let config = relaying_to([&greeter]).top(listeners(["tcp: {sni: {db.test: web}}"]));
    let cirque = Cirque::start(config).await;

    for bytes in [
        client_hello(Some("other.test")).await,
        client_hello(None).await,
        GET.as_bytes().to_vec(),
    ] {
        assert_eq!(cirque.send(bytes).await.rest().await, "");
    }

    cirque.until_metric(FAILURES, &["no_route"], 3).await;
}

#[tokio::test]
async fn a_name_cannot_forge_a_line_of_the_log() {
    let greeters = Greeter::several();
    let cirque = Cirque::start(by_name(&greeters)).await;
    let hello = client_hello(Some("x\nforged failure=forged")).await;

    assert_reached("c", &mut cirque.send(&hello).await, &hello).await;

    cirque.stdout.line("lane=tcp").await;
    assert!(cirque.stdout.matching(" failure=forged").is_empty());
    assert_eq!(cirque.stdout.lines().len(), 1);
}

#[apply(on_both_lanes)]
async fn one_port_passes_a_name_unopened_ends_tls_for_another_and_serves_https(lane: Lane) {
    let (origin, [vault, queue], (authority, site)) =
        (Origin::start("a"), Greeter::several(), site());
    let its_own = authority.issue(&["vault.test"]);
    let gateway = Gateway::tls(vault.address(), &its_own).await;
    let names = "tcp: {sni: {vault.test: vault, mq.test: {pool: queue, terminate: true}}}";
    let config = Config::of(lane, [&origin])
        .pool("vault", [bare(&gateway)])
        .pool("queue", [&queue])
        .top(listeners([format!("{names}, {}", serving(&site, ""))]))
        .route("{pool: web}");
    let cirque = Cirque::start(config).await;
    let hello = || Hello::trusting(&authority);

    for (name, certificate, greeter, protocol) in [
        ("vault.test", &its_own, 'a', Some("h2".as_bytes())),
        ("mq.test", &site, 'b', None),
    ] {
        let asking = hello().name(name).offering(&["h2"]);
        let mut client = asking.connect(cirque.address()).await.unwrap();
        assert!(client.ssl().peer_certificate().unwrap() == certificate.x509);
        assert_eq!(client.ssl().selected_alpn_protocol(), protocol);
        assert_eq!(greeting(&mut client).await, greeter);
        assert_echoes(&mut client, 1 << 20).await;
    }
    for asking in [
        hello().name("cirque.test").offering(&["h2"]),
        hello().name("cirque.test").offering(&["http/1.1"]),
        hello(),
    ] {
        let client = asking.client(cirque.address()).await;
        assert_eq!(client.get("/").await.origin(), "a");
    }
}

#[apply(on_both_lanes)]
async fn a_request_for_a_tcp_name_over_another_names_connection_is_misdirected(lane: Lane) {
    let (origin, vault, (authority, site)) = (Origin::start("a"), Greeter::start("b"), site());
    let listener = format!(
        "tcp: {{sni: {{vault.test: vault}}}}, {}",
        serving(&site, "")
    );
    let config = Config::of(lane, [&origin]).pool("vault", [&vault]);
    let cirque = Cirque::start(config.top(listeners([listener])).route("{pool: web}")).await;

    for protocol in ["h2", "http/1.1"] {
        let hello = Hello::trusting(&authority).name("cirque.test");
        let client = hello.offering(&[protocol]).client(cirque.address()).await;
        assert_eq!(client.naming("vault.test").get("/").await.status, 421);
    }

    assert!(origin.requests().is_empty());
    cirque.until_metric(FAILURES, &["misdirected"], 2).await;
}

#[tokio::test]
async fn deny_covers_the_tcp_names_and_not_https_on_the_same_port() {
    let (greeter, (authority, site)) = (Greeter::start("a"), site());
    let tcp = "tcp: {sni: {db.test: {pool: web, terminate: true}}, deny: [127.0.0.0/8]}";
    let config = relaying_to([&greeter]).top(listeners([format!("{tcp}, {}", serving(&site, ""))]));
    let cirque = Cirque::start(config.route("{respond: {body: https}}")).await;
    let hello = |name: &'static str| Hello::trusting(&authority).name(name);

    assert!(hello("db.test").connect(cirque.address()).await.is_err());

    cirque.until_metric(FAILURES, &["address_denied"], 1).await;
    let client = hello("cirque.test").client(cirque.address()).await;
    assert_eq!(client.get("/").await.text(), "https");
}

#[tokio::test]
async fn the_name_is_read_behind_a_proxy_header() {
    let greeters = Greeter::several();
    let config = by_name(&greeters)
        .top(listeners([format!("proxy_protocol: true, {BY_NAME}")]))
        .top("trusted_proxies: [127.0.0.1]");
    let cirque = Cirque::start(config).await;
    let header = "PROXY TCP4 203.0.113.7 192.0.2.1 4711 443\r\n".as_bytes();
    let hello = client_hello(Some("db.test")).await;

    let mut client = cirque.send([header, hello.as_slice()].concat()).await;

    assert_reached("a", &mut client, &hello).await;
}
