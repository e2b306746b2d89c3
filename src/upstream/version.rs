//! A number that moves whenever something derived from a pool may be out of date.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Debug, Default)]
pub struct Version {
    number: AtomicU64,
    parent: Option<Arc<Version>>,
}

impl Version {
    /// No version gets this far.
    pub const NEVER: u64 = u64::MAX;

    /// A version that moves this one too.
    pub fn child(self: &Arc<Self>) -> Arc<Self> {
        Arc::new(Self {
            number: AtomicU64::new(0),
            parent: Some(Arc::clone(self)),
        })
    }

    pub fn get(&self) -> u64 {
        self.number.load(Ordering::Acquire)
    }

    /// Call after making the change, so that whoever sees the new number sees the change.
    pub fn bump(&self) {
        self.number.fetch_add(1, Ordering::Release);
        if let Some(parent) = &self.parent {
            parent.bump();
        }
    }
}
