//! Cirque, an edge load balancer on Pingora.
//!
//! The library's interface has two parts. [`Balancer`] is a `ProxyHttp` for a stock Pingora server,
//! and [`cache`] is the balancer's shared, tiered store, for any Tokio program.
//!
//! The hidden modules are the inside of the `cirque` binary. They are visible for its benchmarks and
//! tests, and are no stable interface. Each imports only from those listed after it.

#[doc(hidden)]
pub mod cli;

mod server;

#[doc(hidden)]
pub mod admin;

#[doc(hidden)]
pub mod proxy;

#[doc(hidden)]
pub mod routing;

mod acme;

#[doc(hidden)]
pub mod affinity;

#[doc(hidden)]
pub mod http_cache;

#[doc(hidden)]
pub mod kv;

mod files;

#[doc(hidden)]
pub mod upstream;

pub mod cache;

#[doc(hidden)]
pub mod store;

#[doc(hidden)]
pub mod telemetry;

mod http_client;

mod dns;

#[doc(hidden)]
pub mod tls;

#[doc(hidden)]
pub mod wire;

mod keyring;

#[doc(hidden)]
pub mod config;

#[doc(hidden)]
pub mod template;

#[doc(hidden)]
pub mod path;

mod memory;

#[doc(hidden)]
pub mod allocation;

mod descriptors;

mod diagnosis;

mod digest;

#[doc(hidden)]
pub mod eviction;

mod flights;

#[cfg(any(test, fuzzing))]
mod fuzz;

mod hex;

mod stamp;

mod unix_time;

mod worker;

pub use self::proxy::{Balancer, Context};
pub use self::server::BalancerService;

/// So that the page's example is tested.
#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct Manual;
