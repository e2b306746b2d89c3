//! The snapshot that new requests get.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::Snapshot;
use crate::affinity::Session;
use crate::upstream::Dispatch;
use crate::worker::{Local, LocalRef, PerWorker};

pub struct Current {
    snapshots: PerWorker<ArcSwap<LocalRef<Snapshot>>>,
    replaced: Notify,
}

impl Current {
    pub fn new(snapshot: Snapshot) -> Self {
        let snapshot = Arc::new(snapshot);
        Self {
            snapshots: PerWorker::new(|| ArcSwap::new(LocalRef::local(&snapshot))),
            replaced: Notify::new(),
        }
    }

    pub fn get(&self) -> Local<Snapshot> {
        self.snapshots.local().load_full()
    }

    pub fn replace(&self, snapshot: Snapshot) {
        let snapshot = Arc::new(snapshot);
        (self.snapshots.iter()).for_each(|own| own.store(LocalRef::local(&snapshot)));
        self.replaced.notify_waiters();
    }

    /// Waits a short time for a snapshot that has the session's unknown backend. If one comes, the
    /// session and its dispatch go on with that snapshot's pool.
    pub async fn await_backend(&self, session: &mut Session, dispatch: &mut Dispatch) {
        while let Some(deadline) = session.waits_until() {
            let (replaced, snapshot) = (self.replaced.notified(), self.get());
            if let Some(index) = snapshot.index_of_pool(session.pool().name())
                && let Some(rule) = snapshot.affinity(index)
                && session.find_backend_in(rule)
            {
                return dispatch.switch_to(snapshot.pool(index));
            }
            if deadline <= Instant::now() || timeout_at(deadline, replaced).await.is_err() {
                return;
            }
        }
    }
}
