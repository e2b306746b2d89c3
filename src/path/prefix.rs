//! Takes a route's path off the front of a request's.

use std::borrow::Cow;

use super::segments::{has_dot_segments, is_dots};

/// `path` without its first `count` segments, counted as the router counts them. The rest keeps
/// its spelling, but dot segments are resolved, so that it cannot climb out of the route.
pub fn strip_segments(path: &[u8], count: usize) -> Vec<u8> {
    let mut kept: Vec<&[u8]> = Vec::new();
    let mut ends_in_dots = false;
    for segment in path.split(|&b| b == b'/') {
        let dots = is_dots(segment);
        if !dots {
            kept.push(segment);
        } else if percent_encoding::percent_decode(segment).count() == 2 {
            while kept.pop().is_some_and(<[u8]>::is_empty) {}
        }
        ends_in_dots = dots;
    }
    kept.extend(ends_in_dots.then_some(&b""[..]));

    let mut rest = kept.into_iter();
    rest.by_ref()
        .filter(|segment| !segment.is_empty())
        .take(count)
        .for_each(drop);
    // A second slash in front would make the next segment look like a host, and so would a `\`.
    let rest: Vec<_> = rest.skip_while(|segment| segment.is_empty()).collect();
    let rest = rest.join(&b'/');
    match rest.strip_prefix(b"\\") {
        Some(after) => [b"/%5C", after].concat(),
        None => [b"/", &*rest].concat(),
    }
}

/// What follows the first `count` segments and one slash, letter for letter unless there are dot
/// segments to resolve.
pub fn below_segments(path: &[u8], count: usize) -> Cow<'_, [u8]> {
    if has_dot_segments(path) {
        return strip_segments(path, count).split_off(1).into();
    }
    let (mut start, mut left) = (1, count);
    for segment in path.split(|&b| b == b'/').skip(1) {
        if left == 0 {
            break;
        }
        start += segment.len() + 1;
        left -= usize::from(!segment.is_empty());
    }
    path.get(start..).unwrap_or_default().into()
}

#[cfg(test)]
mod tests {
    #[test]
    fn what_is_below_keeps_its_slashes() {
        for (path, count, below) in [
            ("/", 0, ""),
            ("//a", 0, "/a"),
            ("/api/v1", 2, ""),
            ("/api/v1/", 2, ""),
            ("//api//v1//a//b%2F/", 2, "/a//b%2F/"),
            ("/x/../api/v1/a/./b", 2, "a/b"),
        ] {
            let found = super::below_segments(path.as_bytes(), count);
            assert_eq!(found, below.as_bytes(), "{path}");
        }
    }

    #[test]
    fn the_rest_keeps_its_spelling_and_stays_inside_the_route() {
        for (path, rest) in [
            ("/api/v1", "/"),
            ("/api/v1/", "/"),
            ("/api/v1/a%20b/c%2Fd/", "/a%20b/c%2Fd/"),
            ("/api/v1/a//b", "/a//b"),
            ("/api/v1/\\x/a\\b", "/%5Cx/a\\b"),
            ("//%61pi/./v1//evil.example", "/evil.example"),
            ("/api/v1/%2e%2e/../api/v1/x", "/x"),
            ("/x/../api/v1/a/b/..", "/a/"),
        ] {
            assert_eq!(
                super::strip_segments(path.as_bytes(), 2),
                rest.as_bytes(),
                "{path}"
            );
        }
    }
}
