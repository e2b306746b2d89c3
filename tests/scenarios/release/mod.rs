//! What was written for a release still works, and what a release stored still opens.
//!
//! Each format has a `capture`, which makes a binary write it. The recorder runs that on a release,
//! and keeps the result in `tests/releases`. The scenarios give those recordings to the current
//! binary, and compare them with what `capture` gets from it.

mod cookie;
mod fixed_address;
mod handover;
mod interface;
mod library_api;
mod live;
mod over_redis;
#[cfg(feature = "peers")]
mod peers;
#[cfg(feature = "peers")]
mod record;
mod recording;
mod samples;
mod setting;
