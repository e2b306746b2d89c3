//! Typed caches that the nodes of any Tokio program share. No balancer runs.
//!
//! A [`Store`] is where values live: in the process, in Redis, or among the nodes themselves. Each
//! [`Cache`] on it keeps local copies, and drops one as soon as it hears that another node has
//! changed it. Only the line that opens the store differs between the three.
//!
//! ```
//! use std::time::Duration;
//!
//! use cirque::cache::{Ack, Store};
//! use serde::{Deserialize, Serialize};
//!
//! #[derive(Debug, PartialEq, Serialize, Deserialize)]
//! struct Basket {
//!     items: u32,
//! }
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), cirque::cache::Error> {
//! let store = Store::in_process().await?;
//! let baskets = store.cache("baskets", 10_000, Duration::from_secs(600))?;
//!
//! baskets.insert("ada", &Basket { items: 3 }, Ack::Quorum).await?;
//! assert_eq!(baskets.get("ada").await?, Some(Basket { items: 3 }));
//!
//! baskets.remove("ada").await?;
//! assert_eq!(baskets.get("ada").await?, None);
//! # Ok(())
//! # }
//! ```
//!
//! No call waits longer than the store's `timeout`, which is 250 ms unless it is set. While the
//! store is down calls fail: no write is queued, and no copy is used that may be out of date.

#![deny(missing_docs)]

mod changes;
mod error;
mod health;
mod raw;
mod store;
mod typed;

pub use changes::Change;
pub use error::Error;
pub use health::{Health, Role};
pub use store::Store;
pub use typed::{Ack, Cache};
