//! The values of Redis keys, read through a local cache that Redis keeps fresh.
//!
//! A [`Keyspace`] answers from its `cache`, whose misses are `read` over the one connection, kept
//! by the `connector`, on which Redis also announces changes.

mod cache;
mod connector;
mod copies;
mod keyspace;
mod outcome;
mod read;
mod registry;

#[cfg(test)]
mod tests;

pub use keyspace::Keyspace;
pub use outcome::{Found, Refusal};
pub use registry::Keyspaces;
