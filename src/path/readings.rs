//! How backends may read a path otherwise than the router does.
//!
//! Many take `%2F` or `\` for a slash, Java's drop `;parameters` from each segment, and Express
//! ignores a trailing slash. A guard must hold under each of these readings.

use std::borrow::Cow;

/// A [normal](super::normalise) path, followed by each other reading of its segments.
pub fn readings(normal: &[u8]) -> Vec<Cow<'_, [u8]>> {
    let mut all = vec![Cow::Borrowed(normal)];
    // Slashes are decoded before parameters are dropped by some, and afterwards by others.
    for change in [with_slashes, without_parameters, with_slashes] {
        for index in 0..all.len() {
            let changed = change(&all[index]).map(|path| Cow::Owned(tidied(&path)));
            all.extend(changed.filter(|path| !all.contains(path)));
        }
    }
    all
}

/// Whether some reading of a [decoded](super::decode) path has a `..` segment.
pub fn climbs(decoded: &[u8]) -> bool {
    if !decoded.windows(2).any(|pair| pair == b"..") {
        return false;
    }
    let path = with_slashes(decoded).map_or(Cow::Borrowed(decoded), Cow::Owned);
    segments(&path).any(|segment| name_of(segment) == b"..")
}

fn with_slashes(path: &[u8]) -> Option<Vec<u8>> {
    memchr::memchr2(b'%', b'\\', path)?;
    let (mut rest, mut changed) = (path, Vec::new());
    while let [first, others @ ..] = rest {
        let (byte, after) = match rest {
            [b'%', b'2', b'F', after @ ..] | [b'\\', after @ ..] => (b'/', after),
            _ => (*first, others),
        };
        changed.push(byte);
        rest = after;
    }
    Some(changed)
}

fn without_parameters(path: &[u8]) -> Option<Vec<u8>> {
    memchr::memchr(b';', path)?;
    Some(segments(path).map(name_of).collect::<Vec<_>>().join(&b'/'))
}

/// Without a trailing slash, or what some frameworks take for white space, if it has any.
pub fn trimmed(path: &[u8]) -> Option<&[u8]> {
    let last = (path.iter()).rposition(|b| !matches!(b, b'/' | ..=b' ' | 0x85 | 0xA0))?;
    (last + 1 < path.len()).then(|| &path[..=last])
}

fn tidied(path: &[u8]) -> Vec<u8> {
    let mut tidy = Vec::with_capacity(path.len());
    for segment in segments(path).filter(|segment| !matches!(*segment, b"" | b".")) {
        tidy.push(b'/');
        tidy.extend_from_slice(segment);
    }
    if tidy.is_empty() || path.ends_with(b"/") {
        tidy.push(b'/');
    }
    tidy
}

fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&b| b == b'/')
}

fn name_of(segment: &[u8]) -> &[u8] {
    &segment[..memchr::memchr(b';', segment).unwrap_or(segment.len())]
}
