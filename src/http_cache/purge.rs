//! Which responses are to go.

use url::{Position, Url};
use xxhash_rust::xxh3::xxh3_64;

use super::key::write_url;
use super::rules::Spellings;
use crate::wire::{Fields, Request, Response};

const MAX_LENGTH: usize = 8192;

/// A URL or prefix is spelled as in a [`Key`](super::Key); with no host, it is for every host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Purge {
    Url(Vec<u8>),
    Prefix(Vec<u8>),
    Tag(Vec<u8>),
    Everything,
    /// The responses become stale, and stay.
    Soft(Box<Purge>),
}

impl Purge {
    /// From an operator's words.
    pub fn parse(kind: &[u8], value: &[u8]) -> Result<Self, &'static str> {
        let purge = match kind {
            b"url" => Self::Url(url(value)?),
            b"prefix" => Self::Prefix(url(value)?),
            b"tag" if value.iter().any(separates_tags) => {
                return Err("a tag has no space or comma");
            }
            b"tag" => Self::Tag(value.into()),
            _ => {
                return Err(
                    "the parameters are `url`, `prefix`, `tag` and `soft`; write `&` in a URL as %26",
                );
            }
        };
        match value.len() {
            0 => Err("the value is empty"),
            1..=MAX_LENGTH => Ok(purge),
            _ => Err("the value is over 8 KiB"),
        }
    }

    /// The request's URL, and those on its host that the response points to.
    pub(super) fn after(
        request: &Request,
        response: &Response,
        spellings: &Spellings,
    ) -> Vec<Self> {
        let of = |target: Vec<u8>| {
            let mut url = Vec::new();
            write_url(&mut url, request.authority(), &target);
            Self::Url(url)
        };
        let resolve = |name| {
            let reference = str::from_utf8(response.fields.named(name)?).ok()?;
            let base = [b"http://", request.authority(), request.target()].concat();
            let base = Url::parse(str::from_utf8(&base).ok()?).ok()?;
            let url = base
                .join(reference)
                .ok()
                .filter(|url| url.host() == base.host())?;
            Some(Vec::from(&url[Position::BeforePath..Position::AfterQuery]))
        };
        if request.authority().is_empty() {
            return Vec::new();
        }
        let named = ["location", "content-location"]
            .into_iter()
            .filter_map(resolve);
        let targets = named.chain([request.target().into()]);
        targets.flat_map(|it| spellings.of(&it)).map(of).collect()
    }

    pub fn soft(self) -> Self {
        Self::Soft(Box::new(self))
    }

    pub(super) fn is_soft(&self) -> bool {
        matches!(self, Self::Soft(_))
    }

    /// What it is for, whether it is soft or not.
    pub(super) fn subject(&self) -> &Self {
        match self {
            Self::Soft(purge) => purge,
            purge => purge,
        }
    }

    pub(super) fn single_url(&self) -> Option<&[u8]> {
        match self.subject() {
            Self::Url(url) if !url.starts_with(b"/") => Some(url),
            _ => None,
        }
    }

    pub(super) fn tag(&self) -> Option<u64> {
        match self.subject() {
            Self::Tag(tag) => Some(xxh3_64(tag)),
            _ => None,
        }
    }

    /// Whether all the responses for `url` are to go.
    pub(super) fn covers(&self, url: &[u8]) -> bool {
        let compared = |pattern: &[u8]| match pattern {
            [b'/', ..] => without_host(url),
            _ => url,
        };
        match self {
            Self::Url(exact) => compared(exact) == exact,
            Self::Prefix(prefix) => compared(prefix).starts_with(prefix),
            Self::Tag(_) => false,
            Self::Everything => true,
            Self::Soft(purge) => purge.covers(url),
        }
    }
}

pub fn without_host(url: &[u8]) -> &[u8] {
    &url[memchr::memchr(b'/', url).unwrap_or(0)..]
}

fn url(text: &[u8]) -> Result<Vec<u8>, &'static str> {
    let text = text.split(|&b| b == b'#').next().unwrap_or_default();
    let after = |scheme: &str| {
        let (start, rest) = text.split_at_checked(scheme.len())?;
        start
            .eq_ignore_ascii_case(scheme.as_bytes())
            .then_some(rest)
    };
    let rest = after("http://")
        .or_else(|| after("https://"))
        .unwrap_or(text);
    let host_length = memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len());
    let (host, target) = rest.split_at(host_length);
    let in_host = |b: &u8| b.is_ascii_alphanumeric() || b".-_:[]~".contains(b);
    if !host.iter().all(in_host)
        || host.ends_with(b":")
        || (host.is_empty() && !text.starts_with(b"/"))
    {
        return Err("expected http://host/path, host/path, or /path for every host");
    }
    let mut url = Vec::new();
    let slash: &[u8] = if target.starts_with(b"/") { b"" } else { b"/" };
    write_url(&mut url, host, &[slash, target].concat());
    Ok(url)
}

fn separates_tags(byte: &u8) -> bool {
    *byte == b',' || byte.is_ascii_whitespace()
}

/// The digests of a response's tags.
pub fn tags(response: &Fields) -> impl Iterator<Item = u64> {
    let values = response
        .all_named("surrogate-key")
        .chain(response.all_named("cache-tag"));
    let tags = values.flat_map(|value| value.split(separates_tags));
    tags.filter(|tag| !tag.is_empty()).map(xxh3_64)
}
