//! The store's state, as one node sees it.

use crate::store::{self, Status};

/// The store's state, as this node sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Health {
    /// Whether the store takes both reads and writes.
    pub up: bool,
    /// This node's part in it.
    pub role: Role,
    /// Among peers, the one that this node takes for the leader, as `host:port`.
    pub leader: Option<String>,
}

/// A node's part in its store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// The store is in the process or in Redis, so there is no election.
    Standalone,
    /// The peer that orders all writes.
    Leader,
    /// A peer that follows the leader.
    Follower,
    /// A peer that is starting, seeking a leader, or stopped.
    Detached,
}

impl Health {
    pub(super) fn of(status: Status) -> Self {
        Self {
            up: status.up,
            role: match status.role {
                store::Role::Standalone => Role::Standalone,
                store::Role::Leader => Role::Leader,
                store::Role::Follower => Role::Follower,
                _ => Role::Detached,
            },
            leader: status.leader,
        }
    }
}
