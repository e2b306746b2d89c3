//! Handshakes, and connections that move.

use openssl::base64::encode_block;

use super::setting::*;

#[tokio::test]
async fn a_session_resumes_across_a_renewal_and_never_with_early_data() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin]);
    let site = Site::start(config.clone()).await;
    let dialer = site.dialer();
    let first = dialer.client().await;
    assert_eq!(first.get("/").await.status, 200);
    let renewed = site.authority.issue(&[HOST]);
    renewed.write_over(&site.certificate);
    site.reload(site.serving(config, "true")).await;

    let (endpoint, connecting) = dialer.begin();
    let Err(connecting) = connecting.into_0rtt() else {
        panic!("the ticket allows early data");
    };

    let connection = patiently(connecting).await.unwrap();
    let resumed = Http3Client::over(endpoint, connection, HOST).await;
    assert_eq!(resumed.get("/").await.status, 200);
    assert_eq!(resumed.server_certificate(), first.server_certificate());
    let fresh = site.connect().await;
    assert_eq!(fresh.server_certificate(), renewed.x509.to_der().unwrap());
    site.until_metric("cirque_tls_handshakes_total", &["quic"], 3)
        .await;
}

#[tokio::test]
async fn with_many_handshakes_unfinished_a_client_must_prove_its_address() {
    let (origin, mut sockets) = (Origin::start("a"), Vec::new());
    let config = Config::of(Lane::Express, [&origin]).top("threads: 1");
    let site = Site::start(config.top(format!("limits: {{{UNHURRIED}}}"))).await;
    let dialer = site.dialer();
    let retries = async || site.metric("cirque_quic_retries_total", &[]).await;

    for unfinished in 0..=64 {
        let (socket, is_retry) = dialer.abandon_handshake().await;
        assert_eq!(is_retry, unfinished == 64, "with {unfinished} unfinished");
        sockets.push(socket);
    }
    eventually(async || retries().await > 0).await;
    let before = retries().await;

    site.assert_unharmed().await;
    assert!(retries().await > before);
}

#[tokio::test]
async fn a_host_gets_its_client_certificate_and_no_request_that_crosses_over() {
    let (origin, staff) = (Origin::start("a"), Certificate::authority());
    let policy = format!("client_ca: {}, client_auth: required", staff.cert_file());
    let hosts = format!("hosts: [{{host: admin.test, {policy}}}]");
    let site = Site::launch(|certificate| {
        let config = Config::of(Lane::Express, [&origin]);
        Launch::run(config.top(listener(certificate, "true", &hosts)))
    })
    .await;
    let to_admin = |own| Dialer::new(site.address(), &site.authority, own).name("admin.test");
    let alice = staff.intermediate().issue(&["alice"]);
    let expired = staff.issue_until(&["bob"], 1);

    for own in [None, Some(&site.certificate), Some(&expired)] {
        to_admin(own).assert_refused().await;
    }

    let (known, forged) = (to_admin(Some(&alice)), [("client-cert", ":Zm9yZ2Vk:")]);
    let field = format!(":{}:", encode_block(&alice.x509.to_der().unwrap()));
    // The second connection resumes the session of the first.
    for _ in 0..2 {
        let client = known.client().await;
        assert_eq!(client.get_with("/", &forged).await.status, 200);
        assert_eq!(origin.last_request().header("client-cert"), Some(&*field));
        assert_eq!(client.get("https://cirque.test/").await.status, 421);
    }

    let public = site.connect().await;
    assert_eq!(public.get_with("/", &forged).await.status, 200);
    assert_eq!(origin.last_request().header("client-cert"), None);
    assert_eq!(public.get("https://admin.test/").await.status, 421);
    site.until_metric("cirque_failures_total", &["misdirected"], 3)
        .await;
    assert_eq!(origin.requests().len(), 3);
}

#[tokio::test]
async fn a_client_may_change_its_port_in_the_middle_of_a_request() {
    let origin = Origin::start("a");
    let site = Site::start(Config::of(Lane::Express, [&origin])).await;
    let client = site.connect().await;
    // A client may not move until it has heard that the handshake is done.
    assert_eq!(client.get("/").await.status, 200);
    let mut upload = client.begin("POST", "/", &[]).await;

    // Whichever worker a port falls to, some of these fall to another.
    for _ in 0..8 {
        client.rebind();
        upload.send("x").await;
        assert_eq!(client.get("/").await.status, 200);
    }

    upload.finish(&[]).await;
    assert_eq!(upload.reply().await.text(), "xxxxxxxx");
}
