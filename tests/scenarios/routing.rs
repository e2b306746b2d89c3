//! Which pool, and which lane, a request gets.

use crate::harness::*;

#[apply(on_both_lanes)]
async fn a_request_and_its_reply_pass_through(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    let reply = cirque.post("/a/../b%20c?x=%2F&y").body("hello").await;

    assert_eq!((reply.status, reply.text()), (200, "hello".into()));
    assert_eq!(origin.last_request().method, "POST");
    assert_eq!(origin.last_request().target, "/a/../b%20c?x=%2F&y");
    let lanes = "cirque_lane_requests_total";
    cirque.until_metric(lanes, &[lane.label()], 1).await;
}

#[apply(on_both_lanes)]
async fn the_most_specific_host_wins_and_then_the_longest_path(lane: Lane) {
    let [a, b, c, d] = Origin::several();
    let config = Config::new(lane)
        .pool("any", [&a])
        .pool("api", [&b])
        .pool("wildcard", [&c])
        .pool("exact", [&d])
        .route("{pool: any}")
        .route("{pool: api, path: /api}")
        .route("{pool: wildcard, host: '*.shop.test'}")
        .route("{pool: exact, host: www.shop.test, path: /cart}");
    let cirque = Cirque::start(config).await;

    for (host, path, origin) in [
        ("other.test", "/", "a"),
        ("other.test", "/api/users?q=1", "b"),
        ("other.test", "/apis", "a"),
        ("other.test", "/x/../%61pi", "b"),
        ("other.test", "/api/%2e%2e/x", "a"),
        ("other.test", "/api%2Fusers", "a"),
        ("shop.test", "/", "a"),
        ("eu.cdn.shop.test", "/api", "c"),
        ("www.shop.test", "/", "c"),
        ("WWW.Shop.test.:8080", "/cart/1", "d"),
    ] {
        let reply = cirque.get(path).header("host", host).await;
        assert_eq!(reply.origin(), origin, "{host}{path}");
    }
}

#[apply(on_both_lanes)]
async fn each_of_thousands_of_routes_is_found(lane: Lane) {
    let [a, b] = Origin::several();
    let mut config = Config::new(lane).pool("p0", [&a]).pool("p1", [&b]);
    for n in 0..2000 {
        config = config.route(format!("{{host: h{n}.test, path: /{n}, pool: p{}}}", n % 2));
    }
    let cirque = Cirque::start(config).await;
    let get = |host, path| cirque.get(path).header("host", host);

    assert_eq!(get("h0.test", "/0").await.origin(), "a");
    assert_eq!(get("h1999.test", "/1999").await.origin(), "b");
    assert_eq!(get("h1999.test", "/0").await.status, 404);
}

#[apply(on_both_lanes)]
async fn every_listener_serves(lane: Lane) {
    let origin = Origin::start("a");
    let listeners = "listeners: [{address: '127.0.0.1:0'}, {address: '127.0.0.1:0'}]";
    let cirque = Cirque::start(Config::of(lane, [&origin]).top(listeners)).await;

    assert_eq!(cirque.listeners.len(), 2);
    for &address in &cirque.listeners {
        assert_eq!(Client::to(address).get("/").await.origin(), "a");
    }
}

#[tokio::test]
async fn the_express_lane_takes_every_request_and_they_share_a_connection() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin])).await;
    let mut client = Wire::connect(cirque.address()).await;
    let sized = |length| format!("Content-Length: {length}\r\n\r\n{}", "x".repeat(length));
    let (largest, larger) = (sized(65_536), sized(65_537));

    for (name, rest) in [
        ("bare", "\r\n"),
        ("chunked", "Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n"),
        ("kept", "Connection: keep-alive\r\n\r\n"),
        ("option", "Connection: x-hop\r\n\r\n"),
        ("largest", &largest),
        ("larger", &larger),
        ("upgrade", "Upgrade: h2c\r\n\r\n"),
        ("lf", "Accept: */*\n\n"),
    ] {
        let request = format!("POST /{name} HTTP/1.1\r\nHost: cirque.test\r\n{rest}");
        client.send(request).await;

        assert_eq!(client.reply().await.status, 200, "{name}");
        let line = cirque.stdout.line(&format!("POST /{name} ")).await;
        assert!(line.contains("lane=express"), "{line}");
    }
    assert_eq!(origin.connections_used(), 1);
}
