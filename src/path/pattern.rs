//! What a route says of the paths that it serves.

use std::fmt;
use std::ops::{Deref, Range};
use std::sync::Arc;

use regex::bytes::{RegexBuilder, RegexSet, RegexSetBuilder};

use super::encode;

/// Each is compared with the [normal form](super::normalise), and is in that form itself.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum PathPattern {
    /// Whole segments at the start. It has no trailing slash, and so `/` is empty.
    Segments(Box<[u8]>),
    /// Bytes at the start.
    Prefix(Box<[u8]>),
    Exact(Box<[u8]>),
    Regex(Regex),
}

impl Default for PathPattern {
    fn default() -> Self {
        Self::Segments(Box::default())
    }
}

impl PathPattern {
    /// What every path that it matches is known to start with.
    pub fn literal(&self) -> &[u8] {
        match self {
            Self::Segments(literal) | Self::Prefix(literal) | Self::Exact(literal) => literal,
            Self::Regex(_) => b"",
        }
    }

    pub fn regex(&self) -> Option<&Regex> {
        match self {
            Self::Regex(regex) => Some(regex),
            _ => None,
        }
    }

    pub fn is_root(&self) -> bool {
        matches!(self, Self::Segments(literal) if literal.is_empty())
    }

    pub fn segment_count(&self) -> usize {
        memchr::memchr_iter(b'/', self.literal()).count()
    }

    pub fn matches(&self, normal: &[u8]) -> bool {
        match self {
            Self::Segments(literal) => {
                matches!(normal.strip_prefix(&**literal), Some([] | [b'/', ..]))
            }
            Self::Prefix(literal) => normal.starts_with(literal),
            Self::Exact(literal) => normal == &**literal,
            Self::Regex(regex) => regex.is_match(normal),
        }
    }

    /// Where the part of the path that follows the match lies.
    pub fn rest(&self, normal: &[u8]) -> Option<Range<usize>> {
        let start = match self {
            Self::Regex(regex) => regex.find(normal)?.end(),
            _ => self.matches(normal).then(|| self.literal().len())?,
        };
        Some(start..normal.len())
    }

    /// The config key that stands for it.
    pub fn key(&self) -> &'static str {
        match self {
            Self::Segments(_) => "path",
            Self::Prefix(_) => "path_prefix",
            Self::Exact(_) => "path_exact",
            Self::Regex(_) => "path_regex",
        }
    }
}

impl fmt::Display for PathPattern {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Regex(regex) => out.write_str(regex.as_str()),
            _ if self.is_root() => out.write_str("/"),
            _ => out.write_str(&encode(self.literal())),
        }
    }
}

/// A regular expression over bytes, in which `.` matches any byte. Otherwise `%0A` or `%FF` in a
/// path would get it past `^/admin/.*$`.
#[derive(Clone)]
pub struct Regex(Arc<regex::bytes::Regex>);

impl Regex {
    const MAX_COMPILED: usize = 1 << 20;

    pub fn new(pattern: &str) -> Result<Self, regex::Error> {
        let mut builder = RegexBuilder::new(pattern);
        builder.unicode(false).dot_matches_new_line(true);
        let regex = builder.size_limit(Self::MAX_COMPILED).build()?;
        Ok(Self(Arc::new(regex)))
    }

    /// Tells in one pass which of them match.
    pub fn set<'a>(all: impl Iterator<Item = &'a Self>) -> Result<RegexSet, regex::Error> {
        let mut builder = RegexSetBuilder::new(all.map(|regex| regex.as_str()));
        builder.unicode(false).dot_matches_new_line(true).build()
    }

    /// The number of the group that has this number or this name.
    pub fn group(&self, name: &str) -> Option<usize> {
        match name.parse() {
            Ok(number) => (number < self.captures_len()).then_some(number),
            Err(_) => self.capture_names().position(|it| it == Some(name)),
        }
    }
}

impl Deref for Regex {
    type Target = regex::bytes::Regex;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl fmt::Debug for Regex {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(out)
    }
}

impl PartialEq for Regex {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for Regex {}

impl std::hash::Hash for Regex {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.as_str().hash(state);
    }
}
