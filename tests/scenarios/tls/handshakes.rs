//! Versions, ALPN, and clients that never finish a handshake.

use openssl::ssl::SslVersion;

use super::site;
use crate::failures::assert_failure;
use crate::harness::*;

/// The start of a record that announces 200 bytes of ClientHello.
const HALF_A_HELLO: &[u8] = b"\x16\x03\x01\x00\xc8\x01";

#[apply(on_both_lanes)]
async fn tls_1_2_and_1_3_carry_requests_of_every_size(lane: Lane) {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let cirque = Cirque::start(Config::of(lane, [&origin]).tls(&[&site], "")).await;

    for version in [SslVersion::TLS1_2, SslVersion::TLS1_3] {
        let hello = Hello::trusting(&authority).version(version);
        let client = hello.client(cirque.address()).await;
        for size in [0, 1, 16_385, 65_536, 4 << 20] {
            assert!(client.put("/").body(pattern(size)).await.body == pattern(size));
        }
        assert_eq!(
            origin.last_request().header("x-forwarded-proto"),
            Some("https")
        );
    }
    assert!(
        cirque
            .metric("cirque_lane_requests_total", &[lane.label()])
            .await
            >= 6
    );
}

#[tokio::test]
async fn older_versions_and_ciphers_without_aead_are_refused() {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).tls(&[&site], "")).await;
    let hello = |version| Hello::trusting(&authority).version(version);
    let cbc = hello(SslVersion::TLS1_2).with(|c| c.set_cipher_list("ECDHE-ECDSA-AES128-SHA"));

    for (hello, alert) in [
        (hello(SslVersion::TLS1), "alert protocol version"),
        (hello(SslVersion::TLS1_1), "alert protocol version"),
        (cbc, "alert handshake failure"),
    ] {
        let error = hello.connect(cirque.address()).await.unwrap_err();
        assert!(error.to_string().contains(alert), "{error}");
    }
    cirque
        .until_metric("cirque_failures_total", &["tls_handshake"], 3)
        .await;
}

#[tokio::test]
async fn alpn_prefers_http2_and_falls_back_to_http1() {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).tls(&[&site], "")).await;

    for (offered, chosen) in [
        (&["http/1.1", "h2"][..], Some("h2")),
        (&["http/1.1"], Some("http/1.1")),
        (&["http/1.0"], None),
        (&[], None),
    ] {
        let hello = || Hello::trusting(&authority).offering(offered);
        let stream = hello().connect(cirque.address()).await.unwrap();
        assert_eq!(
            stream.ssl().selected_alpn_protocol(),
            chosen.map(str::as_bytes)
        );
        assert_eq!(
            hello().client(cirque.address()).await.get("/").await.status,
            200
        );
    }
}

#[apply(on_both_lanes)]
async fn curl_speaks_every_version_of_http_over_tls(lane: Lane) {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let cirque = Cirque::start(Config::of(lane, [&origin]).tls(&[&site], "")).await;
    let (ca, address) = (authority.cert_file(), cirque.address());

    for (option, logged) in [("1.0", "HTTP/1.0"), ("1.1", "HTTP/1.1"), ("2", "HTTP/2")] {
        let said = curl(&format!(
            "--http{option} --cacert {ca} -d hi https://{address}/"
        ))
        .await;

        assert_eq!(said, "hi");
        cirque.stdout.line(&format!("POST / {logged}")).await;
    }
}

#[tokio::test]
async fn plain_http_on_a_tls_port_is_told_so() {
    let (origin, (_, site)) = (Origin::start("a"), site());
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).tls(&[&site], "")).await;

    let reply = cirque.get("/").await;

    assert!(reply.text().contains("this port speaks HTTPS"));
    assert_failure(&cirque, reply, 400, "http_request_error", "tls_required").await;
    assert!(origin.requests().is_empty());
}

#[tokio::test]
async fn a_stalled_handshake_holds_up_nobody_and_ends_at_header_timeout() {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let config = Config::of(Lane::Express, [&origin])
        .tls(&[&site], "")
        .top("threads: 1");
    let cirque = Cirque::start(config.clone().top("limits: {header_timeout: 1h}")).await;

    let _stalled = cirque.send(HALF_A_HELLO).await;
    let client = Hello::trusting(&authority).client(cirque.address()).await;
    assert_eq!(client.get("/").await.status, 200);

    cirque
        .reload(config.top("limits: {header_timeout: 100ms}"))
        .await;
    // On a busy machine a client can be dropped as a silent one, before its bytes are sent.
    eventually(async || {
        let mut stalled = Wire::connect(cirque.address()).await;
        stalled.try_send(HALF_A_HELLO).await;
        assert_eq!(stalled.rest().await, "");
        cirque
            .metric("cirque_failures_total", &["head_timeout"])
            .await
            > 0
    })
    .await;
}

#[tokio::test]
async fn a_client_beyond_the_connection_limit_is_dropped_without_a_handshake() {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let config = Config::of(Lane::Express, [&origin]).tls(&[&site], "");
    let cirque = Cirque::start(config.top("limits: {connections: 1}")).await;
    let first = Hello::trusting(&authority).client(cirque.address()).await;

    assert!(
        Hello::trusting(&authority)
            .connect(cirque.address())
            .await
            .is_err()
    );

    cirque
        .until_metric("cirque_failures_total", &["too_many_connections"], 1)
        .await;
    assert_eq!(first.get("/").await.status, 200);
}
