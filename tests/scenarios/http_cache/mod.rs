//! The response cache. A response is made stale by its `Age`, so that no scenario waits for time.

mod cancelling;
mod collapsing;
mod fleet;
mod freshness;
mod operating;
mod privacy;
mod purge;
mod selection;
pub mod setting;
mod stale;
mod validation;
mod vary;
