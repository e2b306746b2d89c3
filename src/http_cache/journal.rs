//! The latest purges, as the store holds them: a line for each, `ID KIND VALUE`, the oldest first.

use std::fmt::Write;

use bytes::Bytes;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

use super::purge::Purge;
use crate::store::random;

pub const KEY: &str = "purges:v1";

pub const MAX_ENTRIES: usize = 256;
const MAX_BYTES: usize = 32 * 1024;
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

pub struct Journal<'a>(&'a str);

impl<'a> Journal<'a> {
    /// Whatever is not text reads as an empty journal.
    pub fn new(stored: &'a [u8]) -> Self {
        Self(str::from_utf8(stored).unwrap_or_default())
    }

    pub fn last_id(&self) -> Option<&'a str> {
        self.0.lines().next_back().map(id)
    }

    pub fn entries(&self) -> impl Iterator<Item = (&'a str, Purge)> + use<'a> {
        self.0.lines().map(|line| (id(line), purge(line)))
    }

    /// What a reader who has seen up to `seen` must purge.
    pub fn since(&self, seen: Option<&str>) -> Vec<Purge> {
        let mut lines = self.0.lines();
        if lines.any(|line| Some(id(line)) == seen) {
            lines.map(purge).collect()
        } else {
            vec![Purge::Everything]
        }
    }

    /// Whether the store has gone back to a time before `earlier` was read. Trimming takes the
    /// oldest entries, so it cannot leave one of them and not the last.
    pub fn has_lost_the_end_of(&self, earlier: &Journal<'_>) -> bool {
        let holds = |wanted| self.0.lines().any(|line| id(line) == wanted);
        let mut ids = earlier.0.lines().rev().map(id);
        ids.next().is_some_and(|last| !holds(last)) && ids.any(holds)
    }

    /// The journal with `purges` added, and as many of the oldest entries gone as its bounds need.
    pub fn with(&self, purges: &[Purge]) -> Bytes {
        let mut text: String = self.0.lines().flat_map(|line| [line, "\n"]).collect();
        for purge in purges {
            // Writing to a string cannot fail.
            let _ = writeln!(text, "{:016x} {}", random(), words(purge));
        }
        let latest = text.split_inclusive('\n').rev().take(MAX_ENTRIES);
        let sums = latest.scan(0, |sum, line| {
            *sum += line.len();
            Some(*sum)
        });
        let kept = sums.take_while(|sum| *sum <= MAX_BYTES).last().unwrap_or(0);
        text.split_off(text.len() - kept).into()
    }
}

fn id(line: &str) -> &str {
    line.split(' ').next().unwrap_or_default()
}

/// `KIND VALUE`.
pub fn words(purge: &Purge) -> String {
    let (kind, value): (_, &[u8]) = match purge {
        Purge::Url(url) => ("url", url),
        Purge::Prefix(prefix) => ("prefix", prefix),
        Purge::Tag(tag) => ("tag", tag),
        Purge::Everything => ("all", b""),
        Purge::Soft(purge) => return format!("soft-{}", words(purge)),
    };
    format!("{kind} {}", percent_encode(value, ESCAPED))
}

/// A kind that a later version has added purges everything.
pub fn from_words(text: &str) -> Purge {
    let mut words = text.split(' ');
    let (kind, value) = (words.next().unwrap_or_default(), words.next());
    let soft = kind.strip_prefix("soft-");
    let purge = match (soft.unwrap_or(kind), value.map(percent_decode_str)) {
        ("url", Some(url)) => Purge::Url(url.collect()),
        ("prefix", Some(prefix)) => Purge::Prefix(prefix.collect()),
        ("tag", Some(tag)) => Purge::Tag(tag.collect()),
        _ => return Purge::Everything,
    };
    if soft.is_some() { purge.soft() } else { purge }
}

fn purge(line: &str) -> Purge {
    from_words(line.split_once(' ').unwrap_or_default().1)
}
