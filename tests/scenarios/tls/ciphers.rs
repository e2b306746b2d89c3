//! `min_version`, `ciphers`, and the post-quantum key exchange.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use openssl::ssl::SslVersion;
use rustls::crypto::aws_lc_rs;
use rustls::{ClientConfig, ClientConnection, HandshakeKind, NamedGroup, RootCertStore, Stream};

use super::{HANDSHAKES, check, site};
use crate::harness::*;

const AES128: &str = "ECDHE-RSA-AES128-GCM-SHA256";
const AES256: &str = "ECDHE-RSA-AES256-GCM-SHA384";
const CHACHA: &str = "ECDHE-RSA-CHACHA20-POLY1305";
const CBC: &str = "ECDHE-RSA-AES128-SHA256";
const NEW_AES128: &str = "TLS_AES_128_GCM_SHA256";
const NEW_AES256: &str = "TLS_AES_256_GCM_SHA384";
const NEW_CHACHA: &str = "TLS_CHACHA20_POLY1305_SHA256";

/// Offers these ciphers, and only the version of TLS that they belong to.
fn offering(authority: &Certificate, ciphers: &[&str]) -> Hello {
    let (hello, list) = (Hello::trusting(authority), ciphers.join(":"));
    if list.starts_with("TLS_") {
        hello
            .version(SslVersion::TLS1_3)
            .with(|context| context.set_ciphersuites(&list))
    } else {
        hello
            .version(SslVersion::TLS1_2)
            .with(|context| context.set_cipher_list(&list))
    }
}

#[tokio::test]
async fn min_version_and_ciphers_bind_every_client_in_the_order_of_the_listener() {
    const NO_CIPHER: Result<&str, &str> = Err("alert handshake failure");
    const TOO_OLD: Result<&str, &str> = Err("alert protocol version");
    let (origin, authority) = (Origin::start("a"), Certificate::authority());
    let site = authority.issue_rsa(&["a.test"], 2048);
    let config = |settings| Config::of(Lane::Express, [&origin]).tls(&[&site], settings);
    let both = format!("ciphers: [{CHACHA}, {NEW_CHACHA}, {AES128}, {NEW_AES128}]");
    let only_old = format!("min_version: 1.2, ciphers: '{AES128}:{CBC}'");
    let only_new = format!("ciphers: [{NEW_AES256}]");
    let cirque = Cirque::start(config("")).await;

    for (settings, offered, expected) in [
        ("min_version: 1.3", &[AES128][..], TOO_OLD),
        ("min_version: 1.3", &[NEW_AES128], Ok(NEW_AES128)),
        (&both, &[AES256, AES128, CHACHA], Ok(CHACHA)),
        (&both, &[AES256, AES128], Ok(AES128)),
        (&both, &[AES256], NO_CIPHER),
        (&both, &[NEW_AES256, NEW_AES128, NEW_CHACHA], Ok(NEW_CHACHA)),
        (&both, &[NEW_AES256], NO_CIPHER),
        (&only_old, &[CBC], Ok(CBC)),
        (&only_old, &[CBC, AES128], Ok(AES128)),
        (&only_old, &[CHACHA], NO_CIPHER),
        (&only_old, &[NEW_CHACHA], Ok(NEW_CHACHA)),
        (&only_new, &[NEW_AES128], NO_CIPHER),
        (&only_new, &[CHACHA], Ok(CHACHA)),
        (&only_new, &[CBC], NO_CIPHER),
    ] {
        cirque.reload(config(settings)).await;
        let hello = || offering(&authority, offered);
        for (client, hello) in [("ordinary", hello()), ("P-521", hello().only_p521())] {
            let outcome = hello.connect(cirque.address()).await;
            let outcome = outcome.map(|stream| stream.ssl().current_cipher().unwrap().name());
            let is_right = match (&outcome, expected) {
                (Ok(cipher), Ok(expected)) => *cipher == expected,
                (Err(error), Err(alert)) => error.to_string().contains(alert),
                _ => false,
            };
            assert!(is_right, "{settings}; {client} {offered:?}: {outcome:?}");
        }
    }
}

#[tokio::test]
async fn check_refuses_an_old_version_and_ciphers_that_protect_nothing_or_do_not_exist() {
    let (origin, (_, site)) = (Origin::start("a"), site());

    for settings in [
        "min_version: 1.1",
        "ciphers: [ECDHE-ECDSA-NULL-SHA]",
        "ciphers: [AECDH-AES128-SHA]",
        "ciphers: 'ECDHE-ECDSA-AES128-GCM-SHA256:ROT13'",
        "ciphers: [TLS_AES_128_GCM_SHA256, TLS_ROT13]",
    ] {
        let check = check(Config::of(Lane::Express, [&origin]).tls(&[&site], settings));

        assert!(!check.exit().await.success(), "{settings}");
        check.stderr.line("cirque.yaml:4:").await;
    }
}

#[tokio::test]
async fn a_client_that_offers_x25519mlkem768_gets_it_in_full_and_resumed_handshakes() {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).tls(&[&site], "")).await;
    let mut roots = RootCertStore::empty();
    roots.add(authority.x509.to_der().unwrap().into()).unwrap();
    // As browsers do.
    let mut provider = aws_lc_rs::default_provider();
    provider.kx_groups = vec![
        aws_lc_rs::kx_group::X25519MLKEM768,
        aws_lc_rs::kx_group::X25519,
    ];
    let builder = ClientConfig::builder_with_provider(provider.into());
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    let config = Arc::new(builder.with_root_certificates(roots).with_no_client_auth());

    for (kind, label) in [
        (HandshakeKind::Full, "full"),
        (HandshakeKind::Resumed, "resumed"),
    ] {
        let name = "cirque.test".try_into().unwrap();
        let mut client = ClientConnection::new(Arc::clone(&config), name).unwrap();
        let mut socket = TcpStream::connect(cirque.address()).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_secs(30)))
            .unwrap();
        let exchange = tokio::task::spawn_blocking(move || {
            let (mut stream, mut start) = (Stream::new(&mut client, &mut socket), [0; 12]);
            stream.write_all(GET.as_bytes()).unwrap();
            stream.read_exact(&mut start).unwrap();
            assert_eq!(&start, b"HTTP/1.1 200");
            client
        });
        let client = exchange.await.unwrap();

        let group = client.negotiated_key_exchange_group().unwrap();
        assert_eq!(group.name(), NamedGroup::X25519MLKEM768);
        assert_eq!(client.handshake_kind(), Some(kind));
        cirque.until_metric(HANDSHAKES, &[label], 1).await;
    }
}
