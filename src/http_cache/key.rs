//! What a response is stored under.

use std::fmt;

use percent_encoding::percent_decode;

use crate::wire::{Request, Scratch};

/// Room for a scope, in most cases.
const USUAL_SCOPE: usize = 64;

/// A URL in the one spelling by which it is purged, and a scope that a response must match to the
/// letter: an origin may answer two spellings differently, and one must not poison the other.
#[derive(Clone, Debug)]
pub struct Key {
    text: Scratch,
    url_length: usize,
}

impl Key {
    pub fn new(request: &Request) -> Self {
        let (authority, target) = (request.authority(), request.target());
        let mut text = Scratch::with_room(2 * authority.len() + target.len() + USUAL_SCOPE);
        write_url(&mut text, authority, target);
        let url_length = text.len();
        let mut key = Self { text, url_length };
        key.add(authority);
        key.add(if target.contains(&b'%') { target } else { b"" });
        key
    }

    /// Narrows the scope by something else that the backend is told. It holds no line break.
    pub fn add(&mut self, part: &[u8]) {
        self.text.extend_from_slice(part);
        self.text.push(b'\n');
    }

    pub fn url(&self) -> &[u8] {
        &self.text[..self.url_length]
    }

    pub fn scope(&self) -> &[u8] {
        &self.text[self.url_length..]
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
