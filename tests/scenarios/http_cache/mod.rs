//! The response cache. A response is made stale by its `Age`, so that no scenario waits for time.

mod arriving;
mod cancelling;
mod codings;
mod collapsing;
mod disk;
mod disk_faults;
mod fleet;
mod freshness;
mod operating;
mod privacy;
mod purge;
mod ranges;
mod rules;
mod selection;
pub mod setting;
mod shared;
mod shared_faults;
mod slices;
mod soft_purge;
mod stale;
mod validation;
mod vary;
