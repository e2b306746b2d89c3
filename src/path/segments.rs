//! A path, segment by segment.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// The segments of `path`, which has no query: percent-decoded, without empty and `.` segments,
/// and with `..` resolved. `%2F` stays inside its segment, and a bad escape stays as it is.
///
/// Takes linear time, and allocates only for a segment with an escape or a path with a `..`.
pub fn path_segments(path: &[u8]) -> impl Iterator<Item = Cow<'_, [u8]>> {
    resolved_steps(path).map(|segment| percent_decode(segment).into())
}

/// The same, still encoded.
pub(super) fn resolved_steps(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    let climbs = memchr::memchr2(b'.', b'%', path).is_some() && steps(path).any(is_parent);
    let (direct, resolved) = if climbs {
        (&[][..], resolve(path))
    } else {
        (path, Vec::new())
    };
    steps(direct).chain(resolved)
}

/// The segments that lead somewhere, still encoded.
fn steps(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/')
        .filter(|segment| !segment.is_empty() && !decodes_to(segment, b"."))
}

fn resolve(path: &[u8]) -> Vec<&[u8]> {
    let mut kept = Vec::new();
    for segment in steps(path) {
        if is_parent(segment) {
            kept.pop();
        } else {
            kept.push(segment);
        }
    }
    kept
}

pub fn has_dot_segments(path: &[u8]) -> bool {
    path.split(|&byte| byte == b'/').any(is_dots)
}

pub(super) fn is_dots(segment: &[u8]) -> bool {
    decodes_to(segment, b".") || is_parent(segment)
}

fn is_parent(segment: &[u8]) -> bool {
    decodes_to(segment, b"..")
}

fn decodes_to(segment: &[u8], plain: &[u8]) -> bool {
    percent_decode(segment).eq(plain.iter().copied())
}
