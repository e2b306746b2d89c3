//! Pools and their backends: health, selection, and the client that speaks to them.

mod backend;
pub mod client;
mod discovery;
mod dispatch;
mod endpoint;
pub mod health;
mod latency;
mod member;
mod moment;
mod orders;
mod pool;
mod queue;
mod registry;
mod retry_budget;
mod selection;
mod version;

pub use backend::BackendReading;
pub use dispatch::Dispatch;
pub use endpoint::{DialError, Endpoint, Socket};
pub use member::{Member, Standing};
pub use orders::Order;
pub use pool::Pool;
pub use registry::{Inheritance, Meters, Pools, Upstreams};
pub use selection::Unavailable;
