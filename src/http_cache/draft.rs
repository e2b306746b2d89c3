//! Whether a response may be stored, and which of its fields (RFC 9111, section 3).

use http::{Method, StatusCode, Version};
use pingora_cache::cache_control::DirectiveKey;
use tokio::time::Instant;

use super::directives::Directives;
use super::freshness::Freshness;
use super::object::Metadata;
use super::purge::tags;
use super::query::Query;
use super::sharing::audience;
use super::validation::has_validator;
use super::vary::Vary;
use crate::wire::{FieldSink, Fields, Known, Response};

/// A response that may be stored, but for its body.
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
        query: &Query,
        forwarded: &Fields,
        asked: Instant,
    ) -> Option<Self> {
        let directives = Directives::of(&response.fields);
        if !is_allowed(response, &directives) {
            return None;
        }
        let freshness = Freshness::of(response, &directives, &query.route, asked)?;
        let useless = freshness.is_always_validated()
            && freshness.if_error.is_none()
            && !has_validator(response);
        let audience = audience(response, &directives, &freshness);
        let audience = audience.filter(|audience| query.requester <= *audience && !useless)?;
        let vary = Vary::of(&response.fields)?;
        Some(Self {
            metadata: Metadata {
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

    /// Whether the whole response is likely to be worth storing, given the head of a part of it or
    /// of a `304`.
    pub fn is_promised_by(
        part: &Response,
        query: &Query,
        forwarded: &Fields,
        max_object: u64,
    ) -> bool {
        let range = part.fields.named("content-range");
        let total =
            range.and_then(|range| str::from_utf8(range).ok()?.rsplit_once('/')?.1.parse().ok());
        let fits = match part.status {
            StatusCode::PARTIAL_CONTENT => total.is_some_and(|total: u64| total <= max_object),
            StatusCode::NOT_MODIFIED => true,
            _ => false,
        };
        let draft = || {
            let mut whole = part.clone();
            whole.status = StatusCode::OK;
            Self::of(&whole, query, forwarded, Instant::now())
        };
        fits && draft().is_some_and(|draft| !draft.metadata.freshness.is_always_validated())
    }

    pub(super) fn into_parts(mut self, length: u64) -> Option<(Response, Metadata)> {
        self.fields.content_length(length);
        self.fields.shrink();
        let head = Response::new(self.status, Version::HTTP_11, self.fields, &Method::GET);
        Some((head.ok()?, self.metadata))
    }
}

fn is_allowed(response: &Response, directives: &Directives) -> bool {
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
    permitted && !about_the_request && !response.is_event_stream()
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
