//! The ways in which a backend can fail an attempt.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Connect,
    /// It closed the connection too soon, or did not speak valid HTTP.
    BrokenResponse,
    Timeout,
    /// It outlasted `timeouts.try`, and might have answered yet.
    AttemptTimeout,
    /// One that the pool's `eject` lists.
    Status(u16),
    /// It answered, but took far longer than is usual in its pool.
    Slow,
}

impl Fault {
    /// For metrics, in the order of [`Self::index`].
    pub const LABELS: [&str; 5] = ["connect", "broken_response", "timeout", "status", "slow"];

    pub(super) fn index(self) -> usize {
        match self {
            Self::Connect => 0,
            Self::BrokenResponse => 1,
            Self::Timeout | Self::AttemptTimeout => 2,
            Self::Status(_) => 3,
            Self::Slow => 4,
        }
    }

    pub fn label(self) -> &'static str {
        Self::LABELS[self.index()]
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Connect => f.write_str("a failed connect"),
            Self::BrokenResponse => f.write_str("a broken response"),
            Self::Timeout => f.write_str("a timeout"),
            Self::AttemptTimeout => f.write_str("a timeout of `timeouts.try`"),
            Self::Status(status) => write!(f, "a {status}"),
            Self::Slow => f.write_str("a slow answer"),
        }
    }
}
