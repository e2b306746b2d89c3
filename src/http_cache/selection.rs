//! What a request's method, conditions and range select from a stored response (RFC 9110,
//! sections 13 and 14).

use std::ops::Range;
use std::sync::Arc;

use http::{Method, StatusCode, Version};
use pingora::protocols::http::conditional_filter::weak_validate_etag;

use super::dates::date;
use crate::wire::{Field, FieldSink, Fields, Framing, Known, Malformed, Request, Response};

/// The head to answer with, and which bytes of the body follow it.
pub fn select_range(
    request: &Request,
    head: &Arc<Response>,
) -> Result<(Arc<Response>, Range<usize>), Malformed> {
    let selected = |mut selection: Response| {
        selection.selected_from = Some(Arc::clone(head));
        Arc::new(selection)
    };
    if is_not_modified(request, head) {
        return Ok((selected(not_modified(head)?), 0..0));
    }
    if request.method == Method::HEAD {
        let mut head = Response::clone(head);
        head.body = Framing::Length(0);
        return Ok((head.into(), 0..0));
    }
    let length = head.length.unwrap_or(0) as usize;
    Ok(match wanted_range(request, head, length) {
        Some(range) => (selected(partial(head, &range, length)?), range),
        // A body that is still arriving may have no known length.
        None if head.body == Framing::UntilClose => (Arc::clone(head), 0..usize::MAX),
        None => (Arc::clone(head), 0..length),
    })
}

/// Whether `If-Match` or `If-Unmodified-Since` rules this response out. Only an origin may say so.
pub fn fails_precondition(request: &Request, head: &Response) -> bool {
    let (asked, own) = (&request.fields, &head.fields);
    if asked.has(Known::IfMatch) {
        return !(asked.list(Known::IfMatch))
            .any(|tag| tag == b"*" || own.named("etag") == Some(tag));
    }
    let has_changed = || Some(date(own, "last-modified")? > date(asked, "if-unmodified-since")?);
    asked.has(Known::IfUnmodifiedSince) && has_changed() == Some(true)
}

fn is_not_modified(request: &Request, head: &Response) -> bool {
    let (asked, stored) = (&request.fields, &head.fields);
    if !head.status.is_success() {
        return false;
    }
    if asked.has(Known::IfNoneMatch) {
        let etag = stored.named("etag").filter(|etag| !etag.is_empty());
        let matches =
            |tags: &[u8]| tags == b"*" || etag.is_some_and(|etag| weak_validate_etag(tags, etag));
        return asked.all(Known::IfNoneMatch).any(matches);
    }
    let unchanged_since = || {
        let changed = date(stored, "last-modified").or_else(|| date(stored, "date"));
        Some(changed? <= date(asked, "if-modified-since")?)
    };
    asked.has(Known::IfModifiedSince) && unchanged_since() == Some(true)
}

fn not_modified(head: &Response) -> Result<Response, Malformed> {
    let describes_the_body = |field: &Field<'_>| {
        let name = field.name.to_ascii_lowercase();
        matches!(
            &*name,
            b"content-encoding" | b"content-language" | b"content-type"
        )
    };
    let fields = copy(head, |field| !describes_the_body(field));
    Response::new(
        StatusCode::NOT_MODIFIED,
        Version::HTTP_11,
        fields,
        &Method::GET,
    )
}

/// `None` for the whole body, which is also the answer to several ranges; empty if unsatisfiable.
fn wanted_range(request: &Request, head: &Response, length: usize) -> Option<Range<usize>> {
    let wanted = request.fields.get(Known::Range)?;
    if head.status != StatusCode::OK || length == 0 || !is_same_version(request, head) {
        return None;
    }
    range_within(wanted, length)
}

/// Where the range that a request asks for begins, as far as can be told without the length.
pub fn first_wanted(request: &Request) -> u64 {
    let range =
        (request.fields.get(Known::Range)).filter(|it| !it.windows(2).any(|it| it == b"=-"));
    let range = range.and_then(|range| range_within(range, usize::MAX / 2));
    range
        .filter(|it| !it.is_empty())
        .map_or(0, |it| it.start as u64)
}

fn range_within(wanted: &[u8], length: usize) -> Option<Range<usize>> {
    let (unit, range) = str::from_utf8(wanted).ok()?.split_once('=')?;
    let (first, last) = range
        .split_once('-')
        .filter(|_| unit.eq_ignore_ascii_case("bytes"))?;
    let position = |text: &str| {
        let valid = !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
        valid.then(|| text.parse().unwrap_or(usize::MAX))
    };
    Some(match (first.trim(), last.trim()) {
        ("", suffix) => length.saturating_sub(position(suffix)?)..length,
        (first, "") => position(first)?..length,
        (first, last) => {
            let (first, last) = (position(first)?, position(last)?);
            (first <= last).then(|| first..last.min(length - 1) + 1)?
        }
    })
}

/// `If-Range` takes only a strong validator.
fn is_same_version(request: &Request, head: &Response) -> bool {
    let stored = &head.fields;
    match request.fields.get(Known::IfRange) {
        None => true,
        Some(tag @ [b'"', ..]) => stored.named("etag") == Some(tag),
        Some(changed) => {
            stored.named("last-modified") == Some(changed)
                && date(stored, "last-modified") < date(stored, "date")
        }
    }
}

fn partial(head: &Response, range: &Range<usize>, length: usize) -> Result<Response, Malformed> {
    let (status, mut fields, part) = if range.is_empty() {
        // With the resource's own freshness, the refusal could be stored in its place.
        let fields = copy(head, |field| {
            matches!(field.known, Known::Date | Known::SetCookie)
        });
        (StatusCode::RANGE_NOT_SATISFIABLE, fields, "*".into())
    } else {
        let of_the_whole: [&[u8]; 3] = [b"content-digest", b"content-md5", b"content-range"];
        let holds = |name: &[u8]| {
            !of_the_whole
                .iter()
                .any(|whole| whole.eq_ignore_ascii_case(name))
        };
        let part = format!("{}-{}", range.start, range.end - 1);
        (
            StatusCode::PARTIAL_CONTENT,
            copy(head, |field| holds(field.name)),
            part,
        )
    };
    fields.field(
        b"Content-Range",
        format!("bytes {part}/{length}").as_bytes(),
    );
    fields.content_length(range.len() as u64);
    Response::new(status, Version::HTTP_11, fields, &Method::GET)
}

fn copy(head: &Response, keeps: impl Fn(&Field<'_>) -> bool) -> Fields {
    let mut fields = Fields::default();
    for field in head.fields.end_to_end().filter(keeps) {
        fields.copy(field);
    }
    fields
}
