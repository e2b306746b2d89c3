//! Cirque as a `ProxyHttp`, which asks the same exchange that the pipeline does.
//!
//! It runs in two ways. In a stock Pingora server, Pingora makes and pools the connections. On the
//! binary's general lane they are Cirque's, and Pingora sees only the bytes of one exchange.

mod backend;
mod context;
mod embedded;
mod errors;
mod headers;
mod hooks;
mod lane;
mod peer;
mod session;
mod socket;

pub use self::context::Context;
pub use self::hooks::Balancer;
pub use self::lane::GeneralLane;
