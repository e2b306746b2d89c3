//! A collector that decodes what it is sent.

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::{KeyValue, any_value};
use opentelemetry_proto::tonic::trace::v1 as otlp;
use prost::Message;
use serde_json::Value;

use crate::harness::*;

pub struct Collector {
    /// It takes every export, unless it is given another handler.
    pub server: Origin,
}

impl Collector {
    pub fn start() -> Self {
        let collector = Self::dead();
        collector.server.restart();
        collector
    }

    /// Refuses connections until its server is restarted.
    pub fn dead() -> Self {
        let server = Origin::dead("collector");
        server.handle(async |_| respond(200, ""));
        Self { server }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.server.address())
    }

    /// The top-level key that names it.
    pub fn tracing(&self) -> String {
        self.tracing_with("")
    }

    pub fn tracing_with(&self, settings: &str) -> String {
        format!("tracing: {{otlp: '{}', {settings}}}", self.url())
    }

    /// The spans of each export so far.
    pub fn batches(&self) -> Vec<Vec<Span>> {
        let exports = self.server.requests().into_iter();
        let bodies = exports.filter_map(|export| export.body);
        bodies.map(|body| decode(&body)).collect()
    }

    pub fn spans(&self) -> Spans {
        let mut spans: Vec<_> = self.batches().into_iter().flatten().collect();
        spans.sort_by_key(|span| span.start);
        Spans(spans)
    }

    pub async fn until_spans(&self, count: usize) -> Spans {
        eventually(async || self.spans().0.len() >= count).await;
        self.spans()
    }

    /// Stops the balancer, which then exports all that it has.
    pub async fn last_spans_of(&self, cirque: &Cirque) -> Spans {
        cirque.signal(SIGTERM);
        assert!(cirque.exit().await.success());
        self.spans()
    }
}

/// In the order in which they began.
#[derive(Debug)]
pub struct Spans(pub Vec<Span>);

impl Spans {
    /// The server spans, of which there must be as many as the pattern asks for.
    #[track_caller]
    pub fn requests<const N: usize>(&self) -> [&Span; N] {
        self.exactly(|span| span.kind == otlp::span::SpanKind::Server as i32)
    }

    /// Likewise, the client spans under a request.
    #[track_caller]
    pub fn attempts<const N: usize>(&self, request: &Span) -> [&Span; N] {
        let attempts: [&Span; N] = self.exactly(|span| span.parent == request.id);
        for attempt in attempts {
            assert_eq!(attempt.kind, otlp::span::SpanKind::Client as i32);
            assert_eq!(attempt.trace, request.trace);
        }
        attempts
    }

    #[track_caller]
    fn exactly<const N: usize>(&self, wanted: impl Fn(&Span) -> bool) -> [&Span; N] {
        let found: Vec<&Span> = self.0.iter().filter(|span| wanted(span)).collect();
        assert_eq!(found.len(), N, "{self:#?}");
        found.try_into().unwrap()
    }
}

/// Ids are in hexadecimal, and a root's parent is empty.
#[derive(Debug)]
pub struct Span {
    pub trace: String,
    pub id: String,
    pub parent: String,
    pub name: String,
    pub is_error: bool,
    /// In nanoseconds since 1970.
    pub start: u64,
    pub end: u64,
    pub attributes: Value,
    pub resource: Value,
    kind: i32,
}

impl Span {
    fn of(span: otlp::Span, resource: &Value) -> Self {
        assert_eq!((span.trace_id.len(), span.span_id.len()), (16, 8));
        assert!(span.start_time_unix_nano <= span.end_time_unix_nano);
        let error = otlp::status::StatusCode::Error as i32;
        Self {
            trace: hex(&span.trace_id),
            id: hex(&span.span_id),
            parent: hex(&span.parent_span_id),
            name: span.name,
            is_error: span.status.is_some_and(|status| status.code == error),
            start: span.start_time_unix_nano,
            end: span.end_time_unix_nano,
            attributes: object(span.attributes),
            resource: resource.clone(),
            kind: span.kind,
        }
    }

    /// It has these attributes, and lacks those that are given as `null`.
    #[track_caller]
    pub fn assert_has(&self, attributes: Value) {
        for (key, value) in attributes.as_object().unwrap() {
            assert_eq!(&self.attributes[key], value, "{key} of {self:#?}");
        }
    }

    pub fn text(&self, key: &str) -> &str {
        let text = self.attributes[key].as_str();
        text.unwrap_or_else(|| panic!("no text for {key} in {self:#?}"))
    }

    /// The backend was told that this span is its parent.
    #[track_caller]
    pub fn assert_parent_of(&self, request: &Received) {
        let expected = format!("00-{}-{}-01", self.trace, self.id);
        assert_eq!(request.header("traceparent"), Some(expected.as_str()));
    }
}

fn decode(body: &[u8]) -> Vec<Span> {
    let mut spans = Vec::new();
    for group in ExportTraceServiceRequest::decode(body)
        .unwrap()
        .resource_spans
    {
        let resource = object(group.resource.unwrap_or_default().attributes);
        let members = group.scope_spans.into_iter().flat_map(|scope| scope.spans);
        spans.extend(members.map(|span| Span::of(span, &resource)));
    }
    spans
}

fn object(attributes: Vec<KeyValue>) -> Value {
    let mut object = serde_json::Map::new();
    for KeyValue { key, value, .. } in attributes {
        let value = match value.and_then(|any| any.value) {
            Some(any_value::Value::StringValue(text)) => Value::from(text),
            Some(any_value::Value::IntValue(number)) => Value::from(number),
            other => panic!("{key} is {other:?}"),
        };
        assert!(!object.contains_key(&key), "{key} is repeated");
        object.insert(key, value);
    }
    Value::Object(object)
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
