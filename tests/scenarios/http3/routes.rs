//! What routes do for other clients they do over HTTP/3, and how clients learn of it.

use std::io::read_to_string;

use flate2::read::GzDecoder;
use openssl::base64::encode_block;
use openssl::sha::sha1;

use super::setting::*;
use crate::http_cache::setting::FRESH;

#[apply(on_both_lanes)]
async fn responses_over_tcp_name_the_port_in_alt_svc(lane: Lane) {
    let origin = Origin::start("a");
    origin.gives(200, "Alt-Svc: h3=\":1\"");
    let config = Config::of(lane, [&origin])
        .route("{pool: web}")
        .route("{path: /refused, pool: web, deny: 127.0.0.1}")
        .route("{path: /quiet, pool: web, response_headers: {remove: [Alt-Svc]}}");
    let site = Site::start(config.clone()).await;

    for (http3, port) in [("true", site.address().port()), ("{port: 443}", 443)] {
        site.reload(site.serving(config.clone(), http3)).await;
        let offer = format!("h3=\":{port}\"; ma=86400");
        for protocol in ["http/1.1", "h2"] {
            let client = site.over_tcp(protocol).await;
            assert_eq!(client.get("/").await.header("alt-svc"), Some(&*offer));
            assert_eq!(client.get("/quiet").await.header("alt-svc"), None);
            let refusal = client.get("/refused").await;
            assert_eq!(refusal.header("alt-svc"), Some(&*offer));
        }
        site.assert_unharmed().await;
    }
}

#[apply(on_both_lanes)]
async fn routes_guards_files_and_the_log_apply(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin])
        .route("{path: /api, pool: web, strip_prefix: true, allow: 127.0.0.1}")
        .route("{host: admin.test, respond: {status: 200, body: admin}}")
        .route("{path: /far, pool: web, allow: 192.0.2.0/24}")
        .route("{path: /staff, pool: web, auth: {basic: {file: htpasswd}}}")
        .route("{path: /scarce, pool: web, rate_limit: {requests: 1, per: 1h}}")
        .route("{path: /static, files: site, strip_prefix: true}");
    let alice = format!("alice:{{SHA}}{}", encode_block(&sha1(b"password")));
    let site = Site::launch(|certificate| {
        let launch = Launch::run(config.top(listener(certificate, "true", "")));
        let launch = launch.file("site/file", pattern(300_000));
        launch.file("htpasswd", alice)
    })
    .await;
    let client = site.connect().await;

    let claims = [
        ("x-forwarded-for", "192.0.2.66"),
        ("x-forwarded-proto", "http"),
        ("user-agent", "agent/1"),
    ];
    assert_eq!(client.get_with("/api/a?q=1", &claims).await.origin(), "a");
    let request = origin.last_request();
    assert_eq!(request.target, "/a?q=1");
    for (name, value) in [
        ("host", HOST),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-forwarded-proto", "https"),
        ("x-forwarded-host", HOST),
    ] {
        assert_eq!(request.header(name), Some(value), "{name}");
    }
    let line = site.logged("GET /api/a?q=1", 200).await;
    let middle = r#" "agent/1" pool=web backend=a lane=express "#;
    assert!(
        line.starts_with("127.0.0.1 ") && line.contains(middle),
        "{line}"
    );

    assert_eq!(client.get("https://admin.test/").await.text(), "admin");
    for (target, status) in [
        ("/nowhere", 404),
        ("/far", 403),
        ("/staff", 401),
        ("/scarce", 200),
        ("/scarce", 429),
    ] {
        assert_eq!(client.get(target).await.status, status, "{target}");
        site.logged(&format!("GET {target}"), status).await;
    }
    let signed = format!("Basic {}", encode_block(b"alice:password"));
    let signed = [("authorization", &*signed)];
    assert_eq!(client.get_with("/staff", &signed).await.status, 200);
    assert_eq!(origin.requests().len(), 3);

    assert!(client.get("/static/file").await.body == pattern(300_000));
    let range = [("range", "bytes=5-9")];
    let part = client.get_with("/static/file", &range).await;
    assert_eq!((part.status, part.body), (206, pattern(10).slice(5..)));
}

#[apply(on_both_lanes)]
async fn the_cache_compression_and_affinity_apply(lane: Lane) {
    let ([origin, b, c], text) = (Origin::several(), || "text ".repeat(20_000));
    let fields = move || format!("{FRESH} | Content-Type: text/plain");
    origin.handle(move |_| std::future::ready(response(200, &fields(), full(text()))));
    let config = Config::of(lane, [&origin])
        .pool("sticky", [&b, &c])
        .affinity("mode: cookie")
        .route("{path: /cached, pool: web, cache: {}}")
        .route("{path: /text, pool: web, compress: true}")
        .route("{pool: sticky}");
    let site = Site::start(config).await;
    let client = site.connect().await;

    assert!(client.get("/cached").await.text() == text());
    let hit = client.get("/cached").await;
    assert!(hit.text() == text());
    assert_eq!(hit.cache_status(), "hit");
    // A GET does not have a body just because its stream is still open.
    let raw = site.raw().await;
    let mut late = raw.begin_apart(head("GET", "/cached", &[])).await;
    late.finish();
    assert_eq!(late.outcome().await, Outcome::Status(200));
    assert_eq!(origin.requests().len(), 1);

    let gzip = [("accept-encoding", "gzip")];
    let packed = client.get_with("/text", &gzip).await;
    assert_eq!(packed.header("content-encoding"), Some("gzip"));
    assert!(read_to_string(GzDecoder::new(&packed.body[..])).unwrap() == text());

    let first = client.get("/").await;
    let (pair, _) = first.header("set-cookie").unwrap().split_once(';').unwrap();
    let crumbs = [("cookie", "x=1"), ("cookie", pair), ("cookie", "y=2")];
    for _ in 0..4 {
        assert_eq!(client.get_with("/", &crumbs).await.origin(), first.origin());
    }
    let request = if first.origin() == "b" { b } else { c }.last_request();
    let joined = request.header("cookie").unwrap();
    assert!(
        joined.starts_with("x=1; ") && joined.ends_with("; y=2"),
        "{joined}"
    );
}
