//! Client certificates for some hosts only, and requests that cross from one policy to another.

use openssl::ssl::SslVersion;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{alert, client_ca, field_for, site};
use crate::failures::assert_recorded;
use crate::harness::*;

const PROTOCOLS: [&str; 2] = ["http/1.1", "h2"];

/// Other names ask for no certificate.
fn hosts(staff: &Certificate, partners: &Certificate) -> String {
    let (staff, partners) = (client_ca(staff), client_ca(partners));
    format!(
        "hosts: [{{host: [admin.test, '*.staff.test'], {staff}}}, \
         {{host: lobby.staff.test, client_auth: none}}, \
         {{host: shop.test, {staff}, client_auth: optional}}, \
         {{host: partner.test, {partners}, client_auth: required}}]"
    )
}

#[tokio::test]
async fn the_server_name_decides_which_certificate_a_client_needs() {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let (staff, partners) = (Certificate::authority(), Certificate::authority());
    let config = Config::of(Lane::Express, [&origin]).tls(&[&site], &hosts(&staff, &partners));
    let cirque = Cirque::start(config).await;
    let (alice, bob) = (staff.issue(&["alice"]), partners.issue(&["bob"]));

    // An `Ok` has the certificate of which the backend is told.
    for (name, presented, expected) in [
        ("admin.test", Some(&alice), Ok(Some(&alice))),
        ("admin.test", Some(&bob), Err("unknown ca")),
        ("admin.test", None, Err("alert")),
        ("ADMIN.test.", None, Err("alert")),
        ("wiki.staff.test", None, Err("alert")),
        ("lobby.staff.test", None, Ok(None)),
        ("shop.test", None, Ok(None)),
        ("shop.test", Some(&alice), Ok(Some(&alice))),
        ("shop.test", Some(&bob), Err("unknown ca")),
        ("partner.test", Some(&bob), Ok(Some(&bob))),
        ("partner.test", Some(&alice), Err("unknown ca")),
        ("public.test", Some(&alice), Ok(None)),
    ] {
        let hello = || Hello::trusting(&authority).name(name);
        for hello in [
            hello(),
            hello().version(SslVersion::TLS1_2),
            hello().only_p521(),
        ] {
            let hello = presented.into_iter().fold(hello, Hello::presenting);
            match expected {
                Ok(told) => {
                    let client = hello.client(cirque.address()).await.naming(name);
                    assert_eq!(client.get("/").await.status, 200, "{name}");
                    let (request, field) = (origin.last_request(), told.map(field_for));
                    assert_eq!(request.header("client-cert"), field.as_deref(), "{name}");
                }
                Err(words) => {
                    let alert = alert(hello, &cirque).await;
                    assert!(alert.contains(words), "{name}: {alert}");
                }
            }
        }
    }
}

#[apply(on_both_lanes)]
async fn a_request_for_a_host_with_another_policy_gets_421(lane: Lane) {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let (staff, partners) = (Certificate::authority(), Certificate::authority());
    let config = Config::of(lane, [&origin]).tls(&[&site], &hosts(&staff, &partners));
    let cirque = Cirque::start(config).await;
    let alice = staff.issue(&["alice"]);
    let cases = [
        (Some("public.test"), "other.test", 200),
        (Some("public.test"), "lobby.staff.test", 200),
        (Some("public.test"), "admin.test", 421),
        (Some("public.test"), "ADMIN.Test", 421),
        (Some("public.test"), "admin.test:8443", 421),
        (Some("public.test"), "admin.test.", 421),
        (Some("public.test"), "Wiki.Staff.test.:443", 421),
        (None, "public.test", 200),
        (None, "admin.test", 421),
        (Some("admin.test"), "Admin.Test.:8443", 200),
        (Some("admin.test"), "wiki.staff.test", 200),
        (Some("admin.test"), "public.test", 421),
        (Some("admin.test"), "partner.test", 421),
        (Some("shop.test"), "admin.test", 421),
    ];

    let (mut served, mut refused) = (0, 0);
    for (name, host, status) in cases {
        for protocol in PROTOCOLS {
            let hello = || {
                Hello::trusting(&authority)
                    .presenting(&alice)
                    .offering(&[protocol])
            };
            for hello in [hello(), hello().only_p521()] {
                let hello = name.into_iter().fold(hello, Hello::name);
                let reply = hello
                    .client(cirque.address())
                    .await
                    .naming(host)
                    .get("/")
                    .await;
                assert_eq!(reply.status, status, "{name:?}, {host}, {protocol}");
                *(if status == 200 {
                    &mut served
                } else {
                    &mut refused
                }) += 1;
            }
        }
    }

    assert_eq!(origin.requests().len() as u64, served);
    cirque
        .until_metric("cirque_failures_total", &["misdirected"], refused)
        .await;
}

#[apply(on_both_lanes)]
async fn no_odd_name_or_target_and_no_cached_page_gets_round_a_policy(lane: Lane) {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let all_but_one = format!(
        "{}, hosts: [{{host: public.test, client_auth: none}}]",
        client_ca(&authority)
    );
    let config = Config::of(lane, [&origin]).tls(&[&site], &all_but_one);
    let cirque = Cirque::start(config.route("{pool: web, cache: {default_ttl: 1h}}")).await;
    let hello = || Hello::trusting(&authority);
    let member = hello().presenting(&site).client(cirque.address()).await;
    assert_eq!(member.naming("admin.test").get("/").await.status, 200);

    let stranger = hello().name("public.test").client(cirque.address()).await;
    assert_eq!(stranger.naming("admin.test").get("/").await.status, 421);
    assert_recorded(&cirque, 421, "misdirected").await;

    assert!(
        alert(hello(), &cirque)
            .await
            .contains("certificate required")
    );
    for (name, head) in [
        (
            "public.test",
            "https://admin.test/ HTTP/1.1\r\nHost: public.test",
        ),
        ("public.test", "https://admin.test/ HTTP/1.0"),
        ("public.test", "/ HTTP/1.0"),
        ("public.test:443", "/ HTTP/1.1\r\nHost: admin.test"),
        ("admin.test:443", "/ HTTP/1.1\r\nHost: admin.test"),
    ] {
        let mut stream = hello().name(name).connect(cirque.address()).await.unwrap();
        let (request, mut reply) = (
            format!("GET {head}\r\nConnection: close\r\n\r\n"),
            String::new(),
        );
        // An alert is as good a refusal as a status.
        let _ = stream.write_all(request.as_bytes()).await;
        let _ = patiently(stream.read_to_string(&mut reply)).await;
        assert!(!reply.contains(" 200 OK"), "{name}, {head}: {reply}");
    }
    assert_eq!(origin.requests().len(), 1);
}

#[apply(on_both_lanes)]
async fn a_policy_that_a_reload_brings_ends_the_connections_that_have_not_passed_it(lane: Lane) {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let config = |settings| Config::of(lane, [&origin]).tls(&[&site], settings);
    let guarded = hosts(&authority, &authority);
    let cirque = Cirque::start(config("")).await;
    let mut open = Vec::new();
    for protocol in PROTOCOLS {
        let hello = Hello::trusting(&authority)
            .name("admin.test")
            .offering(&[protocol]);
        let client = hello.client(cirque.address()).await.naming("admin.test");
        assert_eq!(client.get("/").await.status, 200);
        open.push(client);
    }

    cirque.reload(config(&guarded)).await;

    for client in open {
        eventually(async || client.is_closed().await).await;
    }
}
