//! Traces, as OTLP spans.
//!
//! Workers build OTLP's own messages and queue them. The SDK's tracer is not used, since it takes
//! locks on the request's path and cannot say how many spans it has dropped.

mod context;
mod exporter;
mod span;

pub use self::context::{Sampling, TRACEPARENT, TRACESTATE, TraceContext, unsampled_traceparent};
pub use self::exporter::{Collector, Exporter, ExporterReading};
pub use self::span::{Span, SpanKind};
