//! Directives, dates and ranges agree with a plain reading, and no journal loses a purge.

#![allow(clippy::unwrap_used, reason = "a panic is a finding")]

use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use pingora_cache::cache_control::DirectiveKey;

use super::dates::date;
use super::directives::{Directives, RequestDirectives};
use super::journal::{Journal, MAX_ENTRIES};
use super::record::Record;
use super::{Excerpt, Purge, select_range};
use crate::fuzz::piece_size;
use crate::wire::fuzz::request_with;
use crate::wire::{Fields, Known, Request, Response};

const STORED: &[u8] = b"HTTP/1.1 200 OK\r\nETag: \"a\"\r\nContent-Length: 100\r\n\
    Last-Modified: Sun, 06 Nov 1994 08:49:37 GMT\r\n\r\n";
const LENGTH: u8 = 100;

/// The input is taken as lines of fields, as a stored journal or record, and as what to purge.
pub fn cache(input: &[u8]) {
    if let Some(request) = request_with(input) {
        directives(&request.fields);
        expiry(&request.fields);
        range(&request, piece_size(input));
    }
    journal(input);
    if let Some(record) = Record::decode(input) {
        let mut again = Vec::new();
        record.encode(&mut again);
        assert_eq!(Record::decode(&again).unwrap().url, record.url);
    }
}

fn directives(fields: &Fields) {
    let (directives, request_directives) = (Directives::of(fields), RequestDirectives::of(fields));
    let max_age = directives.seconds(DirectiveKey::MaxAge);
    let text = fields.all(Known::CacheControl).collect::<Vec<_>>();
    let text = String::from_utf8_lossy(&text.join(&b',')).to_ascii_lowercase();
    assert!(directives.private || !text.contains("private"));
    // Without quotes, every comma ends a member.
    if directives.targeted || text.contains('"') {
        return;
    }
    assert_eq!(request_directives.max_age, max_age);
    for member in text.split(',').map(str::trim_ascii) {
        let is_only = |name| text.matches(name).count() == 1;
        match member.split_once('=') {
            None if member == "no-cache" => assert!(directives.no_cache),
            None if member == "no-store" => {
                assert!(directives.has(DirectiveKey::NoStore) && request_directives.no_store);
            }
            Some(("max-age", digits)) if is_only("max-age") => {
                if let Some(seconds) = number(digits) {
                    let bounded = |seconds: u64| seconds.min(i32::MAX as u64);
                    assert_eq!(bounded(max_age.unwrap().as_secs()), bounded(seconds));
                }
            }
            _ => {}
        }
    }
}

fn number(digits: &str) -> Option<u64> {
    let add = |sum: u64, digit: char| {
        let digit = digit.to_digit(10)?;
        Some(sum.saturating_mul(10).saturating_add(digit.into()))
    };
    let number = digits.chars().try_fold(0, add);
    number.filter(|_| !digits.is_empty())
}

fn expiry(fields: &Fields) {
    if let (Some(time), Some(text)) = (date(fields, "expires"), fields.named("expires")) {
        let usual = httpdate::fmt_http_date(time);
        if (text.len(), text[3]) == (usual.len(), b',') {
            assert!(text.eq_ignore_ascii_case(usual.as_bytes()));
        }
    }
}

fn range(request: &Request, piece_size: usize) {
    let whole: Vec<u8> = (0..LENGTH).collect();
    let body = whole.chunks(piece_size).map(Bytes::copy_from_slice);
    let stored = Arc::new(Response::parse(STORED, &Method::GET).unwrap().unwrap().0);
    let (head, range) = select_range(request, &stored).unwrap();
    let sent: Vec<u8> = Excerpt::new(&body.collect(), range).flatten().collect();

    let status = head.status.as_u16();
    let stated = head.fields.named("content-range");
    match (status, &*sent) {
        (200, _) => assert_eq!((stated, &sent), (None, &whole)),
        (206, &[first, ..]) => {
            let last = sent[sent.len() - 1];
            assert_eq!(sent, Vec::from_iter(first..=last));
            let range = format!("bytes {first}-{last}/{LENGTH}");
            assert_eq!(stated, Some(range.as_bytes()));
        }
        (304, []) => return,
        other => assert_eq!(other, (416, &[][..])),
    }
    assert_eq!(head.length, Some(sent.len() as u64));
    let asked = request.fields.get(Known::Range);
    if let Some(wanted) = asked.and_then(positions_in)
        && !request.fields.has(Known::IfRange)
    {
        assert_eq!(sent, wanted);
    }
}

/// `None` unless it is one well-formed range.
fn positions_in(range: &[u8]) -> Option<Vec<u8>> {
    let range = str::from_utf8(range).ok()?.strip_prefix("bytes=")?;
    let wanted = match range.split_once('-')? {
        ("", count) => u64::from(LENGTH).saturating_sub(number(count)?)..=u64::MAX,
        (first, "") => number(first)?..=u64::MAX,
        (first, last) => number(first)?..=number(last)?,
    };
    let positions = (0..LENGTH).filter(|&at| wanted.contains(&u64::from(at)));
    (!wanted.is_empty()).then(|| positions.collect())
}

fn journal(input: &[u8]) {
    let kinds = ["url", "prefix", "tag"].into_iter();
    let value = &input[..input.len().min(1024)];
    let parsed = kinds.filter_map(|kind| Purge::parse(kind.as_bytes(), value).ok());
    let added: Vec<_> = parsed.chain([Purge::Tag(value.into())]).collect();

    let before = Journal::new(input);
    let text = before.with(&added);
    let after = Journal::new(&text);
    assert!(text.split_inclusive(|&b| b == b'\n').count() <= MAX_ENTRIES);
    let heard = after.since(before.last_id());
    assert!(heard.ends_with(&added) || heard == [Purge::Everything]);
    assert_eq!(after.since(after.last_id()), []);

    let later = after.with(&added);
    assert_eq!(Journal::new(&later).since(after.last_id()), added);
}
