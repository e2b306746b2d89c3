//! The spans of what is sent to backends: retries, fetches, copies, and questions to auth servers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::json;

use super::collector::Collector;
use crate::harness::*;
use crate::http_cache::setting::response;

#[apply(on_both_lanes)]
async fn each_retry_has_a_span_that_says_how_it_ended(lane: Lane) {
    let (origins, collector) = (Origin::several::<3>(), Collector::start());
    let turns = Arc::new(AtomicUsize::new(0));
    for origin in &origins {
        let turns = Arc::clone(&turns);
        origin.handle(move |_| {
            std::future::ready(match turns.fetch_add(1, Ordering::Relaxed) {
                0 => respond(503, ""),
                1 => None,
                _ => respond(200, ""),
            })
        });
    }
    let config = Config::of(lane, &origins).with("retry_on: [503]");
    let cirque = Cirque::start(config.top(collector.tracing())).await;

    let served_by = cirque.get("/").await.origin();

    let spans = collector.last_spans_of(&cirque).await;
    let [request] = spans.requests();
    assert_eq!(request.text("cirque.backend"), served_by);
    assert!(!request.is_error);
    let [refused, dropped, served] = spans.attempts(request);
    for (attempt, resends, status, error) in [
        (refused, None, Some(503), Some("503")),
        (dropped, Some(1), None, Some("backend_closed")),
        (served, Some(2), Some(200), None),
    ] {
        attempt.assert_has(json!({
            "http.request.resend_count": resends,
            "http.response.status_code": status,
            "error.type": error,
        }));
        assert_eq!(attempt.is_error, error.is_some());
        let name = attempt.text("cirque.backend");
        let origin = origins.iter().find(|origin| origin.name == name).unwrap();
        attempt.assert_parent_of(&origin.last_request());
    }
}

#[apply(on_both_lanes)]
async fn an_attempt_that_never_connects_has_a_span(lane: Lane) {
    let (origin, collector) = (Origin::start("a"), Collector::start());
    let config = Config::of(lane, [&origin]).with("retries: 0");
    let cirque = Cirque::start(config.top(collector.tracing())).await;

    origin.kill();
    assert_eq!(cirque.get("/").await.status, 502);

    let spans = collector.last_spans_of(&cirque).await;
    let [request] = spans.requests();
    let [attempt] = spans.attempts(request);
    request.assert_has(json!({"error.type": "connect_failed", "http.response.status_code": 502}));
    attempt.assert_has(json!({"error.type": "connect_failed", "http.response.status_code": null}));
    assert!(request.is_error && attempt.is_error);
}

#[apply(on_both_lanes)]
async fn a_miss_and_a_refresh_have_a_fetch_under_them_and_a_hit_has_none(lane: Lane) {
    let (origin, collector) = (Origin::start("a"), Collector::start());
    origin.handle(async |request| match &*request.target {
        "/stale" => response(200, "Cache-Control: max-age=3600 | Age: 4000", full("old")),
        _ => response(200, "Cache-Control: max-age=3600", full("new")),
    });
    let config = Config::of(lane, [&origin]).top(collector.tracing());
    let route = "{pool: web, cache: {stale_while_revalidate: 1h}}";
    let cirque = Cirque::start(config.route(route)).await;

    let client = cirque.client();
    for target in ["/fresh", "/fresh", "/stale", "/stale"] {
        assert_eq!(client.get(target).await.status, 200);
    }

    let spans = collector.until_spans(7).await;
    let [miss, hit, first, stale] = spans.requests();
    spans.attempts::<0>(hit);
    for (request, received) in [miss, first, stale].into_iter().zip(origin.requests()) {
        let [fetch] = spans.attempts(request);
        fetch.assert_parent_of(&received);
    }
    assert_eq!(miss.text("cirque.cache"), "uri-miss");
    assert_eq!(hit.text("cirque.cache"), "hit");
    let id = stale.text("cirque.request_id");
    let line = cirque.stdout.line(id).await;
    let field = format!("cache={}", stale.text("cirque.cache"));
    assert!(line.split(' ').any(|word| word == field), "{line}");
}

#[apply(on_both_lanes)]
async fn an_auth_server_and_a_mirror_have_spans_under_the_request(lane: Lane) {
    let ([web, sso, shadow], collector) = (Origin::several(), Collector::start());
    let config = Config::of(lane, [&web])
        .pool("sso", [&sso])
        .pool("shadow", [&shadow])
        .route("{pool: web, auth: {forward: {pool: sso}}, mirror: {pool: shadow}}");
    let cirque = Cirque::start(config.top(collector.tracing())).await;

    assert_eq!(cirque.get("/").await.status, 200);

    let spans = collector.until_spans(4).await;
    let [request] = spans.requests();
    let attempts = spans.attempts::<3>(request);
    for (pool, origin) in [("web", &web), ("sso", &sso), ("shadow", &shadow)] {
        let attempt = attempts.iter().find(|it| it.text("cirque.pool") == pool);
        let attempt = attempt.expect(pool);
        attempt.assert_parent_of(&origin.last_request());
        let path = if pool == "web" { "/" } else { "" };
        let url = format!("http://{}{path}", origin.address());
        assert_eq!(attempt.text("url.full"), url);
    }
}

#[apply(on_both_lanes)]
async fn a_path_that_a_rewrite_has_made_is_left_out_and_a_stripped_one_is_not(lane: Lane) {
    let (origin, collector) = (Origin::start("a"), Collector::start());
    let config = Config::of(lane, [&origin])
        .route("{path: /cart, pool: web, rewrite: '/carts/${cookie.sid}'}")
        .route("{path: /api, pool: web, strip_prefix: true}");
    let cirque = Cirque::start(config.top(collector.tracing())).await;

    cirque.get("/cart").header("cookie", "sid=hunter2").await;
    assert_eq!(origin.last_request().target, "/carts/hunter2");
    cirque.get("/api/users").await;

    let spans = collector.last_spans_of(&cirque).await;
    for (request, path) in spans.requests::<2>().into_iter().zip(["", "/users"]) {
        let [attempt] = spans.attempts(request);
        let url = format!("http://{}{path}", origin.address());
        assert_eq!(attempt.text("url.full"), url);
    }
}

#[tokio::test]
async fn an_auth_server_s_answer_is_still_reused_from_one_trace_to_the_next() {
    let ([web, sso], collector) = (Origin::several(), Collector::start());
    let config = Config::of(Lane::Express, [&web])
        .pool("sso", [&sso])
        .route("{pool: web, auth: {forward: {pool: sso, cache: 1h}}}");
    let cirque = Cirque::start(config.top(collector.tracing())).await;

    assert_eq!(cirque.client().origins(3).await, "aaa");

    assert_eq!(sso.requests().len(), 1);
}
