//! Requests from pages of other origins.

use http::Method;

use super::*;

#[apply(in_every_way)]
async fn a_preflight_is_answered_before_auth_for_the_origins_listed(way: Way) {
    let origin = Origin::start("a");
    let route = "{method: PUT, pool: web, auth: {forward: {pool: web}},
        cors: {origins: ['https://app.test:443', 'https://*.shop.test'], methods: [get, put], credentials: true, max_age: 1h}}";
    let (_cirque, client) = way.start(way.config([&origin]).route(route)).await;
    let preflight = |from| {
        let call = client.request(Method::OPTIONS, "/").header("origin", from);
        (call.header("access-control-request-method", "PUT"))
            .header("access-control-request-headers", "x-a")
    };

    for from in ["https://app.test", "https://a.b.shop.test"] {
        let reply = preflight(from).await;
        let names = [
            "allow-origin",
            "allow-methods",
            "allow-headers",
            "allow-credentials",
            "max-age",
        ];
        let values = names.map(|it| reply.header(&format!("access-control-{it}")).unwrap());
        assert_eq!(
            (reply.status, values),
            (204, [from, "GET, PUT", "x-a", "true", "3600"])
        );
    }
    for from in [
        "https://shop.test",
        "http://app.test",
        "https://app.test.evil",
        "https://evil/.shop.test",
        "null",
    ] {
        let reply = preflight(from).await;
        assert_eq!(
            (reply.status, reply.header("access-control-allow-origin")),
            (403, None),
            "{from}"
        );
    }
    assert!(origin.requests().is_empty());
}

#[apply(in_every_way)]
async fn each_origin_gets_its_own_answer_from_the_cache_and_on_errors(way: Way) {
    let fields = &[
        ("cache-control", "max-age=600"),
        ("access-control-allow-origin", "*"),
    ];
    let origin = answering("a", 200, fields, "");
    let config = (way.config([&origin]))
        .route("{pool: web, cache: {}, cors: {origins: ['https://a.test', 'https://b.test'], expose: X-Total}}")
        .route("{path: /any, pool: web, deny: all, cors: {origins: '*'}}");
    let (_cirque, client) = way.start(config).await;

    for (from, allowed) in [
        ("https://a.test", true),
        ("https://b.test", true),
        ("https://c.test", false),
    ] {
        let reply = client.get("/").header("origin", from).await;
        assert_eq!(
            reply.header("access-control-allow-origin"),
            allowed.then_some(from)
        );
        assert_eq!(
            reply.header("access-control-expose-headers"),
            allowed.then_some("X-Total")
        );
        assert_eq!(reply.header("vary"), Some("Origin"));
    }
    assert_eq!(origin.requests().len(), 1);

    let refusal = client.get("/any").header("origin", "https://c.test").await;
    assert_eq!(
        (
            refusal.status,
            refusal.header("access-control-allow-origin")
        ),
        (403, Some("*"))
    );
}
