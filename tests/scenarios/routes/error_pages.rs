//! Pages in place of errors.

use http::Method;

use super::*;

const PAGE: &str = "<h1>Back soon</h1><script>`${not.ours}`</script>";

#[apply(in_every_way)]
async fn cirques_own_failures_get_the_page_and_keep_their_status_and_fields(way: Way) {
    let origin = Origin::start("a");
    let site = "{error_pages: {5xx: down.html, 429: {body: 'wait, ${client.ip}'}}, routes: [
        {pool: web},
        {path: /limited, pool: web, rate_limit: {requests: 1, per: 1h}},
        {path: /maintenance, respond: 503},
        {path: /own, respond: {status: 503, body: own}},
        {path: /soft, pool: web, error_pages: {502-504: {status: 200, body: '${response.status}'}}},
        {path: /plain, pool: web, error_pages: off}]}";
    let launch = Launch::run(way.config([&origin]).with("eject: {after: 0}").route(site));
    let (_cirque, client) = way.launch(launch.file("down.html", PAGE)).await;
    client.get("/limited").await;
    origin.handle(|_| std::future::ready(None));

    let down = client.get("/").await;
    assert_eq!((down.status, &*down.text()), (502, PAGE));
    assert_eq!(
        down.header("content-type"),
        Some("text/html; charset=utf-8")
    );
    assert_eq!(down.header("cache-control"), Some("no-store"));
    let head = client.request(Method::HEAD, "/").await;
    assert_eq!(
        (head.body.len(), head.header("content-length")),
        (0, down.header("content-length"))
    );
    let limited = client.get("/limited").await;
    assert_eq!((limited.status, &*limited.text()), (429, "wait, 127.0.0.1"));
    assert!(limited.header("retry-after").is_some());

    for (target, status, body) in [
        ("/maintenance", 503, PAGE),
        ("/own", 503, "own"),
        ("/soft", 200, "502"),
    ] {
        let reply = client.get(target).await;
        assert_eq!((reply.status, &*reply.text()), (status, body));
    }
    assert!(
        client
            .get("/plain")
            .await
            .text()
            .starts_with("502 Bad Gateway")
    );
    assert_eq!(
        client
            .get("/")
            .header("content-type", "application/grpc")
            .await
            .text(),
        ""
    );
}

#[apply(in_every_way)]
async fn a_backends_error_is_replaced_only_if_that_is_asked_for(way: Way) {
    let fields = &[
        ("content-encoding", "gzip"),
        ("etag", "\"1\""),
        ("retry-after", "7"),
    ];
    let origin = answering("a", 503, fields, "a stack trace");
    let site = "{pool: web, error_pages: {503: down.html}, routes: [
        {path: /hidden, intercept_errors: true}, {path: /cached, intercept_errors: true, cache: {}}]}";
    let launch = Launch::run(way.config([&origin]).route(site));
    let (cirque, client) = way.launch(launch.file("down.html", PAGE)).await;

    assert_eq!(client.get("/").await.text(), "a stack trace");
    for call in [
        client.get("/hidden"),
        client.post("/hidden").body("form"),
        client.get("/cached"),
    ] {
        let reply = call.await;
        assert_eq!((reply.status, &*reply.text()), (503, PAGE));
        let kept = ["content-encoding", "etag", "retry-after"].map(|it| reply.header(it));
        assert_eq!(kept, [None, None, Some("7")]);
    }
    assert_eq!(cirque.metric("cirque_backend_failures_total", &[]).await, 0);
}
