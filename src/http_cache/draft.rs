//! Whether a response may be stored, and which of its fields (RFC 9111, section 3).

use std::time::Duration;

use http::{Method, StatusCode, Version};
use pingora_cache::cache_control::{DELTA_SECONDS_OVERFLOW_DURATION, DirectiveKey};
use tokio::time::Instant;

use super::directives::Directives;
use super::freshness::Freshness;
use super::object::{Metadata, Object};
use super::part::content_range;
use super::purge::tags;
use super::query::Query;
use super::refusal::Refusal;
use super::sharing::{Requester, audience};
use super::validation::has_validator;
use super::vary::Vary;
use crate::config::RouteCache;
use crate::store::random;
use crate::wire::{FieldSink, Fields, Known, Response};

/// A response that may be stored, but for its body.
#[derive(Clone)]
pub struct Draft {
    pub(super) metadata: Metadata,
    status: StatusCode,
    fields: Fields,
    /// The length of the body, if the head gives it.
    pub(super) length: Option<u64>,
}

impl Draft {
    /// `forwarded` are the fields of the request, which was made at `asked`.
    pub fn of(
        response: &Response,
        (query, route): (&Query, &RouteCache),
        forwarded: &Fields,
        asked: Instant,
    ) -> Result<Self, Refusal> {
        let directives = Directives::of(&response.fields);
        check_kind(response, &directives)?;
        let freshness = Freshness::of(response, &directives, route, asked);
        let freshness = freshness.ok_or(Refusal::NoLifetime)?;
        let audience = audience(response, &directives, &freshness)?;
        let useless = freshness.is_always_validated()
            && freshness.if_error.is_none()
            && !has_validator(response);
        match query.requester {
            _ if useless => return Err(Refusal::NoLifetime),
            allowed if allowed <= audience => {}
            Requester::Authorised => return Err(Refusal::Credentials),
            _ => return Err(Refusal::Cookie),
        }
        let vary = Vary::of(&response.fields).ok_or(Refusal::VaryAny)?;
        Ok(Self {
            metadata: Metadata {
                version: random(),
                freshness,
                audience,
                scope: query.key.scope().into(),
                variance: vary.variance(forwarded),
                vary,
                tags: tags(&response.fields).collect(),
            },
            status: response.status,
            fields: shared_fields(&response.fields, &directives),
            length: response.length,
        })
    }

    /// For a part of `whole`, which is purged with it and is never stale.
    pub fn of_part(whole: &Object, length: Option<u64>) -> Self {
        let mut freshness = whole.metadata.freshness;
        freshness.lifetime = DELTA_SECONDS_OVERFLOW_DURATION;
        Self {
            metadata: Metadata {
                version: random(),
                freshness,
                audience: Requester::Anonymous,
                scope: Box::default(),
                vary: Vary::default(),
                variance: None,
                tags: whole.metadata.tags.clone(),
            },
            status: StatusCode::OK,
            fields: Fields::default(),
            length,
        }
    }

    /// Whether the whole response is likely to be worth storing, given the head of a part of it or
    /// of a `304`.
    pub fn is_promised_by(
        part: &Response,
        rules: (&Query, &RouteCache),
        forwarded: &Fields,
        max_object: u64,
    ) -> bool {
        let fits = match part.status {
            StatusCode::PARTIAL_CONTENT => content_range(part).is_some_and(|it| it.1 <= max_object),
            StatusCode::NOT_MODIFIED => true,
            _ => false,
        };
        let draft = || {
            let mut whole = part.clone();
            whole.status = StatusCode::OK;
            Self::of(&whole, rules, forwarded, Instant::now())
        };
        fits && draft().is_ok_and(|draft| !draft.metadata.freshness.is_always_validated())
    }

    /// Makes the draft of a whole response that of the 206 which it was made from.
    pub fn narrowed_to(mut self, part: &Response) -> Self {
        let range = part.fields.named("content-range").unwrap_or_default();
        self.fields.field(b"Content-Range", range);
        (self.status, self.length) = (part.status, part.length);
        self
    }

    /// For how long it will be fresh.
    pub fn time_to_live(&self) -> Duration {
        let freshness = &self.metadata.freshness;
        (freshness.lifetime).saturating_sub(freshness.age(freshness.received))
    }

    pub(super) fn into_parts(mut self) -> Option<(Response, Metadata)> {
        self.length
            .inspect(|length| self.fields.content_length(*length));
        self.fields.shrink();
        let head = Response::new(self.status, Version::HTTP_11, self.fields, &Method::GET);
        Some((head.ok()?, self.metadata))
    }
}

fn check_kind(response: &Response, directives: &Directives) -> Result<(), Refusal> {
    // These answer the request's conditions, its protocol or its sender (RFC 6585), and not its URL.
    let about_the_request = matches!(
        response.status.as_u16(),
        ..200 | 206 | 304 | 412 | 416 | 426 | 428 | 429 | 431 | 511
    );
    let permitted = if directives.has(DirectiveKey::MustUnderstand) {
        response.status.canonical_reason().is_some()
    } else {
        !directives.has(DirectiveKey::NoStore)
    };
    match () {
        () if about_the_request => Err(Refusal::Status),
        () if !permitted => Err(Refusal::NoStore),
        () if response.is_event_stream() => Err(Refusal::EventStream),
        () => Ok(()),
    }
}

fn shared_fields(fields: &Fields, directives: &Directives) -> Fields {
    let unshared: [&[u8]; 4] = [
        b"age",
        b"authentication-info",
        b"proxy-authentication-info",
        b"set-cookie2",
    ];
    let mut shared = Fields::default();
    for field in fields.end_to_end() {
        let is_unshared = field.known == Known::SetCookie
            || unshared
                .iter()
                .any(|name| name.eq_ignore_ascii_case(field.name))
            || directives.withholds(field.name);
        if !is_unshared {
            shared.field(field.name, field.value);
        }
    }
    if !shared.has(Known::Date) {
        shared.date();
    }
    shared
}
