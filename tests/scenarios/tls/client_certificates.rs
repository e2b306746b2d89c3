//! `client_ca` and `client_auth`, and what the backend is told.

use openssl::ssl::SslVersion;

use super::{alert, client_ca, field_for, s_client, site};
use crate::harness::*;

const FORGED: &str = ":Zm9yZ2Vk:";

#[tokio::test]
async fn a_missing_foreign_or_expired_certificate_is_refused() {
    let (origin, (authority, site), staff) = (Origin::start("a"), site(), Certificate::authority());
    let config = Config::of(Lane::Express, [&origin]).tls(&[&site], &client_ca(&staff));
    let cirque = Cirque::start(config).await;
    let expired = staff.issue_until(&["alice"], 1);

    for (version, when_missing) in [
        (SslVersion::TLS1_2, "handshake failure"),
        (SslVersion::TLS1_3, "certificate required"),
    ] {
        let hello = || Hello::trusting(&authority).version(version);
        for (hello, expected) in [
            (hello(), when_missing),
            (hello().presenting(&site), "unknown ca"),
            (hello().presenting(&expired), "certificate expired"),
        ] {
            let alert = alert(hello, &cirque).await;
            assert!(alert.contains(expected), "{alert}");
        }
    }
    cirque
        .until_metric("cirque_failures_total", &["tls_handshake"], 6)
        .await;
}

#[apply(on_both_lanes)]
async fn the_backend_gets_the_certificate_that_was_verified_and_no_other(lane: Lane) {
    let (origin, (authority, site), staff) = (Origin::start("a"), site(), Certificate::authority());
    let optional = format!("{}, client_auth: optional", client_ca(&staff));
    let cirque = Cirque::start(Config::of(lane, [&origin]).tls(&[&site], &optional)).await;
    let alice = staff.intermediate().issue(&["alice"]);

    for protocol in ["http/1.1", "h2"] {
        let hello = || Hello::trusting(&authority).offering(&[protocol]);
        for (hello, expected) in [
            (hello().presenting(&alice), Some(field_for(&alice))),
            (hello(), None),
        ] {
            let call = hello.client(cirque.address()).await.get("/");
            let call = call
                .header("client-cert", FORGED)
                .header("client_cert", FORGED);
            assert_eq!(call.header("client-cert-chain", FORGED).await.status, 200);

            let request = origin.last_request();
            assert_eq!(request.header("client-cert"), expected.as_deref());
            assert!(request.headers.values().all(|value| value != FORGED));
        }
        assert!(
            alert(hello().presenting(&site), &cirque)
                .await
                .contains("unknown ca")
        );
    }
}

#[apply(on_both_lanes)]
async fn a_client_cannot_drop_its_certificate_by_naming_it_in_connection(lane: Lane) {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let config = Config::of(lane, [&origin]).tls(&[&site], &client_ca(&authority));
    let cirque = Cirque::start(config).await;
    let client = Hello::trusting(&authority)
        .presenting(&site)
        .client(cirque.address())
        .await;

    client.get("/").header("connection", "client-cert").await;

    assert_eq!(
        origin.last_request().header("client-cert"),
        Some(&*field_for(&site))
    );
}

#[tokio::test]
async fn a_resumed_session_keeps_its_certificate_until_the_authority_changes() {
    let (origin, (authority, site), staff) = (Origin::start("a"), site(), Certificate::authority());
    let trusting = |clients| {
        let optional = format!("{}, client_auth: optional", client_ca(clients));
        Config::of(Lane::Express, [&origin]).tls(&[&site], &optional)
    };
    let cirque = Cirque::start(trusting(&staff)).await;
    let (alice, saved) = (staff.issue(&["alice"]), cirque.path("session"));
    let (cert, key, saved) = (alice.cert_file(), alice.key_file(), saved.display());
    s_client(
        cirque.address(),
        &format!("-cert {cert} -key {key} -sess_out {saved}"),
    )
    .await;

    s_client(cirque.address(), &format!("-sess_in {saved}")).await;
    assert_eq!(
        origin.requests()[1].header("client-cert"),
        Some(&*field_for(&alice))
    );

    cirque.reload(trusting(&authority)).await;
    s_client(cirque.address(), &format!("-sess_in {saved}")).await;
    assert_eq!(origin.requests()[2].header("client-cert"), None);
}
