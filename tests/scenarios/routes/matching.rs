//! Conditions, precedence, nesting and included files.

use http::Method;

use super::*;

/// A route that answers with its label.
fn labelled(label: &str, keys: &str) -> String {
    format!("{{{keys}, respond: {{body: {label}}}}}")
}

#[apply(in_every_way)]
async fn an_exact_path_wins_then_a_regex_and_then_the_longest_prefix(way: Way) {
    let config = (way.config_without_pools())
        .route(labelled("root", "path: /"))
        .route(labelled("segments", "path: /docs"))
        .route(labelled("bytes", "path_prefix: /docs-"))
        .route(labelled("first", "path_regex: '[.](png|css)$'"))
        .route(labelled("second", "path_regex: '(?i)^/docs/.*[.]png$'"))
        .route(labelled("exact", "path_exact: /docs/logo.png"))
        .route(labelled("raised", "path: /docs/raw, priority: 1"));
    let (_cirque, client) = way.start(config).await;

    for (target, label) in [
        ("/docs", "segments"),
        ("/docsx", "root"),
        ("/docs-old/a", "bytes"),
        ("/docs/a.png?b", "first"),
        ("/DOCS/a%0A%FF.PNG", "second"),
        ("/docs/logo.png", "exact"),
        ("//docs/./%6Cogo.png", "exact"),
        ("/docs/logo.png/", "segments"),
        ("/docs/raw/a.png", "raised"),
    ] {
        assert_eq!(client.get(target).await.text(), label, "{target}");
    }
}

#[apply(in_every_way)]
async fn a_route_is_chosen_by_method_header_cookie_query_and_client(way: Way) {
    let config = (way.config_without_pools())
        .route(labelled("other", "path: /"))
        .route(labelled("write", "method: [POST, put]"))
        .route(labelled(
            "header",
            "when: {header: {X-Version: [1.10, on]}}",
        ))
        .route(labelled(
            "cookie",
            "when: {cookie: {beta: {present: true}}}",
        ))
        .route(labelled("query", "when: {query: {q: {regex: '^a b$'}}}"))
        .route(labelled(
            "both",
            "method: POST, when: {cookie: {beta: '1'}}",
        ))
        .route(labelled("near", "path: /ip, when: {client: [127.0.0.0/8]}"))
        .route(labelled(
            "far",
            "path: /ip, when: {not: {client: 127.0.0.1}}",
        ))
        .route(labelled(
            "host",
            "when: {header: {Host: {regex: '^tenant-'}}}",
        ))
        .route(labelled(
            "neither",
            "path: /n, when: {not: [{path: /n/a}, {method: PUT}]}",
        ));
    let (_cirque, client) = way.start(config).await;

    for (call, label) in [
        (client.get("/"), "other"),
        (client.put("/"), "write"),
        (
            client.request(Method::from_bytes(b"post").unwrap(), "/"),
            "write",
        ),
        (client.get("/").header("x-version", "1.10"), "header"),
        (client.get("/").header("x-version", "1.1"), "other"),
        (
            client
                .get("/")
                .header("x-version", "2")
                .another_header("x-version", "on"),
            "header",
        ),
        (client.get("/").header("cookie", "a=b; beta="), "cookie"),
        (client.get("/").header("cookie", "betas=1"), "other"),
        (client.get("/?x&%71=a+%62"), "query"),
        (client.post("/").header("cookie", "beta=1"), "both"),
        (client.get("/ip"), "near"),
        (client.get("/").header("host", "tenant-7.test"), "host"),
        (client.get("/n/b"), "neither"),
        (client.get("/n/a"), "other"),
        (client.put("/n/b"), "write"),
    ] {
        assert_eq!(call.await.text(), label);
    }
}

#[apply(in_every_way)]
async fn children_inherit_conditions_and_options_and_override_them(way: Way) {
    let [web, api] = Origin::several();
    let site = "{host: [a.test, b.test], pool: web, rate_limit: {requests: 4, per: 1h},
        request_headers: {set: {X-Site: a, X-Tier: web}}, response_headers: {set: {X-Frame-Options: DENY}},
        routes: [
          {path: /api, pool: api, strip_prefix: true, request_headers: {set: {X-Tier: api}},
           routes: [{path: /api/v2, request_headers: {remove: [X-Site]}}, {path_regex: '[.]bak$', respond: 410}]},
          {path: /free, rate_limit: off}]}";
    let config = way.config([&web]).pool("api", [&api]).route(site);
    let (_cirque, client) = way.start(config).await;
    let (a, b) = (
        client.clone().naming("a.test"),
        client.clone().naming("b.test"),
    );
    let seen = |origin: &Origin| {
        let request = origin.last_request();
        let [site, tier] = ["x-site", "x-tier"].map(|it| request.header(it).unwrap_or("-"));
        format!("{} {site} {tier}", request.target)
    };

    assert_eq!(client.get("/api").await.status, 404);
    assert_eq!(
        a.get("/x.bak").await.header("x-frame-options"),
        Some("DENY")
    );
    assert_eq!(seen(&web), "/x.bak a web");
    b.get("/api/users").await;
    assert_eq!(seen(&api), "/users a api");
    b.get("/api/v2/users").await;
    assert_eq!(seen(&api), "/v2/users - api");
    assert_eq!(a.get("/api/x.bak").await.status, 410);

    assert_eq!(a.get("/api").await.status, 429);
    assert_eq!(a.get("/free").await.status, 200);
}

#[tokio::test]
async fn included_files_add_pools_and_routes_with_paths_of_their_own() {
    let [a, b] = Origin::several();
    let config = Config::of(Lane::Express, [&a]).top("include: ['*.yaml', sites/*.yaml]");
    let second = format!("pools: {{b: {{backends: [{b}]}}}}\nroutes: [{{host: b.test, pool: b}}]");
    let launch = Launch::run(config.route("{pool: web}"))
        .file("sites/b.yaml", second)
        .file(
            "sites/c.yaml",
            "routes: [{host: c.test, respond: {file: c.txt}}]",
        )
        .file("sites/c.txt", "from c")
        .file("sites/empty.yaml", "# Nothing yet.\n")
        .file("sites/.b.yaml", "an editor's copy");
    let cirque = Cirque::ready(launch.spawn()).await;

    assert_eq!(cirque.get("/").await.origin(), "a");
    assert_eq!(
        cirque.client().naming("b.test").get("/").await.origin(),
        "b"
    );
    assert_eq!(
        cirque.client().naming("c.test").get("/").await.text(),
        "from c"
    );

    std::fs::write(
        cirque.path("sites/d.yaml"),
        "\nroutes: [{host: c.test, pool: b}]",
    )
    .unwrap();
    let refusal = cirque.admin().post("/reload").await.text();
    assert!(refusal.contains("sites/d.yaml:2:"), "{refusal}");
    assert!(refusal.contains("line 1 of sites/c.yaml"), "{refusal}");
}

#[apply(in_every_way)]
async fn a_write_through_one_route_drops_what_another_has_cached(way: Way) {
    let origin = answering("a", 200, &[("cache-control", "max-age=600")], "page");
    let config = way.config([&origin]).route("{pool: web}");
    let (_cirque, client) = way
        .start(config.route("{method: GET, pool: web, cache: {}}"))
        .await;

    for call in [
        client.get("/"),
        client.get("/"),
        client.put("/"),
        client.get("/"),
    ] {
        call.await;
    }

    let methods: Vec<_> = origin.requests().into_iter().map(|it| it.method).collect();
    assert_eq!(methods, [Method::GET, Method::PUT, Method::GET]);
}

#[tokio::test]
async fn a_child_stays_within_a_regex_parent_and_wins_there() {
    let scripts = "{path_regex: '[.]php', respond: {body: script}, routes: [
        {path: /admin, respond: {body: admin}}, {path_regex: '^/old', respond: {body: old}}]}";
    let hosts =
        "{host: [a, b], respond: {body: both}, routes: [{host: a, respond: {body: first}}]}";
    let cirque = Cirque::start(Config::new(Lane::Express).route(scripts).route(hosts)).await;

    for (target, label) in [
        ("/a.php", "script"),
        ("/admin/a.php", "admin"),
        ("/old.php", "old"),
    ] {
        assert_eq!(cirque.get(target).await.text(), label);
    }
    for target in ["/admin/a", "/old"] {
        assert_eq!(cirque.get(target).await.status, 404);
    }
    for (host, label) in [("a", "first"), ("b", "both")] {
        assert_eq!(cirque.client().naming(host).get("/").await.text(), label);
    }
}
