//! How `cirque reload` reaches a process on this machine, whatever its configuration says.
//!
//! Each process listens on an abstract Unix socket, which needs no directory and leaves nothing
//! behind. Anyone can connect to one, or bind any name that is free, so both ends check the other's
//! credentials. A later release must speak this too; docs/handover.md has the format.

mod client;
mod listener;
mod name;

use serde::{Deserialize, Serialize};

pub use self::client::{Processes, request_reload};
pub use self::listener::ReloadSocket;

const REQUEST: &[u8; 7] = b"reload\n";

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Answer {
    Reloaded,
    Refused {
        cause: String,
    },
    /// This process has taken over in an upgrade, and is the one to ask.
    Moved {
        pid: u32,
    },
}
