//! Why a call failed.

use crate::{config, store};

/// Why a call failed. No message holds a password or a key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The store's settings, or a cache's, cannot be used.
    #[error("{0}")]
    Settings(String),
    /// The key is over 1 KiB, or the encoded value over 256 KiB.
    #[error("the key is over 1 KiB, or the value over 256 KiB")]
    TooLarge,
    /// The value cannot be written as JSON, or what is stored is not of the cache's type.
    #[error("the value does not fit the cache's type: {0}")]
    Encoding(String),
    /// The store is down, refused, or did not answer in time. A write may still have been made.
    #[error("{0}")]
    Unavailable(String),
    /// The leader has the write, but too few others do, so a failover may lose it.
    #[error("too few replicas acknowledged the write")]
    Unacknowledged,
    /// [`Store::close`](super::Store::close) has been called.
    #[error("the store is closed")]
    Closed,
}

/// Functions and not `From`, which would put inner types in the public interface.
impl Error {
    pub(super) fn of_store(error: store::Error) -> Self {
        match error {
            store::Error::Settings(cause) => Self::Settings(cause),
            store::Error::Unacknowledged { .. } => Self::Unacknowledged,
            store::Error::Closed => Self::Closed,
            other => Self::Unavailable(other.to_string()),
        }
    }

    pub(super) fn of_settings(error: config::Error) -> Self {
        Self::Settings(error.to_string())
    }

    pub(super) fn of_json(error: serde_json::Error) -> Self {
        Self::Encoding(error.to_string())
    }
}
