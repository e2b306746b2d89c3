//! Routes by listener and scheme, the redirect to HTTPS, and listeners that a reload adds or removes.

use tokio::net::TcpStream;

use super::*;
use crate::tls::site;

#[apply(in_every_way)]
async fn plain_http_is_redirected_unless_a_route_names_its_listener(way: Way) {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let listeners = format!(
        "listeners: [{{name: http, address: '127.0.0.1:0', h2c: true, redirect_to_https: true}},
          {{address: '127.0.0.1:0', tls: {{certificates: [{{{}}}]}}}},
          {{address: '127.0.0.1:0', redirect_to_https: 8443}},
          {{address: '127.0.0.1:0', redirect_to_https: {{port: 443, status: 301}}}}]",
        site.settings()
    );
    let config = (way
        .config([&origin])
        .top(listeners)
        .route("{host: cirque.test, pool: web}"))
    .route("{listener: http, path: /.well-known/acme-challenge, respond: {body: token}}");
    let (cirque, client) = way.start(config).await;
    let [plain, secure, other, moved] = cirque.listeners[..] else {
        panic!()
    };

    for (host, location) in [
        (
            format!("Cirque.test:{}", plain.port()),
            format!("https://cirque.test:{}/a%20b?c", secure.port()),
        ),
        ("cirque.test".into(), "https://cirque.test/a%20b?c".into()),
        ("[::1]:81".into(), "https://[::1]/a%20b?c".into()),
    ] {
        let reply = client.post("/a%20b?c").header("host", &host).await;
        assert_eq!(
            (reply.status, reply.header("location")),
            (308, Some(&*location))
        );
    }
    assert_eq!(
        client.get("/.well-known/acme-challenge/a").await.text(),
        "token"
    );
    assert_eq!(
        Client::to(other).get("/").await.header("location"),
        Some("https://cirque.test:8443/")
    );
    let reply = Client::to(moved).get("/").await;
    assert_eq!(
        (reply.status, reply.header("location")),
        (301, Some("https://cirque.test/"))
    );
    assert_eq!(
        cirque
            .send("GET / HTTP/1.0\r\n\r\n")
            .await
            .reply()
            .await
            .status,
        400
    );
    assert!(origin.requests().is_empty());

    let client = Hello::trusting(&authority).client(secure).await;
    assert_eq!(
        client.get("/.well-known/acme-challenge/a").await.origin(),
        "a"
    );
}

#[apply(in_every_way)]
async fn the_scheme_is_the_one_that_a_trusted_proxy_gives(way: Way) {
    let config = (way
        .config_without_pools()
        .top("trusted_proxies: [127.0.0.1]"))
    .top("listeners: [{name: edge, address: '127.0.0.1:0', h2c: true, redirect_to_https: true}]")
    .route("{when: {scheme: https}, respond: {body: secure}}")
    .route("{listener: edge, path: /plain, when: {scheme: http}, respond: {body: plain}}");
    let (_cirque, client) = way.start(config).await;
    let over = |scheme, target| client.get(target).header("x-forwarded-proto", scheme);

    assert_eq!(over("https", "/plain").await.text(), "secure");
    assert_eq!(over("http", "/plain").await.text(), "plain");
    assert_eq!(over("http", "/").await.status, 308);
}

fn listening(way: Way, origin: &Origin, ports: &[(&str, &Port)]) -> Config {
    let entry = |(name, port): &(&str, &Port)| {
        format!("{{name: {name}, address: '{}', h2c: true}}", port.address)
    };
    let list: Vec<_> = ports.iter().map(entry).collect();
    let config = way
        .config([origin])
        .top(format!("listeners: [{}]", list.join(", ")));
    ports.iter().fold(config, |config, (name, _)| {
        config.route(format!(
            "{{listener: {name}, pool: web, response_headers: {{set: {{X-By: {name}}}}}}}"
        ))
    })
}

#[apply(in_every_way)]
async fn a_reload_adds_and_removes_listeners_and_fails_no_request(way: Way) {
    let (origin, [old, kept, new]) = (Origin::start("a"), [(); 3].map(|()| Port::reserve()));
    let (cirque, leaving) = way
        .start(listening(way, &origin, &[("old", &old), ("kept", &kept)]))
        .await;
    let (staying, mut idle) = (Client::to(kept.address), Wire::connect(old.address).await);
    staying.get("/").await;
    idle.send(GET).await;
    idle.reply().await;
    let in_flight = leaving.get("/hold").begin();
    origin.until_requests(3).await;

    cirque
        .reload_by_signal(listening(way, &origin, &[("kept", &kept), ("new", &new)]))
        .await;

    assert!(TcpStream::connect(old.address).await.is_err());
    assert_eq!(
        Client::to(new.address).get("/").await.header("x-by"),
        Some("new")
    );
    assert_eq!(staying.get("/").await.header("x-by"), Some("kept"));
    assert!(idle.rest().await.is_empty());
    origin.release();
    assert_eq!(in_flight.await.header("x-by"), Some("old"));
    cirque.until_metric("cirque_connections", &[], 1).await;

    cirque.signal(SIGTERM);
    assert!(cirque.exit().await.success());
}

#[apply(on_both_lanes)]
async fn a_reload_that_turns_on_tls_ends_the_plain_connections(lane: Lane) {
    let (origin, (authority, site), port) = (Origin::start("a"), site(), Port::reserve());
    let config = |more: &str| {
        Config::of(lane, [&origin]).top(format!(
            "listeners: [{{address: '{}', {more}}}]",
            port.address
        ))
    };
    let cirque = Cirque::start(config("")).await;
    let mut idle = cirque.send(GET).await;
    idle.reply().await;
    let in_flight = cirque.get("/hold").begin();
    origin.until_requests(2).await;

    cirque
        .reload(config(&format!(
            "tls: {{certificates: [{{{}}}]}}",
            site.settings()
        )))
        .await;

    assert!(idle.rest().await.is_empty());
    let secure = Hello::trusting(&authority).client(port.address).await;
    assert_eq!(secure.get("/").await.origin(), "a");
    origin.release();
    assert_eq!(in_flight.await.status, 200);
}

#[tokio::test]
async fn a_listener_that_cannot_be_bound_leaves_all_as_it_was() {
    let way = Way {
        lane: Lane::Express,
        is_http2: false,
    };
    let (origin, [old, free, taken]) = (Origin::start("a"), [(); 3].map(|()| Port::reserve()));
    let _holder = taken.listen(1);
    let cirque = Cirque::start(listening(way, &origin, &[("old", &old)])).await;

    let refusal = cirque
        .try_reload(listening(
            way,
            &origin,
            &[("free", &free), ("taken", &taken)],
        ))
        .await;

    assert!(
        refusal
            .text()
            .contains(&format!("cannot listen on {}", taken.address))
    );
    assert!(TcpStream::connect(free.address).await.is_err());
    assert_eq!(cirque.get("/").await.header("x-by"), Some("old"));
}

#[tokio::test]
async fn an_upgrade_hands_over_a_listener_that_a_reload_added() {
    let way = Way {
        lane: Lane::Express,
        is_http2: false,
    };
    let (origin, [first, added]) = (Origin::start("a"), [(); 2].map(|()| Port::reserve()));
    let cirque = Cirque::start(listening(way, &origin, &[("first", &first)])).await;
    cirque
        .reload(listening(
            way,
            &origin,
            &[("added", &added), ("first", &first)],
        ))
        .await;

    let _successor = cirque.replace().await;

    assert_eq!(
        Client::to(added.address).get("/").await.header("x-by"),
        Some("added")
    );
}
