//! A span that is under way.

use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue, any_value};
pub use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use opentelemetry_proto::tonic::trace::v1::{self as otlp, Status};
use opentelemetry_semantic_conventions::attribute::ERROR_TYPE;
use tokio::time::Instant;

use super::TraceContext;
use crate::unix_time;

/// With the length of the queue, this bounds the memory that spans take.
const LONGEST_TEXT: usize = 512;

pub struct Span {
    pub context: TraceContext,
    message: otlp::Span,
}

impl Span {
    pub fn new(context: TraceContext, kind: SpanKind, name: String, began: Instant) -> Self {
        let began = unix_time::since_epoch().saturating_sub(began.elapsed());
        let message = otlp::Span {
            trace_id: context.trace.to_bytes().into(),
            span_id: context.span.to_bytes().into(),
            parent_span_id: context
                .parent
                .map_or_else(Vec::new, |it| it.to_bytes().into()),
            flags: opentelemetry::TraceFlags::SAMPLED.to_u8().into(),
            name,
            kind: kind.into(),
            start_time_unix_nano: began.as_nanos() as u64,
            ..otlp::Span::default()
        };
        Self { context, message }
    }

    /// A value that is missing or empty is left out.
    pub fn text(&mut self, key: &str, value: Option<impl AsRef<[u8]>>) {
        if let Some(value) = value.filter(|it| !it.as_ref().is_empty()) {
            self.message.attributes.push(text(key, value.as_ref()));
        }
    }

    pub fn number(&mut self, key: &str, value: Option<impl Into<i64>>) {
        let value = value.map(|it| any_value::Value::IntValue(it.into()));
        self.message
            .attributes
            .extend(value.map(|it| attribute(key, it)));
    }

    pub fn fail(&mut self, kind: &str) {
        self.text(ERROR_TYPE, Some(kind));
        self.message.status = Some(Status {
            code: StatusCode::Error.into(),
            message: String::new(),
        });
    }

    pub(super) fn end(mut self) -> otlp::Span {
        let now = unix_time::since_epoch().as_nanos() as u64;
        self.message.end_time_unix_nano = now.max(self.message.start_time_unix_nano);
        self.message
    }
}

pub(super) fn text(key: &str, value: &[u8]) -> KeyValue {
    let text = String::from_utf8_lossy(&value[..value.len().min(LONGEST_TEXT)]);
    attribute(key, any_value::Value::StringValue(text.into()))
}

fn attribute(key: &str, value: any_value::Value) -> KeyValue {
    KeyValue {
        key: key.into(),
        value: Some(AnyValue { value: Some(value) }),
        ..KeyValue::default()
    }
}
