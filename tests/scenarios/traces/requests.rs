//! The span of a request.

use std::time::UNIX_EPOCH;

use http::Method;
use serde_json::json;

use super::H2C;
use super::collector::Collector;
use crate::harness::*;
use crate::http3::setting::Site;

fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64
}

#[apply(on_both_lanes)]
async fn a_request_has_a_span_and_so_has_its_attempt(lane: Lane) {
    let (origin, collector) = (Origin::start("a"), Collector::start());
    let config = Config::of(lane, [&origin]).top(collector.tracing());
    let cirque = Cirque::start(config.route("{name: shop, path: /api, pool: web}")).await;

    let before = now();
    let call = cirque
        .client()
        .naming("cirque.test:8080")
        .get("/api/users?page=2");
    assert_eq!(call.header("user-agent", "curl/8").await.status, 200);

    let spans = collector.last_spans_of(&cirque).await;
    let [request] = spans.requests();
    let [attempt] = spans.attempts(request);
    assert_eq!(request.name, "GET /api");
    assert_eq!(request.parent, "");
    request.assert_has(json!({
        "http.request.method": "GET",
        "url.scheme": "http",
        "url.path": "/api/users",
        "server.address": "cirque.test",
        "server.port": 8080,
        "client.address": "127.0.0.1",
        "network.protocol.version": "1.1",
        "user_agent.original": "curl/8",
        "http.route": "/api",
        "http.response.status_code": 200,
        "error.type": null,
    }));
    let received = origin.last_request();
    let id = received.header("x-request-id").unwrap();
    request.assert_has(json!({
        "cirque.route": "shop",
        "cirque.pool": "web",
        "cirque.backend": "a",
        "cirque.request_id": id,
        "cirque.cache": null,
        "cirque.pin": null,
    }));
    assert_eq!(attempt.name, "GET");
    attempt.assert_has(json!({
        "http.request.method": "GET",
        "server.address": "127.0.0.1",
        "server.port": origin.address().port(),
        "http.request.resend_count": null,
        "http.response.status_code": 200,
        "error.type": null,
        "cirque.pool": "web",
        "cirque.backend": "a",
    }));
    let url = attempt.text("url.full");
    assert!(
        url.starts_with("http://") && url.ends_with("/api/users"),
        "{url}"
    );
    attempt.assert_parent_of(&received);
    assert!(!request.is_error && !attempt.is_error);
    let times = [
        before,
        request.start,
        attempt.start,
        attempt.end,
        request.end,
        now(),
    ];
    assert!(times.is_sorted(), "{times:?}");
    assert_eq!(request.resource["service.name"], "cirque");
    assert_eq!(
        request.resource["service.version"],
        env!("CARGO_PKG_VERSION")
    );
    assert!(request.resource["service.instance.id"].is_string());
}

#[apply(on_both_lanes)]
async fn only_a_5xx_makes_a_request_an_error(lane: Lane) {
    let (origin, collector) = (Origin::start("a"), Collector::start());
    origin.handle(async |request| respond(request.target["/app/".len()..].parse().unwrap(), ""));
    let config = Config::of(lane, [&origin]).top(collector.tracing());
    let cirque = Cirque::start(config.route("{path: /app, pool: web}")).await;

    assert_eq!(cirque.get("/app/404").await.status, 404);
    assert_eq!(cirque.get("/app/500").await.status, 500);
    assert_eq!(cirque.get("/nowhere").await.status, 404);

    let spans = collector.last_spans_of(&cirque).await;
    let [missing, broken, unrouted] = spans.requests();
    missing.assert_has(json!({"error.type": null, "cirque.route": "routes[0]"}));
    broken.assert_has(json!({"error.type": "500", "http.response.status_code": 500}));
    unrouted.assert_has(json!({"error.type": "no_route", "http.route": null, "cirque.pool": null}));
    assert!(!missing.is_error && broken.is_error && !unrouted.is_error);
    assert_eq!(unrouted.name, "GET");
    spans.attempts::<0>(unrouted);
    for (request, status) in [(missing, "404"), (broken, "500")] {
        let [attempt] = spans.attempts(request);
        assert_eq!(attempt.text("error.type"), status);
        assert!(attempt.is_error);
    }
}

#[apply(on_both_lanes)]
async fn a_response_that_breaks_off_is_an_error_unless_the_client_left(lane: Lane) {
    const HALF: &str = "HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\nhalf";
    let (origin, collector) = (RawOrigin::start(), Collector::start());
    let cirque = Cirque::start(Config::of(lane, [&origin]).top(collector.tracing())).await;

    let mut client = cirque.send(GET).await;
    let backend = origin.answer(HALF).await;
    client.read_until("half").await;
    drop(backend);
    client.rest().await;

    let mut client = cirque.send(GET).await;
    let mut backend = origin.answer(HALF).await;
    client.read_until("half").await;
    let left_at = now();
    client.reset();
    backend.rest().await;

    let spans = collector.last_spans_of(&cirque).await;
    let [cut, left] = spans.requests();
    cut.assert_has(json!({"error.type": "backend_closed", "http.response.status_code": 200}));
    assert!(cut.is_error && !left.is_error, "{spans:#?}");
    let [attempt] = spans.attempts(left);
    assert!(attempt.end <= left_at && left_at <= left.end, "{spans:#?}");
}

#[tokio::test]
async fn a_client_cannot_choose_the_name_of_a_span() {
    let (origin, collector) = (Origin::start("a"), Collector::start());
    let config = Config::of(Lane::Express, [&origin]).top(collector.tracing());
    let cirque = Cirque::start(config).await;

    let method = Method::from_bytes(b"INVENTED").unwrap();
    cirque.client().request(method, "/invented").await;

    let spans = collector.last_spans_of(&cirque).await;
    let [request] = spans.requests();
    let [attempt] = spans.attempts(request);
    for span in [request, attempt] {
        assert_eq!(span.name.trim_end_matches(" /"), "HTTP");
        assert_eq!(span.text("http.request.method"), "_OTHER");
    }
}

#[apply(on_both_lanes)]
async fn each_stream_of_http2_has_a_trace_of_its_own(lane: Lane) {
    let (origin, collector) = (Origin::http2("a"), Collector::start());
    let config = Config::of(lane, [&origin]).with("protocol: http2");
    let cirque = Cirque::start(config.top(H2C).top(collector.tracing())).await;
    let client = Client::h2c(cirque.address()).await;

    let held = client.get("/hold").begin();
    origin.until_requests(1).await;
    assert_eq!(client.post("/quick").body("hello").await.text(), "hello");
    origin.release();
    assert_eq!(held.await.status, 200);
    drop(client);

    let spans = collector.last_spans_of(&cirque).await;
    let [slow, quick] = spans.requests();
    assert_ne!(slow.trace, quick.trace);
    for (request, received) in [slow, quick].into_iter().zip(origin.requests()) {
        assert_eq!(request.text("network.protocol.version"), "2");
        assert_eq!(request.text("server.address"), "cirque.test");
        assert_eq!(request.text("url.path"), received.target);
        let [attempt] = spans.attempts(request);
        attempt.assert_parent_of(&received);
    }
}

#[tokio::test]
async fn a_request_over_http3_has_spans_too() {
    let (origin, collector) = (Origin::start("a"), Collector::start());
    let site = Site::start(Config::of(Lane::Express, [&origin]).top(collector.tracing())).await;

    let client = site.connect().await;
    assert_eq!(client.get("/").await.status, 200);

    let spans = collector.until_spans(2).await;
    let [request] = spans.requests();
    request.assert_has(json!({"network.protocol.version": "3", "url.scheme": "https"}));
    let [attempt] = spans.attempts(request);
    attempt.assert_parent_of(&origin.last_request());
}

#[tokio::test]
async fn a_tcp_connection_has_no_span_and_its_bytes_are_left_alone() {
    let (origin, collector) = (Origin::start("a"), Collector::start());
    let config = Config::of(Lane::Express, [&origin]).top(collector.tracing());
    let listeners = "listeners: [{address: '127.0.0.1:0', tcp: {pool: web}}]";
    let cirque = Cirque::start(config.top(listeners)).await;

    assert_eq!(cirque.send(GET).await.reply().await.status, 200);

    assert_eq!(origin.last_request().header("traceparent"), None);
    assert!(collector.last_spans_of(&cirque).await.0.is_empty());
}
