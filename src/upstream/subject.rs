//! What is known of a request, for telling its own failures from a backend's.

use std::time::Duration;

#[derive(Clone, Copy, Debug, Default)]
pub struct Subject {
    /// A hash of its method, host and target. `None` if it has a body, which could be anything.
    pub resource: Option<u64>,
    pub tie: Tie,
    /// The time to its answer may be the client's doing.
    pub has_long_body: bool,
    /// A later answer would have been a timeout, had another attempt been possible.
    pub attempt_limit: Option<Duration>,
}

/// What sends all the requests of one client to one backend, with a hash that tells clients apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tie {
    /// Any backend might have got it.
    #[default]
    None,
    Hash(u64),
    Session(u64),
}
