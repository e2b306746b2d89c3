//! Which route a request gets, and the snapshot of settings that a reload swaps.

mod current;
mod facts;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod guards;
mod prefix_map;
mod router;
mod snapshot;
#[cfg(test)]
mod tests;

pub use current::Current;
pub use facts::Facts;
pub use guards::Spelling;
pub use router::Router;
pub use snapshot::Snapshot;
