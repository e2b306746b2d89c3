//! The normal form of a path, which is what routes are compared with.
//!
//! It has no empty, `.` or `..` segments, and keeps a trailing slash. It is percent-decoded, except
//! that a slash inside a segment is written `%2F`, and a percent sign `%25`.

use std::borrow::Cow;
use std::ops::Range;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

use super::segments::{is_dots, resolved_steps};

pub fn normalise(path: &[u8]) -> Cow<'_, [u8]> {
    match resolve(path) {
        resolved if resolved.contains(&b'%') => decode(&resolved).into(),
        resolved => resolved,
    }
}

/// The path without empty and dot segments, in the spelling that it has.
pub fn resolve(path: &[u8]) -> Cow<'_, [u8]> {
    let may_change = |pair: &[u8]| matches!(pair, [b'/', b'/' | b'.' | b'%']);
    if path.starts_with(b"/") && !path.windows(2).any(may_change) {
        return path.into();
    }
    let mut resolved = Vec::with_capacity(path.len() + 1);
    for segment in resolved_steps(path) {
        resolved.push(b'/');
        resolved.extend_from_slice(segment);
    }
    let last = path.rsplit(|&b| b == b'/').next().unwrap_or_default();
    if resolved.is_empty() || last.is_empty() || is_dots(last) {
        resolved.push(b'/');
    }
    resolved.into()
}

/// Decodes as the normal form does, and leaves the segments as they are.
pub fn decode(path: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(path.len());
    for character in characters(path) {
        match character {
            Character::Escaped(b'/') => decoded.extend(b"%2F"),
            Character::Escaped(b'%') | Character::Plain(b'%') => decoded.extend(b"%25"),
            Character::Escaped(byte) | Character::Plain(byte) => decoded.push(byte),
        }
    }
    decoded
}

/// A normal path, as it can be written in a URL.
pub fn encode(normal: &[u8]) -> String {
    const NOT_IN_PATH: &AsciiSet = &CONTROLS.add(b' ').add(b'?').add(b'#').add(b'\\');
    percent_encode(normal, NOT_IN_PATH).to_string()
}

/// The part of a [resolved](resolve) path that became this range of its normal form.
pub fn spelled(resolved: &[u8], range: Range<usize>) -> &[u8] {
    let offset = |wanted: usize| {
        let (mut in_spelled, mut in_normal) = (0, 0);
        for character in characters(resolved) {
            if in_normal >= wanted {
                break;
            }
            let (spelled, normal) = match character {
                Character::Escaped(b'/' | b'%') => (3, 3),
                Character::Escaped(_) => (3, 1),
                Character::Plain(b'%') => (1, 3),
                Character::Plain(_) => (1, 1),
            };
            (in_spelled, in_normal) = (in_spelled + spelled, in_normal + normal);
        }
        in_spelled
    };
    (resolved.get(offset(range.start)..offset(range.end))).unwrap_or_default()
}

enum Character {
    Plain(u8),
    Escaped(u8),
}

/// A `%` that begins no escape is a plain character.
fn characters(mut path: &[u8]) -> impl Iterator<Item = Character> {
    std::iter::from_fn(move || {
        if let Some((escape @ [b'%', high, low], rest)) = path.split_first_chunk()
            && high.is_ascii_hexdigit()
            && low.is_ascii_hexdigit()
        {
            path = rest;
            return percent_decode(escape).next().map(Character::Escaped);
        }
        path.split_off_first().copied().map(Character::Plain)
    })
}
