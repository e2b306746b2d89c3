//! Variables in headers and in fixed responses.

use std::future::ready;

use super::*;

#[apply(in_every_way)]
async fn each_variable_has_its_value(way: Way) {
    let origin = Origin::start("a");
    let sent = "${client.ip} ${listener.port} ${request.scheme} ${request.host} ${request.authority} \
        ${request.method} ${request.path} ${request.query} ${request.target} ${request.id} \
        ${path.rest} ${match.1} ${match.name} ${header.X-A} ${cookie.c} ${query.q} ${query.no:-none} \
        ${backend.name} ${backend.address} ${request.target|url} $${a.b} ${FROM_ENVIRONMENT}";
    let returned = "${response.status} ${cache.status} ${pool.name} ${route.name}";
    let route = format!(
        "{{name: users, path_regex: '^/u/(\\d+)/(?<name>[^/]+)', pool: web, cache: {{}},
          request_headers: {{set: {{X-All: '{sent}', X-Port: '${{client.port}}'}}}},
          response_headers: {{set: {{X-All: '{returned}'}}}}}}"
    );
    let launch = Launch::run(way.config([&origin]).route(route));
    let (cirque, client) = way
        .launch(launch.env("FROM_ENVIRONMENT", "${client.ip}"))
        .await;

    let call = client
        .put("/u//7/%41b/c?q=x%20y")
        .header("host", "Site.test:81");
    let call = call.header("x-a", "1").another_header("x-a", "2");
    let reply = call
        .header("cookie", "c=v")
        .header("x-request-id", "id")
        .await;

    let (port, backend, request) = (
        cirque.address().port(),
        origin.address(),
        origin.last_request(),
    );
    let expected = format!(
        "127.0.0.1 {port} http site.test Site.test:81 PUT /u/7/%41b/c q=x%20y /u//7/%41b/c?q=x%20y id \
         /c 7 %41b 1, 2 v x y none a {backend} %2Fu%2F%2F7%2F%2541b%2Fc%3Fq%3Dx%2520y ${{a.b}} ${{client.ip}}"
    );
    assert_eq!(request.header("x-all"), Some(&*expected));
    assert!(request.header("x-port").unwrap().parse::<u16>().unwrap() > 1023);
    assert_eq!(reply.header("x-all"), Some("200 method web users"));
}

#[apply(in_every_way)]
async fn headers_are_added_and_removed_by_pattern(way: Way) {
    let fields = &[
        ("link", "</a>"),
        ("x-powered-by", "x"),
        ("x-debug-time", "1"),
        ("x_debug_time", "2"),
    ];
    let origin = answering("a", 200, fields, "");
    let route = "{pool: web,
        request_headers: {add: {X-Tag: edge}, remove: ['X-*-Secret', 'H*'], set: {X-User: '${cookie.user}'}},
        response_headers: {add: {Link: ['</b>', '</c>']}, remove: [X-Debug-*, '*-by']}}";
    let (_cirque, client) = way.start(way.config([&origin]).route(route)).await;

    let call = client
        .get("/")
        .header("x-tag", "own")
        .header("x-api-secret", "1");
    let reply = call
        .header("x-user", "admin")
        .header("x_user", "admin")
        .await;

    let request = origin.last_request();
    assert_eq!(all(&request.headers, "x-tag"), ["own", "edge"]);
    assert_eq!(request.header("host"), Some("cirque.test"));
    for name in ["x-api-secret", "x-user", "x_user"] {
        assert_eq!(request.header(name), None, "{name}");
    }
    assert_eq!(all(&reply.headers, "link"), ["</a>", "</b>", "</c>"]);
    let left = ["x-powered-by", "x-debug-time", "x_debug_time"].map(|it| reply.header(it));
    assert_eq!(left, [None, None, Some("2")]);
}

#[apply(in_every_way)]
async fn no_variable_adds_a_header_line(way: Way) {
    let origin = Origin::start("a");
    let route = "{pool: web, request_headers: {set: {X-Echo: '${query.q}', Host: '${query.q}'}},
        response_headers: {set: {X-Echo: '${query.q}'}}}";
    let (_cirque, client) = way.start(way.config([&origin]).route(route)).await;

    let reply = client.get("/?q=a%0D%0AX-Evil:%201%00").await;

    let request = origin.last_request();
    for headers in [&request.headers, &reply.headers] {
        assert_eq!(all(headers, "x-echo"), ["a%0D%0AX-Evil: 1%00"]);
        assert!(!headers.contains_key("x-evil"));
    }
    assert_eq!(request.header("host"), Some("a%0D%0AX-Evil:%201%00"));
}

#[apply(in_every_way)]
async fn a_variable_in_a_body_is_escaped_for_its_media_type(way: Way) {
    let page = |path: &str, more: &str| {
        format!("{{path: /{path}, respond: {{body: '${{query.q}}', {more}}}")
    };
    let config = (way.config_without_pools())
        .route(page("plain", "status: 201}"))
        .route(page("html", "content_type: text/html}"))
        .route(page("json", "content_type: application/problem+json}"))
        .route(page("script", "content_type: text/javascript}"))
        .route(page(
            "edited",
            "}, response_headers: {set: {Content-Type: text/html}}",
        ))
        .route("{path: /empty, respond: 204}");
    let (_cirque, client) = way.start(config).await;

    for (path, body) in [
        ("plain", "<b>\"&"),
        ("html", "&lt;b&gt;&quot;&amp;"),
        ("json", "\\u003Cb\\u003E\\u0022&"),
        ("script", "%3Cb%3E%22%26"),
        ("edited", "&lt;b&gt;&quot;&amp;"),
    ] {
        assert_eq!(
            client.get(&format!("/{path}?q=%3Cb%3E%22%26")).await.text(),
            body
        );
    }
    let plain = client.get("/plain").await;
    assert_eq!(
        (plain.status, plain.header("content-type")),
        (201, Some("text/plain; charset=utf-8"))
    );
    assert_eq!(plain.header("x-content-type-options"), Some("nosniff"));
    assert_eq!(client.get("/empty").await.status, 204);
}

#[apply(in_every_way)]
async fn what_a_variable_sends_is_part_of_the_cache_key(way: Way) {
    let origin = Origin::start("a");
    origin.handle(|request| {
        let page = format!(
            "{} {}",
            request.target,
            request.header("x-user").unwrap_or("-")
        );
        ready(response(
            200,
            &[("cache-control", "public, max-age=600")],
            &page,
        ))
    });
    let config = (way.config([&origin]))
        .route("{pool: web, cache: {}, request_headers: {set: {X-User: '${cookie.user}'}}}")
        .route("{path: /me, pool: web, cache: {}, rewrite: '/users/${cookie.user}'}");
    let (cirque, client) = way.start(config).await;

    for user in ["ann", "bob", "ann", "bob"] {
        let get = |target| client.get(target).header("cookie", &format!("user={user}"));
        assert_eq!(get("/").await.text(), format!("/ {user}"));
        assert_eq!(get("/me").await.text(), format!("/users/{user} -"));
    }

    assert_eq!(origin.requests().len(), 4);
    cirque
        .stderr
        .line("this cached route sends `${cookie.user}`")
        .await;
}

#[apply(in_every_way)]
async fn a_variable_in_a_location_or_a_cookie_stays_in_its_place(way: Way) {
    let route = "{respond: 302, response_headers: {set: {Location: '/${query.q}', Refresh: '0; URL=/${query.q}', Set-Cookie: 'a=${query.q}; Path=/'}}}";
    let (_cirque, client) = way.start(way.config_without_pools().route(route)).await;

    let reply = client.get("/?q=/evil.test;Domain=test").await;

    assert_eq!(
        reply.header("location"),
        Some("/%2Fevil.test%3BDomain%3Dtest")
    );
    assert_eq!(
        reply.header("refresh"),
        Some("0; URL=/%2Fevil.test%3BDomain%3Dtest")
    );
    assert_eq!(
        reply.header("set-cookie"),
        Some("a=/evil.test%3BDomain=test; Path=/")
    );
}
