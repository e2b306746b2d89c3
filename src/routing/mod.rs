//! Host and path to route, and the snapshot of settings that a reload swaps.

#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod prefix;
mod router;
mod snapshot;

pub use prefix::{below_segments, strip_segments};
pub use router::Router;
pub use snapshot::{Current, Snapshot};
