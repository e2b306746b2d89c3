//! State that replicas share: the [`Store`] trait, its implementations in the process, in Redis
//! and among peers, the local tier over them, and [`Shared`], which puts them together as the
//! settings ask.

mod census;
mod change;
mod clock;
mod contract;
mod error;
mod followed;
mod inheritance;
mod memory;
mod outage;
#[cfg(feature = "peers")]
mod peers;
mod races;
mod redis;
mod shards;
mod shared;
mod status;
mod table;
mod tiered;
mod value;

pub use self::redis::RedisStore;
pub(crate) use self::redis::{
    Dialer, Endpoint, HEARTBEAT, LEAST_PATIENCE, accepted, describe, disconnected, is_unsupported,
    query, redialling, refusal_code, unexpected,
};
pub(crate) use self::redis::{diagnose_keyspace, diagnose_store};
pub use change::{Change, Digest, Watcher};
pub use contract::{Access, Entry, Pages, Renewal, State, Store, Swap};
pub use error::Error;
pub use followed::PoolKeys;
pub use inheritance::{Held, Inheritance, KnownPin};
pub use memory::MemoryStore;
pub use outage::{Claim, Fallback};
#[cfg(feature = "peers")]
pub use peers::PeerStore;
#[cfg(feature = "peers")]
pub(crate) use peers::diagnose as diagnose_peers;
pub use shared::Shared;
pub use status::{Kind, Role, Standing, Status};
pub use tiered::Tiered;
pub use value::Value;

/// Seeded by the system, so that replicas which start at the same instant differ.
pub(crate) fn random() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ())
}
