//! What a response is stored under.

use std::fmt;

use percent_encoding::percent_decode;

use super::part::Part;
use super::vary::Variance;
use crate::digest::{Digest, digest};
use crate::wire::Scratch;

/// Room for a scope, in most cases.
const USUAL_SCOPE: usize = 64;

/// A URL in the one spelling by which it is purged, and a scope that a response must match to the
/// letter: an origin may answer two spellings differently, and one must not poison the other.
#[derive(Clone, Debug)]
pub struct Key {
    text: Scratch,
    url_length: usize,
    /// The URL, and for a part, which one it is.
    slot_length: usize,
}

impl Key {
    pub fn new(authority: &[u8], target: &[u8]) -> Self {
        let mut text = Scratch::with_room(2 * authority.len() + target.len() + USUAL_SCOPE);
        write_url(&mut text, authority, target);
        let url_length = text.len();
        let mut key = Self {
            text,
            url_length,
            slot_length: url_length,
        };
        if !key.url().starts_with(authority) {
            key.add(b"host", authority);
        }
        if target.contains(&b'%') {
            key.add(b"spelling", target);
        }
        key
    }

    /// Narrows the scope by something else that the backend is told. The name holds no space, and
    /// neither it nor the value a line break.
    pub fn add(&mut self, name: &[u8], value: &[u8]) {
        for part in [name, b" ", value, b"\n"] {
            self.text.extend_from_slice(part);
        }
    }

    /// For a header or a cookie, of which `kind` says where it comes from.
    pub fn add_named(&mut self, kind: &str, name: &[u8], value: &[u8]) {
        self.text.extend_from_slice(kind.as_bytes());
        self.text.push(b':');
        self.text.extend(name.iter().map(u8::to_ascii_lowercase));
        self.add(b"", value);
    }

    /// Whether it holds a credential, or an auth server's word on who the client is.
    pub(super) fn names_user(&self) -> bool {
        let is_credential =
            |name: &[u8]| matches!(name, b"header:authorization" | b"header:cookie");
        (self.parts())
            .any(|(name, _): (&[u8], _)| name.starts_with(b"auth:") || is_credential(name))
    }

    /// The names and values of the scope.
    pub fn parts(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.scope().split(|&b| b == b'\n').filter_map(|line| {
            let (name, value) = line.split_at(memchr::memchr(b' ', line)?);
            Some((name, &value[1..]))
        })
    }

    pub fn url(&self) -> &[u8] {
        &self.text[..self.url_length]
    }

    /// What its variants have in common.
    pub(super) fn slot(&self) -> &[u8] {
        &self.text[..self.slot_length]
    }

    pub(super) fn is_part(&self) -> bool {
        self.slot_length > self.url_length
    }

    /// For a part of the body that has this version. When that body goes, nothing leads to its parts.
    pub(super) fn of_part(url: &[u8], version: u64, part: Part) -> Self {
        let mut text = Scratch::with_room(url.len() + USUAL_SCOPE);
        text.extend_from_slice(url);
        text.extend_from_slice(&version.to_be_bytes());
        match part {
            Part::Coding(coding) => text.extend_from_slice(coding.name().as_bytes()),
            Part::Slice(index) => text.extend_from_slice(&index.to_be_bytes()),
        }
        Self {
            url_length: url.len(),
            slot_length: text.len(),
            text,
        }
    }

    /// Names a variant outside this process, where the scope's cookies and tokens must not be read.
    pub(super) fn identity(&self, variance: Variance) -> Digest {
        let variance = variance.as_ref().map_or(&[][..], |it| it);
        digest([self.slot(), self.scope(), variance])
    }

    pub fn scope(&self) -> &[u8] {
        &self.text[self.slot_length..]
    }
}

/// For the log, without the query, which may hold a secret.
impl fmt::Display for Key {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.url().split(|b| b"?;".contains(b)).next();
        path.unwrap_or_default().escape_ascii().fmt(out)
    }
}

/// The host in lower case and without a default port, then the target without percent-encoding.
pub fn write_url(out: &mut Vec<u8>, authority: &[u8], target: &[u8]) {
    let host = authority
        .strip_suffix(b":80")
        .or(authority.strip_suffix(b":443"))
        // With no host left, the URL would stand for every host's in a purge.
        .filter(|host| !host.is_empty());
    out.extend(host.unwrap_or(authority).iter().map(u8::to_ascii_lowercase));
    if target.contains(&b'%') {
        out.extend(percent_decode(target));
    } else {
        out.extend_from_slice(target);
    }
}
