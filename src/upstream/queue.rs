//! Requests that wait for room on a backend, first come first served.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::{Mutex, Notify};
use tokio::time::{Instant, timeout};

const CAPACITY: usize = 10_000;
/// Room also appears without a request ending, as when a backend recovers.
const LOOK_AGAIN: Duration = Duration::from_millis(50);

#[derive(Debug, Default)]
pub struct Queue {
    waiting: AtomicUsize,
    front: Mutex<()>,
    capacity: Notify,
}

struct WaitGuard<'a>(&'a AtomicUsize);

impl Drop for WaitGuard<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Queue {
    pub fn waiting(&self) -> usize {
        self.waiting.load(SeqCst)
    }

    pub fn notify_capacity(&self) {
        if self.waiting() > 0 {
            self.capacity.notify_one();
        }
    }

    /// Calls `take`, in turn, until it gives something or `limit` has passed. Also gives the time.
    pub async fn pass<T>(
        &self,
        now: Instant,
        limit: Duration,
        mut take: impl FnMut() -> Option<T>,
    ) -> Option<(T, Instant)> {
        if self.waiting() == 0
            && let Some(taken) = take()
        {
            return Some((taken, now));
        }
        Some((Box::pin(self.wait(limit, take)).await?, Instant::now()))
    }

    async fn wait<T>(&self, limit: Duration, mut take: impl FnMut() -> Option<T>) -> Option<T> {
        let ahead = self.waiting.fetch_add(1, SeqCst);
        let _place = WaitGuard(&self.waiting);
        if ahead >= CAPACITY {
            return None;
        }
        let served = async {
            let _front = self.front.lock().await;
            loop {
                if let Some(taken) = take() {
                    return taken;
                }
                let _ = timeout(LOOK_AGAIN, self.capacity.notified()).await;
            }
        };
        timeout(limit, served).await.ok()
    }
}
