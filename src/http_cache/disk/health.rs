//! Calls that may wait for the disk, and what has become of them.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use log::warn;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};

use super::format::Wait;

/// So that a disk that hangs leaves helper threads for static files and passwords.
const MAX_CALLS: usize = 32;
/// For a call that a request waits on, when it could ask the origin instead.
pub const PATIENCE: Duration = Duration::from_secs(2);
/// After a call has timed out, requests do without those that may wait for this long.
const REST: Duration = Duration::from_secs(5);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

pub struct Health {
    calls: Arc<Semaphore>,
    errors: AtomicU64,
    times: Mutex<Times>,
}

#[derive(Default)]
struct Times {
    failed: Option<Instant>,
    timed_out: Option<Instant>,
    warned: Option<Instant>,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            calls: Arc::new(Semaphore::new(MAX_CALLS)),
            errors: AtomicU64::new(0),
            times: Mutex::default(),
        }
    }
}

fn is_within(time: Option<Instant>, period: Duration) -> bool {
    time.is_some_and(|time| time.elapsed() < period)
}

impl Health {
    /// On this thread if it needs no wait, and otherwise on another.
    pub async fn read<T: Send + 'static>(
        &self,
        patience: Duration,
        read: impl Fn(Wait) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        match read(Wait::No) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.elsewhere(patience, move || read(Wait::Yes)).await
            }
            done => done,
        }
    }

    pub async fn elsewhere<T: Send + 'static>(
        &self,
        patience: Duration,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        if patience <= PATIENCE && is_within(self.times.lock().timed_out, REST) {
            return Err(ErrorKind::TimedOut.into());
        }
        let calling = async {
            let permit = Arc::clone(&self.calls).acquire_owned().await;
            spawn_blocking(move || (call(), permit).0).await?
        };
        timeout(patience, calling).await.unwrap_or_else(|_| {
            self.times.lock().timed_out = Some(Instant::now());
            Err(ErrorKind::TimedOut.into())
        })
    }

    pub fn note(&self, action: &str, error: &io::Error) {
        self.errors.fetch_add(1, Relaxed);
        let mut times = self.times.lock();
        // One damaged file says little of the disk.
        if error.kind() != ErrorKind::InvalidData {
            times.failed = Some(Instant::now());
        }
        if !is_within(times.warned, BETWEEN_WARNINGS) {
            times.warned = Some(Instant::now());
            warn!("the response cache's disk tier cannot {action}: {error}");
        }
    }

    pub fn errors(&self) -> u64 {
        self.errors.load(Relaxed)
    }

    pub fn is_failing(&self) -> bool {
        is_within(self.times.lock().failed, REST)
    }
}
