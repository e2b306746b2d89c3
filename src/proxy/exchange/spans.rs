//! The spans of a request and of its attempts, named by OpenTelemetry's conventions for HTTP.
//!
//! No query, cookie or other header than `User-Agent` goes into one, since any may hold a session id
//! or a credential.

use http::{Method, StatusCode};
use opentelemetry_semantic_conventions::attribute as key;
use tokio::time::Instant;

use super::{Exchange, Purpose};
use crate::config::{Rewrite, Tracing};
use crate::proxy::Failure;
use crate::proxy::failure::Blame;
use crate::telemetry::trace::{
    Exporter, Sampling, Span, SpanKind, TRACEPARENT, TRACESTATE, TraceContext,
    unsampled_traceparent,
};
use crate::upstream::{Dispatch, Socket};
use crate::wire::{Field, FieldSink, Request};

/// A request's part in a trace.
#[derive(Default)]
pub enum Trace {
    /// Its fields pass as they are.
    #[default]
    Untouched,
    Skipped,
    Recorded(Box<Recording>),
}

pub struct Recording {
    exporter: &'static Exporter,
    /// That of the client's request.
    context: TraceContext,
    attempt: Option<Span>,
    attempts: u32,
}

impl Trace {
    pub fn of(request: &Request, settings: &Tracing, exporter: &'static Exporter) -> Self {
        match Sampling::of(&request.fields, settings) {
            Sampling::Passed => Self::Untouched,
            Sampling::Skipped => Self::Skipped,
            Sampling::Recorded(context) => Self::recorded(exporter, context),
        }
    }

    fn recorded(exporter: &'static Exporter, context: TraceContext) -> Self {
        Self::Recorded(Box::new(Recording {
            exporter,
            context,
            attempt: None,
            attempts: 0,
        }))
    }

    /// For a request of Cirque's own, whose attempts go under the span of the client's.
    pub fn fork(&self) -> Self {
        match self {
            Self::Untouched => Self::Untouched,
            Self::Skipped => Self::Skipped,
            Self::Recorded(it) => Self::recorded(it.exporter, it.context),
        }
    }

    pub fn id(&self) -> Option<String> {
        match self {
            Self::Recorded(it) => Some(it.context.trace.to_string()),
            Self::Untouched | Self::Skipped => None,
        }
    }

    /// Whether the backend does not get this field of the client's.
    #[inline]
    pub fn replaces(&self, field: &Field<'_>) -> bool {
        let is_root = match self {
            Self::Untouched => return false,
            Self::Skipped => true,
            Self::Recorded(it) => it.context.parent.is_none(),
        };
        let is = |name: &str| field.name.eq_ignore_ascii_case(name.as_bytes());
        is(TRACEPARENT) || (is_root && is(TRACESTATE))
    }

    #[inline]
    pub fn write_fields(&self, out: &mut impl FieldSink) {
        let value = match self {
            Self::Untouched => return,
            Self::Skipped => unsampled_traceparent(),
            Self::Recorded(it) => {
                (it.attempt.as_ref().map_or(it.context, |it| it.context)).traceparent()
            }
        };
        out.field(TRACEPARENT.as_bytes(), &value);
    }

    /// Ends the span of the attempt under way, if there is one.
    #[inline]
    pub fn end_attempt(&mut self, outcome: Result<StatusCode, Failure>) {
        if let Self::Recorded(recording) = self {
            recording.end_attempt(outcome);
        }
    }
}

impl Recording {
    fn end_attempt(&mut self, outcome: Result<StatusCode, Failure>) {
        let Some(mut span) = self.attempt.take() else {
            return;
        };
        span.number(key::HTTP_RESPONSE_STATUS_CODE, outcome.ok().map(u16::from));
        match outcome {
            Ok(status) if status.as_u16() < 400 => {}
            Ok(status) => span.fail(status.as_str()),
            Err(failure) => span.fail(failure.label()),
        }
        self.exporter.end(span);
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        self.end_attempt(Err(Failure::ClientClosed));
    }
}

impl Exchange {
    /// Call when a backend has been chosen.
    #[cold]
    pub(super) fn begin_attempt_span(&mut self) {
        // A path that is made from a template may hold any part of the request.
        let is_made = self.purpose == Purpose::Subrequest
            || self
                .route()
                .is_some_and(|it| matches!(it.rewrite, Some(Rewrite::To(_))));
        let target = match is_made {
            true => b"",
            false => self.rewritten.as_deref().unwrap_or(self.request.target()),
        };
        let dispatch = self.dispatch.as_ref();
        let (Trace::Recorded(recording), Some(member)) =
            (&mut self.trace, dispatch.and_then(Dispatch::member))
        else {
            return;
        };
        let (endpoint, (name, method)) = (&member.endpoint, names_of(&self.request.method));
        let mut span = Span::new(
            recording.context.child(),
            SpanKind::Client,
            name.into(),
            Instant::now(),
        );
        let (address, port) = match &endpoint.socket {
            Socket::Ip(address) => (address.ip().to_string(), Some(address.port())),
            Socket::Unix(path) => (path.display().to_string(), None),
        };
        let origin = format!("{}://{}", endpoint.scheme(), endpoint.authority);
        span.text(key::HTTP_REQUEST_METHOD, Some(method));
        span.text(key::SERVER_ADDRESS, Some(address));
        span.number(key::SERVER_PORT, port);
        span.text(
            key::URL_FULL,
            Some([origin.into_bytes(), bare_path(target)].concat()),
        );
        span.number(
            key::HTTP_REQUEST_RESEND_COUNT,
            Some(recording.attempts).filter(|it| *it > 0),
        );
        span.text("cirque.pool", dispatch.map(|it| it.pool().name()));
        span.text("cirque.backend", Some(member.name()));
        // Only a deadline ends an attempt without saying why.
        recording.end_attempt(Err(Failure::ResponseTimeout));
        (recording.attempt, recording.attempts) = (Some(span), recording.attempts + 1);
    }

    /// Call as the request is logged.
    #[cold]
    pub(super) fn record_span(&self) {
        let Trace::Recorded(recording) = &self.trace else {
            return;
        };
        let (request, route, outcome) = (&self.request, self.route(), &self.outcome);
        let (name, method) = names_of(&request.method);
        let pattern = route.map(|it| it.matcher.path.to_string());
        let name = pattern
            .as_ref()
            .map_or(name.into(), |it| format!("{name} {it}"));
        let mut span = Span::new(recording.context, SpanKind::Server, name, outcome.began);
        let version = request.protocol().trim_start_matches("HTTP/");
        span.text(key::HTTP_REQUEST_METHOD, Some(method));
        span.text(key::URL_SCHEME, Some(self.client().scheme()));
        span.text(key::URL_PATH, Some(bare_path(request.path())));
        span.text(key::SERVER_ADDRESS, Some(request.host()));
        span.number(key::SERVER_PORT, request.port());
        span.text(key::CLIENT_ADDRESS, Some(&self.client().address));
        span.text(
            key::NETWORK_PROTOCOL_VERSION,
            Some(if version.starts_with('1') {
                version
            } else {
                &version[..1]
            }),
        );
        span.text(key::USER_AGENT_ORIGINAL, request.fields.named("user-agent"));
        span.text(key::HTTP_ROUTE, pattern);
        span.number(key::HTTP_RESPONSE_STATUS_CODE, outcome.status);
        self.describe_decisions(&mut span);
        match (outcome.final_failure(), outcome.final_status()) {
            (Some(failure), 500..) => span.fail(failure.label()),
            (None, status @ 500..) => span.fail(&status.to_string()),
            (Some(failure), ..400) if failure.blame() != Blame::Client => {
                span.fail(failure.label())
            }
            (failure, _) => span.text(key::ERROR_TYPE, failure.map(Failure::label)),
        }
        recording.exporter.end(span);
    }

    fn describe_decisions(&self, span: &mut Span) {
        let dispatch = self.dispatch.as_ref();
        span.text(
            "cirque.route",
            self.route().map(|it| it.name.as_ref().unwrap_or(&it.place)),
        );
        span.text("cirque.pool", dispatch.map(|it| it.pool().name()));
        span.text(
            "cirque.backend",
            dispatch.and_then(Dispatch::member).map(|it| it.name()),
        );
        span.text("cirque.request_id", Some(self.id()));
        span.text("cirque.cache", self.cache_status());
        let is_lost = self.outcome.failure == Some(Failure::SessionUnknown);
        let pin = self.session.as_ref().map(|it| it.result().label());
        span.text("cirque.pin", pin.or(is_lost.then_some("lost")));
    }
}

/// For a span's name, and for its attribute. A client must not be able to make up names.
fn names_of(method: &Method) -> (&str, &str) {
    const KNOWN: [&str; 10] = [
        "GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH", "QUERY",
    ];
    match method.as_str() {
        known if KNOWN.contains(&known) => (known, known),
        _ => ("HTTP", "_OTHER"),
    }
}

/// Without the query, and without the `;` parameters in which Java's servers put session ids.
fn bare_path(target: &[u8]) -> Vec<u8> {
    let before = |bytes: &[u8], end| bytes.iter().take_while(|it| **it != end).count();
    let segments = target[..before(target, b'?')].split(|it| *it == b'/');
    Vec::from_iter(segments.map(|it| &it[..before(it, b';')])).join(&b'/')
}
