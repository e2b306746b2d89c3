//! TLS that ends at a `tcp` listener, and TLS to its backends.

use std::io::ErrorKind;

use openssl::ssl::SslVersion;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::setting::*;
use crate::tls::site;

#[tokio::test]
async fn tls_ends_in_front_of_a_plain_backend_that_speaks_first() {
    let (greeter, (authority, site)) = (Greeter::start("a"), site());
    let listener = format!("{TO_WEB}, {}", serving(&site, ""));
    let cirque = Cirque::start(relaying_to([&greeter]).top(listeners([listener]))).await;
    let hello = || Hello::trusting(&authority);

    for hello in [
        hello().version(SslVersion::TLS1_2),
        hello().version(SslVersion::TLS1_3),
        hello().only_p521(),
    ] {
        let mut client = hello.connect(cirque.address()).await.unwrap();

        assert_eq!(greeting(&mut client).await, 'a');
        assert_echoes(&mut client, 4 << 20).await;
    }
}

#[tokio::test]
async fn close_notify_is_a_half_close_each_way() {
    let (origin, (authority, site)) = (RawOrigin::start(), site());
    let listener = format!("{TO_WEB}, {}", serving(&site, ""));
    let cirque = Cirque::start(relaying_to([&origin]).top(listeners([listener]))).await;
    let hello = Hello::trusting(&authority).version(SslVersion::TLS1_3);
    let mut client = hello.connect(cirque.address()).await.unwrap();

    client.write_all(b"question").await.unwrap();
    client.shutdown().await.unwrap();
    let mut backend = origin.accept().await;
    assert_eq!(backend.rest().await, "question");
    backend.send("answer").await;
    drop(backend);

    let mut answer = String::new();
    patiently(client.read_to_string(&mut answer)).await.unwrap();
    assert_eq!(answer, "answer");
}

#[tokio::test]
async fn a_backends_reset_is_not_turned_into_close_notify() {
    let (origin, (authority, site)) = (RawOrigin::start(), site());
    let listener = format!("{TO_WEB}, {}", serving(&site, ""));
    let cirque = Cirque::start(relaying_to([&origin]).top(listeners([listener]))).await;
    let hello = || Hello::trusting(&authority);

    for hello in [hello(), hello().only_p521()] {
        let mut client = hello.connect(cirque.address()).await.unwrap();
        client.write_all(b"question").await.unwrap();
        let mut backend = origin.accept().await;
        assert_eq!(backend.read(8).await, "question");

        backend.send("half an ans").await;
        backend.reset();

        let mut answer = Vec::new();
        let end = patiently(client.read_to_end(&mut answer)).await;
        assert_eq!(answer, b"half an ans");
        assert_eq!(end.map_err(|it| it.kind()), Err(ErrorKind::ConnectionReset));
    }
}

#[tokio::test]
async fn only_a_protocol_that_is_listed_is_agreed_to() {
    let (greeter, (authority, site)) = (Greeter::start("a"), site());
    let both = [TO_WEB, "tcp: {pool: web, alpn: [postgresql]}"];
    let both = both.map(|tcp| format!("{tcp}, {}", serving(&site, "")));
    let cirque = Cirque::start(relaying_to([&greeter]).top(listeners(both))).await;
    let hello = || Hello::trusting(&authority);
    let offering = || hello().offering(&["h2", "http/1.1", "postgresql"]);

    for (listener, hello, agreed) in [
        (0, offering(), None),
        (0, offering().only_p521(), None),
        (1, offering(), Some("postgresql")),
        (1, offering().only_p521(), Some("postgresql")),
        (1, hello(), None),
    ] {
        let mut client = hello.connect(cirque.listeners[listener]).await.unwrap();

        let selected = client.ssl().selected_alpn_protocol();
        assert_eq!(selected, agreed.map(str::as_bytes));
        assert_eq!(greeting(&mut client).await, 'a');
    }
}

#[tokio::test]
async fn only_a_client_with_a_good_certificate_reaches_the_backend() {
    let (greeter, (authority, site), staff) =
        (Greeter::start("a"), site(), Certificate::authority());
    let tls = serving(&site, &format!("client_ca: {}", staff.cert_file()));
    let config = relaying_to([&greeter]).top(listeners([format!("{TO_WEB}, {tls}")]));
    let cirque = Cirque::start(config).await;
    let hello = || Hello::trusting(&authority);

    for refused in [hello(), hello().presenting(&site)] {
        // In TLS 1.3 the client's part of the handshake ends before its certificate is judged.
        if let Ok(mut client) = refused.connect(cirque.address()).await {
            patiently(client.read_u8()).await.unwrap_err();
        }
    }
    cirque.until_metric(FAILURES, &["tls_handshake"], 2).await;

    let alice = hello().presenting(&staff.issue(&["alice"]));
    let mut client = alice.connect(cirque.address()).await.unwrap();
    assert_eq!(greeting(&mut client).await, 'a');
}

#[tokio::test]
async fn a_pools_tls_encrypts_to_its_backends_and_offers_no_protocol() {
    let (greeter, (authority, site)) = (Greeter::start("a"), site());
    let gateway = Gateway::tls(greeter.address(), &site).await;
    let ending = format!("{TO_WEB}, {}", serving(&site, ""));
    let config = relaying_to([bare(&gateway)]).with(trusting(&authority));
    let cirque = Cirque::start(config.top(listeners([TO_WEB, ending.as_str()]))).await;

    let mut plain = greeted_by('a', cirque.listeners[0]).await;
    assert_echoes(&mut plain, 4 << 20).await;
    assert_eq!(gateway.last_handshake().protocol, None);

    let hello = Hello::trusting(&authority);
    let mut secure = hello.connect(cirque.listeners[1]).await.unwrap();
    assert_eq!(greeting(&mut secure).await, 'a');
    assert_echoes(&mut secure, 4 << 20).await;
}

#[tokio::test]
async fn a_backend_whose_certificate_is_not_trusted_gets_no_connection() {
    let (greeter, (_, site)) = (Greeter::start("a"), site());
    let (gateway, other) = (
        Gateway::tls(greeter.address(), &site).await,
        Certificate::authority(),
    );
    let config = relaying_to([bare(&gateway)]).with(trusting(&other));
    let cirque = Cirque::start(config.with("health: {tls: false}")).await;

    assert_eq!(Wire::connect(cirque.address()).await.rest().await, "");
    cirque
        .until_metric("cirque_tcp_failures_total", &["web"], 1)
        .await;
}

#[tokio::test]
async fn with_tls_only_for_probes_the_clients_own_tls_passes_to_an_https_backend() {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let gateway = Gateway::tls(origin.address(), &site).await;
    let config = relaying_to([format!("{{name: api, address: '{}'}}", bare(&gateway))])
        .with(trusting(&authority))
        .with("health: {tls: only, path: /healthz, interval: 50ms, timeout: 1m, fall: 1}")
        .top(listeners([TO_WEB, "tcp: {sni: {cirque.test: web}}"]));
    let cirque = Cirque::start(config).await;

    for &address in &cirque.listeners {
        let hello = Hello::trusting(&authority).name("cirque.test");
        let client = hello.client(address).await;
        assert_eq!(client.get("/").await.origin(), "a");
    }

    origin.set_healthy(false);
    until_backend_is("down", &cirque, "api").await;
}
