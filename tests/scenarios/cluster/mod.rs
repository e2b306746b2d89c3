//! Backends that Kubernetes and Consul list.
//!
//! Each scenario runs against a stand-in, and under `make test-cluster` against the real server.

mod consul;
#[cfg(feature = "kubernetes")]
mod kubernetes;
mod pool;
mod tap;
mod twins;
