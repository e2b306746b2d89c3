//! How spans reach a collector, and what one costs that does not take them.

use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTracePartialSuccess, ExportTraceServiceResponse,
};
use prost::Message;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::SPANS;
use super::collector::Collector;
use crate::harness::*;

const OUTAGE: &str = "cannot export spans: ";

/// It answers each request itself, and so makes one span of it.
async fn responding(tracing: String) -> Cirque {
    let config = Config::new(Lane::Express)
        .route("{respond: {body: ok}}")
        .top("access_log: off")
        .top("caches: {stats: {enabled: false}}");
    Cirque::start(config.top(tracing)).await
}

#[tokio::test]
async fn spans_are_posted_as_protobuf_with_the_configured_headers_and_counted() {
    let collector = Collector::start();
    let settings = "service_name: edge, headers: {Authorization: Bearer hunter2}";
    let cirque = responding(collector.tracing_with(settings)).await;

    cirque.get("/").await;
    cirque.until_metric(SPANS, &["exported"], 1).await;

    let export = collector.server.last_request();
    assert_eq!(export.method, "POST");
    assert_eq!(export.target, "/v1/traces");
    assert_eq!(
        export.header("content-type"),
        Some("application/x-protobuf")
    );
    assert_eq!(export.header("authorization"), Some("Bearer hunter2"));
    assert_eq!(collector.spans().0[0].resource["service.name"], "edge");
    let expected = json!({"exported": 1, "dropped": 0, "error": null});
    assert_eq!(cirque.stats().await["tracing"], expected);
    assert_eq!(cirque.metric(SPANS, &["dropped"]).await, 0);
}

#[tokio::test]
async fn the_path_is_added_to_the_url_only_once() {
    for (written, posted) in [
        ("/", "/v1/traces"),
        ("/otlp", "/otlp/v1/traces"),
        ("/v1/traces", "/v1/traces"),
    ] {
        let collector = Collector::start();
        let url = collector.url();
        let cirque = responding(format!("tracing: {{otlp: '{url}{written}'}}")).await;

        cirque.get("/").await;
        collector.last_spans_of(&cirque).await;

        assert_eq!(collector.server.last_request().target, posted);
    }
}

#[tokio::test]
async fn a_collector_with_tls_gets_spans_only_if_it_is_trusted() {
    let (collector, authority) = (Collector::start(), Certificate::authority());
    let certificate = authority.issue(&["127.0.0.1"]);
    let gateway = Gateway::tls(collector.server.address(), &certificate).await;

    for (trusted, count) in [(&Certificate::authority(), 0), (&authority, 1)] {
        let (url, ca) = (&gateway.address, trusted.cert_file());
        let cirque = responding(format!("tracing: {{otlp: '{url}', tls: {{ca: {ca}}}}}")).await;

        cirque.get("/").await;

        assert_eq!(collector.last_spans_of(&cirque).await.0.len(), count);
    }
}

#[tokio::test]
async fn spans_that_the_collector_rejects_count_as_dropped() {
    let collector = Collector::start();
    collector.server.handle(async |_| {
        let partial_success = Some(ExportTracePartialSuccess {
            rejected_spans: 1,
            error_message: "too old".into(),
        });
        respond(
            200,
            ExportTraceServiceResponse { partial_success }.encode_to_vec(),
        )
    });
    let cirque = responding(collector.tracing()).await;

    for _ in 0..3 {
        cirque.get("/").await;
    }
    cirque.until_metric(SPANS, &[], 3).await;

    let batches = collector.batches().len() as u64;
    assert_eq!(cirque.metric(SPANS, &["dropped"]).await, batches);
}

#[tokio::test]
async fn a_dead_or_failing_collector_costs_only_spans_and_one_line_in_the_log() {
    let collector = Collector::dead();
    let cirque = responding(collector.tracing()).await;
    let error = async || cirque.stats().await["tracing"]["error"].clone();

    assert_eq!(cirque.get("/refused").await.status, 200);
    cirque.until_metric(SPANS, &["dropped"], 1).await;
    eventually(async || error().await.is_string()).await;

    collector.server.handle(async |_| respond(503, ""));
    collector.server.restart();
    assert_eq!(cirque.get("/failed").await.status, 200);
    cirque.until_metric(SPANS, &["dropped"], 2).await;
    eventually(async || error().await.to_string().contains("503")).await;

    collector.server.handle(async |_| respond(200, ""));
    assert_eq!(cirque.get("/taken").await.status, 200);
    cirque.until_metric(SPANS, &["exported"], 1).await;
    eventually(async || error().await.is_null()).await;

    let spans = collector.last_spans_of(&cirque).await;
    let paths = spans.requests::<2>().map(|span| span.text("url.path"));
    assert_eq!(paths, ["/failed", "/taken"], "no batch is sent again");
    assert_eq!(cirque.stderr.matching(OUTAGE).len(), 1);
}

#[tokio::test]
async fn behind_a_hanging_collector_the_queue_overflows_and_every_span_is_accounted_for() {
    const AT_ONCE: usize = 256;
    let (collector, release) = (Collector::start(), CancellationToken::new());
    let released = release.clone();
    collector.server.handle(move |_| {
        let released = released.clone();
        async move {
            released.cancelled().await;
            respond(200, "")
        }
    });
    let cirque = responding(collector.tracing()).await;

    let (mut client, mut sent) = (Wire::connect(cirque.address()).await, 0);
    while cirque.metric(SPANS, &["dropped"]).await == 0 {
        assert!(sent < 2 * 8192, "the queue has no bound");
        client.send(GET.repeat(AT_ONCE)).await;
        for _ in 0..AT_ONCE {
            assert_eq!(client.reply().await.status, 200);
        }
        sent += AT_ONCE;
    }
    assert_eq!(cirque.metric(SPANS, &["exported"]).await, 0);
    release.cancel();

    cirque.until_metric(SPANS, &[], sent as u64).await;
    let sizes: Vec<_> = collector.batches().iter().map(Vec::len).collect();
    assert!(sizes.iter().all(|size| *size <= 1024), "{sizes:?}");
    assert_eq!(collector.server.connections_used(), sizes.len());
}

#[tokio::test]
async fn a_hanging_collector_does_not_keep_the_process_from_ending() {
    let collector = Collector::start();
    collector.server.handle(|_| std::future::pending());
    let cirque = responding(collector.tracing()).await;

    assert_eq!(cirque.get("/").await.status, 200);

    assert_eq!(collector.last_spans_of(&cirque).await.0.len(), 1);
}
