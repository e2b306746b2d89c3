//! Pools and their backends: health, selection and connections.

mod backend;
mod channels;
mod connections;
mod discovery;
mod dispatch;
mod endpoint;
pub mod health;
mod latency;
mod member;
mod moment;
mod orders;
mod pool;
mod private;
mod queue;
mod registry;
mod retry_budget;
mod selection;
mod version;

pub use backend::BackendReading;
pub use channels::Channel;
pub use connections::Connection;
pub use dispatch::{Carrier, Dispatch};
pub use endpoint::{DialError, Endpoint};
pub use member::{Member, Standing};
pub use orders::Order;
pub use pool::Pool;
pub use private::PrivateConnections;
pub use registry::{Inheritance, Meters, Pools, Upstreams};
pub use selection::Unavailable;
