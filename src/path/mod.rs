//! The paths of URLs: their one normal form, and the patterns that routes match them with. The
//! config and the router both use this module, so they cannot read a path differently.

mod automaton;
mod normal;
mod overlap;
mod pattern;
mod prefix;
mod readings;
mod segments;

pub use normal::{decode, encode, normalise, resolve, spelled};
pub use overlap::Paths;
pub use pattern::{PathPattern, Regex};
pub use prefix::{below_segments, strip_segments};
pub use readings::{climbs, readings, trimmed};
pub use segments::{has_dot_segments, path_segments};

/// A target's path, and its query with the `?` if it has one.
pub fn split_query(target: &[u8]) -> (&[u8], &[u8]) {
    target.split_at(memchr::memchr(b'?', target).unwrap_or(target.len()))
}

#[cfg(test)]
mod tests;
