//! What is stored beside a response, and lasts as long as its body does.

use std::ops::Range;

use http::{Method, StatusCode, Version};

use super::dates::date;
use super::object::{Content, Object};
use crate::wire::{Coding, FieldSink, Fields, Response};

/// With more slices than this, a response leaves those beyond them to eviction when it goes.
const MAX_LISTED: u64 = 1 << 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The whole body, compressed.
    Coding(Coding),
    Slice(u64),
}

impl Part {
    /// Those that `object` may have.
    pub(super) fn all_of(object: &Object) -> impl Iterator<Item = Self> {
        let slices = match object.content {
            Content::Sliced(size) => object.head.length.unwrap_or(0).div_ceil(size),
            _ => 0,
        };
        let slices = (0..slices.min(MAX_LISTED)).map(Self::Slice);
        Coding::ALL.map(Self::Coding).into_iter().chain(slices)
    }
}

/// The bytes that a 206 holds, and the length of the whole.
pub fn content_range(part: &Response) -> Option<(Range<u64>, u64)> {
    let stated = str::from_utf8(part.fields.named("content-range")?).ok()?;
    let (range, total) = stated.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    let [first, last, total] = [first, last, total].map(|it| it.parse::<u64>().ok());
    let (first, last, total) = (first?, last?, total?);
    let is_valid = part.status == StatusCode::PARTIAL_CONTENT && first <= last && last < total;
    is_valid.then(|| (first..last + 1, total))
}

/// The head that the whole response would have, if `part` is all that it has of `asked`.
pub fn whole_of(part: &Response, asked: &Range<u64>) -> Option<Response> {
    let (range, total) = content_range(part)?;
    if range != (asked.start..asked.end.min(total)) {
        return None;
    }
    let mut fields = Fields::default();
    part.fields.end_to_end().for_each(|it| fields.copy(it));
    for name in ["content-range", "content-digest", "content-md5"] {
        fields.remove(name);
    }
    fields.set("Accept-Ranges", b"bytes");
    fields.content_length(total);
    Response::new(StatusCode::OK, Version::HTTP_11, fields, &Method::GET).ok()
}

/// What shows that two ranges are of the same bytes (RFC 9110, section 8.8.1).
pub fn strong_validator(head: &Response) -> Option<&[u8]> {
    let fields = &head.fields;
    match fields.named("etag") {
        Some(tag) => (!tag.is_empty() && !tag.starts_with(b"W/")).then_some(tag),
        // Within the second of its last change, it could change again unseen.
        None => (fields.named("last-modified")).filter(|_| {
            matches!(
                (date(fields, "last-modified"), date(fields, "date")),
                (Some(changed), Some(sent)) if changed < sent
            )
        }),
    }
}

/// Whether the ranges of these two responses may be put together.
pub fn is_same_body(one: &Response, other: &Response) -> bool {
    let agree = |name| one.fields.named(name) == other.fields.named(name);
    one.length == other.length
        && agree("content-encoding")
        && strong_validator(one).is_some_and(|it| strong_validator(other) == Some(it))
}
