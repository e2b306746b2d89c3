//! `allow` and `deny`, and the spellings of a path that might get past a guard.

use super::*;
use crate::harness::redis::Redis;

#[apply(in_every_way)]
async fn the_closest_network_decides(way: Way) {
    let origin = Origin::start("a");
    let config = (way.config([&origin]).top("trusted_proxies: [127.0.0.1]"))
        .route("{path: /office, pool: web, allow: [10.0.0.0/8, 'fd00::/8'], deny: 10.9.0.0/16}")
        .route("{path: /open, pool: web, deny: [192.0.2.0/24], routes: [{path: /open/less, deny: 203.0.113.1}, {path: /open/more, deny: none}]}")
        .route("{path: /one, pool: web, allow: 10.0.0.1, deny: all, routes: [{path: /one/public, allow: all}]}")
        .route("{path: /two, pool: web, allow: [10.1.0.0/16, 192.0.2.1], routes: [{path: /two/none, deny: all}, {path: /two/less, deny: 10.0.0.0/8, routes: [{path: /two/less/again, deny: none}]}]}");
    let (_cirque, client) = way.start(config).await;

    for (target, from, status) in [
        ("/office", "10.1.2.3", 200),
        ("/office", "::ffff:10.1.2.3", 200),
        ("/office", "fd00::1", 200),
        ("/office", "10.9.2.3", 403),
        ("/office", "10.1.2.3, 192.0.2.1", 403),
        ("/open", "192.0.2.1", 403),
        ("/open", "198.51.100.1", 200),
        ("/open", "unknown", 403),
        ("/open/less", "192.0.2.1", 403),
        ("/open/less", "203.0.113.1", 403),
        ("/open/more", "192.0.2.1", 200),
        ("/one", "10.0.0.1", 200),
        ("/one", "10.0.0.2", 403),
        ("/one/public", "10.0.0.2", 200),
        ("/two", "10.1.0.1", 200),
        ("/two/none", "192.0.2.1", 403),
        ("/two/less", "10.1.0.1", 403),
        ("/two/less", "192.0.2.1", 200),
        ("/two/less", "192.0.2.2", 403),
        ("/two/less/again", "10.1.0.1", 200),
        ("/two/less/again", "192.0.2.2", 403),
    ] {
        let reply = client.get(target).header("x-forwarded-for", from).await;
        assert_eq!(reply.status, status, "{target} from {from}");
    }
}

#[apply(on_both_lanes)]
async fn a_client_cannot_claim_an_address_or_borrow_its_proxys(lane: Lane) {
    let origin = Origin::start("a");
    let config = (Config::of(lane, [&origin]).top("trusted_proxies: [127.0.0.1]"))
        .top("listeners: [{address: '127.0.0.1:0', proxy_protocol: true}]")
        .route("{pool: web, allow: [127.0.0.0/8, 10.0.0.0/8]}");
    let cirque = Cirque::start(config).await;
    let request = "GET / HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 10.0.0.1\r\n\r\n";

    for (header, status) in [
        ("TCP4 10.0.0.1 127.0.0.1 1 2", 200),
        ("TCP4 192.0.2.1 127.0.0.1 1 2", 403),
        ("UNKNOWN", 403),
    ] {
        let mut wire = cirque.send(format!("PROXY {header}\r\n{request}")).await;
        assert_eq!(wire.reply().await.status, status, "{header}");
    }
}

#[apply(in_every_way)]
async fn a_guard_is_not_passed_by_another_spelling(way: Way) {
    let origin = Origin::start("a");
    let config = (way.config([&origin]).route("{pool: web}"))
        .route("{path: /admin, pool: web, allow: 10.0.0.0/8, priority: 1}")
        .route("{path_regex: '(?i)^/private/.*$', pool: web, allow: 10.0.0.0/8}")
        .route("{path_regex: '(?i)^/admin(.*)', rewrite: '/admin${match.1}', pool: web}")
        .route("{path_exact: /metrics, respond: 404}");
    let (_cirque, client) = way.start(config).await;

    let spellings = "/admin //admin /x/../admin /x/%2e%2e/admin/ /%61dmin /./admin /admin%2Fx /%2Fadmin \
        /x/..%2Fadmin /x%2F..%2Fadmin /x/..;/admin /admin;a/x /admin%5Cx /x\\..\\admin /ADMIN/x \
        /PRIVATE/x /private/%0A /private/%FF /private%2Fx /metrics/ /metrics;a /Metrics";
    for target in spellings.split(' ') {
        let status = client.get(target).await.status;
        assert!(matches!(status, 400 | 403), "{target}: {status}");
    }
    assert!(origin.requests().is_empty());

    for (sent, forwarded) in [
        ("/admin/../x?a", "/x?a"),
        ("//x/admin", "/x/admin"),
        ("/p/a%2Fb;c//d", "/p/a%2Fb;c//d"),
    ] {
        assert_eq!(client.get(sent).await.status, 200);
        assert_eq!(origin.last_request().target, forwarded);
    }
}

#[apply(in_every_way)]
async fn a_guard_is_not_passed_by_leaving_out_the_slash_after_a_prefix(way: Way) {
    let origin = Origin::start("a");
    let config = (way.config([&origin]))
        .route("{path_prefix: /app, strip_prefix: true, pool: web, routes: [{path: /app/admin, deny: all}]}")
        .route("{path_prefix: /old, rewrite: '/new/${path.rest}', pool: web, routes: [{path: /old/admin, deny: all}]}");
    let (_cirque, client) = way.start(config).await;

    for target in "/appadmin /app./admin /appADMIN/x /appadmin;a /appadmin%2Fx /oldadmin".split(' ')
    {
        assert_eq!(client.get(target).await.status, 400, "{target}");
    }
    assert_eq!(client.get("/apples").await.status, 200);
    assert_eq!(origin.last_request().target, "/les");
}

#[apply(in_every_way)]
async fn an_open_page_is_served_in_front_of_a_guarded_app(way: Way) {
    let origin = Origin::start("a");
    let config = (way.config([&origin]).route("{pool: web, allow: 10.0.0.1}"))
        .route("{path_exact: /, files: site, allow: all}")
        .route("{path: /about, files: {root: site, extensions: html}, allow: all}")
        .route("{path_regex: '^/u/[0-9]+$', rewrite: /, files: site, allow: all}");
    let launch = Launch::run(config).file("site/index.html", "open");
    let (_cirque, client) = way.launch(launch.file("site/about.html", "open")).await;

    for target in ["/", "/about", "/u/1"] {
        assert_eq!(client.get(target).await.text(), "open", "{target}");
    }
    assert_eq!(client.get("/index.html").await.status, 403);
}

#[apply(in_every_way)]
async fn a_guard_on_one_name_of_a_file_holds_for_its_others(way: Way) {
    let site =
        "{path_prefix: /app, strip_prefix: true, files: {root: site, extensions: html}, routes: [
        {path: /app/a.html, deny: all}, {path_exact: /app/a, files: {cache_control: no-cache}},
        {path: /app/b, deny: all},
        {path: /app/c/index.html, deny: all},
        {path_exact: /app/d/, deny: all}]}";
    let launch = Launch::run(way.config_without_pools().route(site));
    let names = ["a", "b", "c/index", "d/index", "open", "e/index"];
    let launch = names.iter().fold(launch, |it, name| {
        it.file(&format!("site/{name}.html"), name)
    });
    let (_cirque, client) = way.launch(launch).await;

    for target in "/app/a /appa /app/b.html /appb.html /app/c/ /appc/ /app/c/index /app/d/index.html /app/d/index".split(' ') {
        assert_eq!(client.get(target).await.status, 400, "{target}");
    }
    for target in [
        "/app/open",
        "/app/open.html",
        "/app/e/",
        "/app/e/index.html",
    ] {
        assert_eq!(client.get(target).await.status, 200, "{target}");
    }
}

#[apply(in_every_way)]
async fn a_guard_comes_before_the_cache(way: Way) {
    let origin = answering(
        "a",
        200,
        &[("cache-control", "public, max-age=600")],
        "secret",
    );
    let config = way.config([&origin]).top("trusted_proxies: [127.0.0.1]");
    let (_cirque, client) = way
        .start(config.route("{pool: web, cache: {}, allow: 10.0.0.1}"))
        .await;
    let from = |address| client.get("/").header("x-forwarded-for", address);

    let statuses = [
        from("10.0.0.1").await,
        from("10.0.0.2").await,
        from("10.0.0.1").await,
    ];

    assert_eq!(statuses.map(|it| it.status), [200, 403, 200]);
    assert_eq!(origin.requests().len(), 1);
}

#[apply(in_every_way)]
async fn a_guarded_key_or_index_is_not_served_under_another_name(way: Way) {
    let redis = Redis::start().await;
    redis.run::<()>("MSET private/x secret team/x ours").await;
    let keys = format!(
        "{{path: /kv, redis: {{url: '{}'}}, routes: [{{path: /kv/private, deny: all}}, {{path: /kv/team, allow: 127.0.0.1}}]}}",
        redis.url()
    );
    let files = "{files: {root: site, extensions: html}, routes: [{path_exact: /secret/index.html, deny: all}]}";
    let launch = Launch::run(way.config_without_pools().route(keys).route(files));
    let (_cirque, client) = way
        .launch(launch.file("site/secret/index.html", "secret"))
        .await;

    for target in [
        "/kv/private%2Fx",
        "/kv?key=private/x",
        "/secret/",
        "/secret/index",
    ] {
        assert_eq!(client.get(target).await.status, 400, "{target}");
    }
    assert_eq!(client.get("/kv/team/x").await.text(), "ours");
}

#[apply(in_every_way)]
async fn a_route_that_names_a_redirecting_listener_serves_no_guarded_path_under_it(way: Way) {
    let origin = Origin::start("a");
    let config = (way.config([&origin]))
        .top(
            "listeners: [{name: http, address: '127.0.0.1:0', h2c: true, redirect_to_https: true}]",
        )
        .route("{listener: http, path: /open, pool: web, allow: all}")
        .route("{pool: web, deny: all, routes: [{path: /open/admin}]}")
        .route("{listener: http, path: /api, pool: web, allow: all}")
        .route("{host: cirque.test, path: /api, pool: web, deny: all}");
    let (_cirque, client) = way.start(config).await;

    for (target, status) in [
        ("/open/", 200),
        ("/api", 308),
        ("/open/admin", 308),
        ("/open/ADMIN", 400),
        ("/open/admin;a", 400),
    ] {
        assert_eq!(client.get(target).await.status, status, "{target}");
    }
}
