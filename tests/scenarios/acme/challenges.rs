//! The three ways to prove that a name is ours.

use openssl::ssl::SslVerifyMode;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::setting::*;

#[tokio::test]
async fn flags_alone_give_https_that_curl_verifies() {
    let (origin, dns) = (Origin::start("a"), Dnsmasq::start().await);
    let pebble = Pebble::start(dns.address()).await;
    let (http, tls) = (pebble.http_address(), pebble.tls_address());
    let launch = Launch::command("run --domain a.test --domain b.test --accept-terms")
        .arguments(format!("--backend {}", origin.address()))
        .arguments(format!("--listen {tls} --listen-http {http}"))
        .arguments(format!("--acme-directory {}", pebble.directory()))
        .arguments(format!("--acme-ca {}", pebble.api_ca_file()))
        .arguments("--acme-dir acme --email ops@a.test");
    let cirque = Cirque::ready(launch.spawn()).await;

    for name in ["a.test", "b.test"] {
        pebble.until_shown_by(&cirque, name).await;
        let (root, port) = (pebble.root_file(), http.port());
        let route = format!("--connect-to ::127.0.0.1: http://{name}:{port}/");
        let heads = curl(&format!("--include --location --cacert {root} {route}")).await;
        let redirect = format!("https://{name}:{}/", tls.port());
        assert!(heads.contains(&redirect), "{heads}");
        assert!(heads.contains("x-origin: a"), "{heads}");
    }
    assert_eq!(pebble.orders(), 2);
}

#[apply(on_both_lanes)]
async fn only_a_pending_token_is_answered_ahead_of_redirects_and_guards(lane: Lane) {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    authority.state().held = Some(Step::Challenge);
    let both = "listener: [http, https], pool: web";
    let config = site_on(lane, &origin, authority.acme(""))
        .route("{host: redirected.test, pool: web}")
        .route(format!("{{host: office.test, {both}, allow: 10.0.0.0/8}}"))
        .route(format!(
            "{{host: staff.test, {both}, auth: {{basic: {{file: users}}}}}}"
        ))
        .route(format!("{{host: open.test, {both}}}"));
    let users = format!("ann:{}\n", bcrypt::hash("password", 4).unwrap());
    let cirque = Cirque::ready(Launch::run(config).file("users", users).spawn()).await;
    let ask = async |host: &str, token: &str| {
        let target = format!("/.well-known/acme-challenge/{token}");
        cirque.get(&target).header("host", host).await
    };
    let names = [
        ("redirected.test", 308),
        ("office.test", 403),
        ("staff.test", 401),
        ("open.test", 200),
    ];

    authority.until_held(names.len()).await;
    for (name, status) in names {
        let token = authority.orders(name).remove(0).token;
        assert!(ask(name, &token).await.text().starts_with(&token));
        assert_eq!(ask(name, "another").await.status, status, "{name}");
        assert_eq!(ask("stranger.test", &token).await.status, 308);
        assert_eq!(report(&cirque, name).await["state"], "pending");
    }
    let passed_on = Vec::from_iter(origin.requests().into_iter().map(|it| it.target));
    assert_eq!(passed_on, ["/.well-known/acme-challenge/another"]);

    authority.state().reaches = Some(cirque.address());
    authority.state().held = None;
    for (name, _) in names {
        authority.until_shown_by(&cirque, name).await;
    }
    assert_eq!(authority.names_ordered().len(), names.len());
    let spent = authority.orders("office.test").remove(0).token;
    eventually(async || ask("office.test", &spent).await.status == 403).await;
}

#[tokio::test]
async fn a_bound_account_passes_tls_alpn_on_a_listener_that_requires_client_certificates() {
    let (origin, dns) = (Origin::start("a"), Dnsmasq::start().await);
    let pebble = Pebble::requiring_eab(dns.address()).await;
    let bound_by = |key: &str| {
        let eab = format!("eab: {{kid: {}, key: {key}}}", Pebble::EAB_KID);
        pebble.acme(format!("domains: [a.test], {eab}"))
    };
    let (clients, acme) = (Certificate::authority(), bound_by(Pebble::EAB_KEY));
    let tls = format!("{acme}, client_ca: {}", clients.cert_file());
    let only_tls = format!("[{{address: '{}', tls: {{{tls}}}}}]", pebble.tls_address());

    let cirque = Cirque::start(site(&origin, "").top(format!("listeners: {only_tls}"))).await;

    until_report(&cirque, "a.test", is_valid).await;
    let hello = || pebble.hello().name("a.test");
    assert!(is_served(hello().presenting(&clients.issue(&["ann"])), &cirque).await);
    assert!(!is_served(hello(), &cirque).await);

    let unbound = Cirque::start(site(&origin, bound_by(&"A".repeat(43)))).await;
    let error = &until_report(&unbound, "a.test", is_failing).await["error"];
    let message = error["message"].as_str().unwrap();
    assert!(message.contains("external account binding"), "{error}");
    assert_eq!((&error["kind"], pebble.orders()), (&"authority".into(), 1));
}

#[tokio::test]
async fn the_handshake_of_a_challenge_is_no_way_past_client_certificates() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    authority.state().held = Some(Step::Challenge);
    let acme = authority.acme("domains: [a.test], challenges: [tls-alpn-01]");
    let clients = Certificate::authority();
    let tls = format!("{acme}, client_ca: {}", clients.cert_file());
    let cirque = Cirque::start(site(&origin, tls)).await;
    authority.until_held(1).await;
    let offering = |protocols: &[&str]| {
        let hello = authority.hello().name("a.test").offering(protocols);
        hello.with(|context| {
            context.set_verify(SslVerifyMode::NONE);
            Ok(())
        })
    };

    let stream = offering(&["acme-tls/1"]).connect(https(&cirque)).await;
    let stream = stream.unwrap();
    assert_eq!(
        stream.ssl().selected_alpn_protocol().unwrap(),
        b"acme-tls/1"
    );
    for protocols in [&["acme-tls/1"][..], &["acme-tls/1", "http/1.1"]] {
        assert!(!is_served(offering(protocols), &cirque).await);
    }
    assert!(origin.requests().is_empty());
}

async fn is_served(hello: Hello, cirque: &Cirque) -> bool {
    let Ok(mut stream) = hello.connect(https(cirque)).await else {
        return false;
    };
    let request = b"GET / HTTP/1.1\r\nHost: a.test\r\nConnection: close\r\n\r\n";
    let mut reply = Vec::new();
    let _ = stream.write_all(request).await;
    let _ = patiently(stream.read_to_end(&mut reply)).await;
    reply.starts_with(b"HTTP/1.1 200")
}

#[tokio::test]
async fn wildcards_are_proved_by_rfc_2136_or_a_command_and_leave_no_record() {
    let (origin, knot) = (Origin::start("a"), Knot::start().await);
    let pebble = Pebble::start(knot.address()).await;
    let start = async |domains: &str, dns: String| {
        let dns = format!("challenges: [dns-01], dns: {{{dns}, delay: 0s}}");
        let acme = pebble.acme(format!("domains: [{domains}], {dns}"));
        Cirque::start(site(&origin, acme).route("{host: www.b.test, pool: web}")).await
    };
    let updates = |key: &str, more: &str| {
        let (server, name) = (knot.address(), Knot::KEY_NAME);
        format!("rfc2136: {{server: '{server}', key_name: {name}, key: '{key}', {more}}}")
    };

    // The two are proved under one name, so neither may remove the other's record.
    let by_update = start("b.test, '*.b.test'", updates(Knot::KEY, "")).await;
    pebble.until_shown_by(&by_update, "b.test").await;
    pebble.until_shown_by(&by_update, "any.b.test").await;
    assert_eq!(pebble.orders(), 2, "the wildcard covers the route's host");

    let by_command = start("'*.shop.b.test'", format!("command: {}", knot.command())).await;
    pebble.until_shown_by(&by_command, "any.shop.b.test").await;
    pebble.until_shown_by(&by_command, "www.b.test").await;
    for name in ["b.test", "shop.b.test", "www.b.test"] {
        let name = format!("_acme-challenge.{name}");
        eventually(async || !knot.has_text_at(&name).await).await;
    }

    let refused = start("'*.b.test'", updates(&"A".repeat(44), "zone: b.test")).await;
    let report = until_report(&refused, "*.b.test", is_failing).await;
    assert_eq!(report["error"]["kind"], "dns", "{report}");
}

#[tokio::test]
async fn a_name_whose_dns_record_cannot_be_set_moves_on_to_the_next_challenge() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    let dns = "dns: {command: [sh, -c, 'echo no such zone >&2; exit 3']}";
    let acme = authority.acme(format!(
        "domains: [a.test], challenges: [dns-01, http-01], {dns}"
    ));

    let cirque = Cirque::start(site(&origin, acme)).await;

    cirque
        .stderr
        .line("no certificate for a.test: sh: exit status: 3; no such zone")
        .await;
    authority.until_shown_by(&cirque, "a.test").await;
    let [order] = authority.orders("a.test").try_into().unwrap();
    assert_eq!(order.challenge.unwrap(), "http-01");
}
