//! What the cache did with a request, as `Cache-Status` (RFC 9211) and `Age` tell it.

use tokio::time::Instant;

use super::object::Object;
use super::tiers::Tier;
use crate::wire::{FieldSink, Scratch};

/// Why a request went to a backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forward {
    Bypass,
    /// The route's `bypass`.
    Rule,
    Method,
    UriMiss,
    VaryMiss,
    /// The response is stored, but not the range that is asked for.
    Partial,
    Request,
    Stale,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    forward: Option<Forward>,
    /// The backend's status, if the client gets another.
    pub forward_status: Option<u16>,
    pub stored: bool,
    /// It waited for another request's fetch.
    pub collapsed: bool,
    pub tier: Tier,
    /// In seconds, for a response that was not validated just now.
    age_and_lifetime: Option<(u32, u32)>,
}

impl Report {
    pub fn forwarded(reason: Forward) -> Self {
        Self {
            forward: Some(reason),
            ..Self::default()
        }
    }

    pub fn serving(self, object: &Object, now: Instant) -> Self {
        let freshness = &object.metadata.freshness;
        let times = [freshness.age(now), freshness.lifetime];
        let seconds = times.map(|time| u32::try_from(time.as_secs()).unwrap_or(u32::MAX));
        Self {
            age_and_lifetime: Some(seconds.into()),
            ..self
        }
    }

    pub fn forward_if_hit(&mut self, reason: Forward) {
        self.forward.get_or_insert(reason);
    }

    pub fn forward(&self) -> Option<Forward> {
        self.forward
    }

    /// For the access log.
    pub fn label(&self) -> &'static str {
        match self.forward {
            None => "hit",
            Some(Forward::Bypass | Forward::Rule) => "bypass",
            Some(Forward::Method) => "method",
            Some(Forward::UriMiss) => "uri-miss",
            Some(Forward::VaryMiss) => "vary-miss",
            Some(Forward::Partial) => "partial",
            Some(Forward::Request) => "request",
            Some(Forward::Stale) => "stale",
        }
    }

    pub fn write(&self, out: &mut impl FieldSink) {
        let (mut status, mut digits) = (Scratch::with_room(0), itoa::Buffer::new());
        let mut add = |name: &str, value: &str| {
            status.extend_from_slice(name.as_bytes());
            status.extend_from_slice(value.as_bytes());
        };
        add(
            self.forward.map_or("cirque; ", |_| "cirque; fwd="),
            self.label(),
        );
        if let Some(code) = self.forward_status {
            add("; fwd-status=", digits.format(code));
        }
        if let Some((age, lifetime)) = self.age_and_lifetime {
            out.field(b"Age", digits.format(age).as_bytes());
            add(
                "; ttl=",
                digits.format(i64::from(lifetime) - i64::from(age)),
            );
        }
        if self.stored {
            add("; ", "stored");
        }
        if self.collapsed {
            add("; ", "collapsed");
        }
        if self.tier != Tier::Memory {
            add("; detail=", self.tier.label());
        }
        out.field(b"Cache-Status", &status);
    }
}
