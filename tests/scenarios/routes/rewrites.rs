//! Rewritten targets, redirects with variables, and a backend's URLs on their way back.

use std::future::ready;

use super::*;

#[apply(in_every_way)]
async fn a_rewrite_replaces_the_path_and_keeps_the_query_unless_it_has_its_own(way: Way) {
    let origin = Origin::start("a");
    let config = (way.config([&origin]))
        .route("{path_regex: '^/u/(\\d+)$', rewrite: '/users/${match.1}', pool: web}")
        .route("{path: /v1, rewrite: '/api/${path.rest}', pool: web}")
        .route("{path: /find, rewrite: '/search?in=${path.rest}&${request.query}', pool: web}")
        .route("{path: /bare, rewrite: '/bare?', pool: web}")
        .route("{path_prefix: /old-, strip_prefix: true, pool: web}");
    let (cirque, client) = way.start(config).await;

    for (sent, forwarded) in [
        ("/u/%37?a=b", "/users/%37?a=b"),
        ("/v1", "/api/"),
        ("/v1/a%2Fb%3F;c/", "/api/a%2Fb%3F;c/"),
        ("/find/a&admin=1?p=2", "/search?in=/a%26admin%3D1&p=2"),
        ("/find/a", "/search?in=/a"),
        ("/bare?a", "/bare"),
        ("/old-page?a", "/page?a"),
    ] {
        assert_eq!(client.get(sent).await.status, 200, "{sent}");
        assert_eq!(origin.last_request().target, forwarded);
    }
    cirque.stdout.line("GET /u/%37?a=b ").await;
}

#[apply(in_every_way)]
async fn no_variable_climbs_out_of_a_rewrites_prefix(way: Way) {
    let origin = Origin::start("a");
    let config = (way.config([&origin]))
        .route("{path_prefix: /img, rewrite: '/public/${path.rest}', pool: web}")
        .route("{path: /doc, rewrite: '/public/${query.name}/index', pool: web}");
    let (cirque, client) = way.start(config).await;

    let targets = [
        "/img../secret",
        "/img%2e%2E/secret",
        "/img/..%2Fsecret",
        "/img/..;/secret",
        "/img/..%5Csecret",
        "/doc?name=..",
        "/doc?name=../secret",
    ];
    for target in targets {
        assert_eq!(client.get(target).await.status, 400, "{target}");
    }
    assert!(origin.requests().is_empty());
    cirque
        .until_metric(
            "cirque_failures_total",
            &["path_escapes"],
            targets.len() as u64,
        )
        .await;

    client.get("/doc?name=a/b%3Fc").await;
    assert_eq!(
        origin.last_request().target,
        "/public/a%2Fb%3Fc/index?name=a/b%3Fc"
    );
}

#[apply(in_every_way)]
async fn a_redirect_is_filled_in_and_stays_on_its_host(way: Way) {
    let redirect = |path: &str, location: &str| {
        format!("{{{path}, redirect: {{location: '{location}', status: 301}}}}")
    };
    let config = (way.config_without_pools())
        .route(redirect(
            "path_prefix: /old",
            "/new${path.rest}?${request.query}",
        ))
        .route(redirect("path: /cdn", "https://cdn${query.n}.other.test/"))
        .route(redirect("path: /go", "${query.to}"))
        .route(redirect("path: /strip", "${path.rest}"))
        .route(redirect("path: /two", "/${query.a}/${query.b}"))
        .route(redirect(
            "path_prefix: /away",
            "https://other.test${path.rest}",
        ))
        .route(redirect(
            "path: /www",
            "${request.scheme}://www.${request.host}${request.target}",
        ));
    let (_cirque, client) = way.start(config).await;

    for (target, location) in [
        ("/older/a?b=c", "/newer/a?b=c"),
        ("/old", "/new"),
        ("/cdn?n=1", "https://cdn1.other.test/"),
        ("/cdn?n=.evil/", "https://cdn.evil%2F.other.test/"),
        ("/go?to=/account%3Ftab=2", "/account?tab=2"),
        ("/go?to=//evil.test", "/evil.test"),
        ("/go?to=/%5Cevil.test", "/%5Cevil.test"),
        ("/go?to=/%09/evil.test", "/%09/evil.test"),
        ("/go?to=https://evil.test", "/https://evil.test"),
        ("/strip//evil.test", "/evil.test"),
        ("/strip/\\evil.test", "/%5Cevil.test"),
        ("/two?b=evil.test", "/evil.test"),
        ("/away.evil.test", "https://other.test/.evil.test"),
        ("/away@evil.test", "https://other.test/@evil.test"),
        ("/www/a?b", "http://www.cirque.test/www/a?b"),
    ] {
        let reply = client.get(target).await;
        assert_eq!(
            (reply.status, reply.header("location")),
            (301, Some(location)),
            "{target}"
        );
    }
}

/// Answers with the request's `X-Location` and `X-Cookie` as its own.
fn reflecting() -> Origin {
    let origin = Origin::start("a");
    origin.handle(|request| {
        let names = [("x-location", "location"), ("x-cookie", "set-cookie")];
        let fields = names
            .iter()
            .filter_map(|(sent, name)| Some((*name, request.header(sent)?)));
        ready(response(302, &fields.collect::<Vec<_>>(), ""))
    });
    origin
}

#[apply(in_every_way)]
async fn a_backends_location_and_cookie_paths_are_put_under_the_prefix(way: Way) {
    let origin = reflecting();
    let route = "{path: /app, pool: web, strip_prefix: true, rewrite_location: true, rewrite_cookie_path: true}";
    let (_cirque, client) = way.start(way.config([&origin]).route(route)).await;

    for (given, seen) in [
        ("/login?next=/", "/app/login?next=/"),
        ("/", "/app/"),
        (&*format!("http://{}/login", origin.address()), "/app/login"),
        ("http://cirque.test", "/app/"),
        ("https://cirque.test/a", "https://cirque.test/app/a"),
        ("next", "next"),
        ("//other.test/a", "//other.test/a"),
        ("https://cirque.test.evil/a", "https://cirque.test.evil/a"),
    ] {
        let reply = client.get("/app").header("x-location", given).await;
        assert_eq!(reply.header("location"), Some(seen));
    }
    for (given, seen) in [
        ("a=b; Path=/; HttpOnly", "a=b; Path=/app; HttpOnly"),
        ("path=/;path=/admin", "path=/;path=/app/admin"),
        ("a=b", "a=b"),
        ("__Host-a=b; Path=/; Secure", "__Host-a=b; Path=/; Secure"),
    ] {
        let reply = client.get("/app").header("x-cookie", given).await;
        assert_eq!(reply.header("set-cookie"), Some(seen));
    }
}

#[apply(in_every_way)]
async fn the_prefixes_to_replace_can_be_listed(way: Way) {
    let origin = reflecting();
    let route = "{pool: web, rewrite_cookie_path: {/inner: /},
        rewrite_location: {/inner/: /, 'http://app:3000': 'https://${request.host}/x'}}";
    let (_cirque, client) = way.start(way.config([&origin]).route(route)).await;

    for (given, seen) in [
        ("/inner/a", "/a"),
        ("/inner//evil.test", "/evil.test"),
        ("/innermost", "/innermost"),
        ("http://app:3000/a?b", "https://cirque.test/x/a?b"),
        ("http://app:30001/a", "http://app:30001/a"),
    ] {
        let reply = client.get("/").header("x-location", given).await;
        assert_eq!(reply.header("location"), Some(seen));
    }
    let reply = client.get("/").header("x-cookie", "a=b; Path=/inner").await;
    assert_eq!(reply.header("set-cookie"), Some("a=b; Path=/"));
}
