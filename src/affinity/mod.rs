//! Keeps a session on its backend.

mod cookie;
mod cookie_date;
mod endpoint;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod hint;
mod inspection;
mod issued;
mod membership;
mod mirror;
mod pins;
mod rule;
mod session;
mod tokens;

pub use hint::{HintCounts, Unwrapper, WrappedIds};
pub use inspection::RequestSession;
pub use membership::Membership;
pub use mirror::{Change, Mirror, Mirrored};
pub use pins::Pins;
pub use rule::Rule;
pub use session::{PendingWrite, Session};

use crate::upstream::Unavailable;

/// The longest id that a client may send.
const MAX_ID: usize = 4096;

/// Clients differ in whether they send an id's quotes back.
fn unquoted(id: &[u8]) -> &[u8] {
    let inside = id.strip_prefix(b"\"").and_then(|id| id.strip_suffix(b"\""));
    inside.unwrap_or(id)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    IdTooLong,
    /// An MCP session that cannot go on; its client is to start another.
    Unknown,
    /// A strict session whose backend cannot serve it.
    BackendGone,
    /// A strict session whose backend this replica may have yet to hear of.
    BackendUnknown,
    StoreDown,
    Unavailable(Unavailable),
}

impl From<Unavailable> for Refusal {
    fn from(unavailable: Unavailable) -> Self {
        Self::Unavailable(unavailable)
    }
}
