//! What comes of asking for a key.

use bytes::Bytes;
use tokio::time::Instant;

/// What Redis holds under a key. Each of these is worth keeping.
#[derive(Clone, Debug, PartialEq)]
pub enum Found {
    Value(Bytes),
    Nothing,
    NotAString,
    TooLarge,
}

/// Why it is not known what Redis holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// The key is outside the prefix, or is one of Cirque's own.
    Forbidden,
    Busy,
    Down,
    /// Redis answered with an error.
    Rejected,
}

pub type LookupResult = Result<Found, Refusal>;

#[derive(Clone, Debug)]
pub struct Reading {
    pub found: Found,
    pub expires: Instant,
}
