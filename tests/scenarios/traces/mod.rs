//! Spans, as a collector of OTLP gets them.

mod attempts;
mod collector;
mod exporting;
mod operating;
mod propagation;
mod requests;
mod sessions;

/// The ids of the example in W3C's Trace Context.
const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const CALLER: &str = "00f067aa0ba902b7";

const SPANS: &str = "cirque_spans_total";
const H2C: &str = "listeners: [{address: '127.0.0.1:0', h2c: true}]";

fn traceparent(flags: &str) -> String {
    format!("00-{TRACE}-{CALLER}-{flags}")
}
