//! State that replicas share: the [`Store`] trait, its in-process and Redis implementations, the
//! local tier over them, and [`Shared`], which puts them together as the settings ask.

mod change;
mod clock;
mod contract;
mod error;
mod memory;
mod outage;
mod races;
mod redis;
mod shared;
mod status;
mod table;
mod tiered;
mod value;

pub use self::redis::RedisStore;
pub(crate) use self::redis::{Dialer, Endpoint, HEARTBEAT, LEAST_PATIENCE, describe, disconnected};
pub use change::{Change, Digest, Watcher};
pub use contract::{Access, Entry, Renewal, Store, Swap};
pub use error::Error;
pub use memory::MemoryStore;
pub use shared::Shared;
pub use status::{Kind, Role, Status};
pub use tiered::Tiered;
pub use value::Value;
