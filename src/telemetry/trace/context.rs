//! W3C Trace Context: which trace a request is part of, and whether that is recorded.

use opentelemetry::trace::{SpanId, TraceFlags, TraceId};

use crate::config::Tracing;
use crate::hex;
use crate::wire::Fields;

pub const TRACEPARENT: &str = "traceparent";
pub const TRACESTATE: &str = "tracestate";
const LENGTH: usize = 55;

/// A span's place in its trace.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TraceContext {
    pub trace: TraceId,
    pub span: SpanId,
    /// `None` for the root.
    pub parent: Option<SpanId>,
}

#[derive(Debug, PartialEq)]
pub enum Sampling {
    /// With the place of the request's own span.
    Recorded(TraceContext),
    /// The request has a valid `traceparent`, which stays as it is.
    Passed,
    /// It has none. Its backend is told that it is not recorded, so that no trace lacks its root.
    Skipped,
}

impl Sampling {
    pub fn of(fields: &Fields, settings: &Tracing) -> Self {
        let mut given = fields.all_named(TRACEPARENT);
        let parent = given
            .next()
            .filter(|_| given.next().is_none())
            .and_then(parse);
        let trace = parent.map_or_else(random_trace, |(trace, ..)| trace);
        let is_recorded = match parent {
            Some((.., flags)) if settings.follow_parent => flags.is_sampled(),
            _ => is_in_sample(trace, settings.sample),
        };
        match parent {
            _ if is_recorded => Self::Recorded(TraceContext {
                trace,
                span: random_span(),
                parent: parent.map(|(_, span, _)| span),
            }),
            Some(_) => Self::Passed,
            None => Self::Skipped,
        }
    }
}

impl TraceContext {
    pub fn child(&self) -> Self {
        Self {
            trace: self.trace,
            span: random_span(),
            parent: Some(self.span),
        }
    }

    pub fn traceparent(&self) -> [u8; LENGTH] {
        write(self.trace, self.span, TraceFlags::SAMPLED)
    }
}

pub fn unsampled_traceparent() -> [u8; LENGTH] {
    write(random_trace(), random_span(), TraceFlags::NOT_SAMPLED)
}

fn random_trace() -> TraceId {
    fastrand::u128(..).max(1).into()
}

fn random_span() -> SpanId {
    fastrand::u64(..).max(1).into()
}

/// By the last bytes of the id, as the SDKs do, so that replicas and services agree.
fn is_in_sample(trace: TraceId, share: f64) -> bool {
    let lot = u128::from_be_bytes(trace.to_bytes()) as u64 >> 1;
    lot < (share * (1_u64 << 63) as f64) as u64
}

/// The SDK's propagator allocates, and takes ids of any length.
fn parse(value: &[u8]) -> Option<(TraceId, SpanId, TraceFlags)> {
    let mut parts = str::from_utf8(value).ok()?.split('-');
    let mut number = |digits: usize| {
        let is_digit = |it: u8| matches!(it, b'0'..=b'9' | b'a'..=b'f');
        let part = parts
            .next()
            .filter(|it| it.len() == digits && it.bytes().all(is_digit));
        u128::from_str_radix(part?, 16).ok()
    };
    let (version, trace, span, flags) = (number(2)?, number(32)?, number(16)?, number(2)?);
    // A later version may add parts.
    let is_valid =
        version != 0xff && (version > 0 || parts.next().is_none()) && trace > 0 && span > 0;
    is_valid.then(|| {
        (
            trace.into(),
            (span as u64).into(),
            TraceFlags::new(flags as u8),
        )
    })
}

fn write(trace: TraceId, span: SpanId, flags: TraceFlags) -> [u8; LENGTH] {
    let mut rest = [flags.to_u8(); 16];
    rest[..8].copy_from_slice(&span.to_bytes());
    let (mut text, rest) = ([b'-'; LENGTH], hex::digits(rest));
    text[..2].copy_from_slice(b"00");
    text[3..35].copy_from_slice(&hex::digits(trace.to_bytes()));
    text[36..52].copy_from_slice(&rest[..16]);
    text[53..].copy_from_slice(&rest[16..18]);
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    const VALID: &str = "00-0102030405060708090a0b0c0d0e0f10-1112131415161718-01";

    #[test]
    fn a_header_is_written_as_it_was_read() {
        let (trace, span, flags) = parse(VALID.as_bytes()).unwrap();
        assert_eq!(write(trace, span, flags), VALID.as_bytes());
    }

    #[test]
    fn only_a_later_version_may_have_more_parts() {
        let with = |version: &str| parse(format!("{version}{}-more", &VALID[2..]).as_bytes());
        assert_eq!(
            ["00", "01", "ff"].map(|it| with(it).is_some()),
            [false, true, false]
        );
        assert!((0..VALID.len()).all(|cut| parse(&VALID.as_bytes()[..cut]).is_none()));
    }
}
