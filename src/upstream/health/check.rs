//! A pool's `Backends`, and the `HealthCheck` that sets their health flags from the probes.
//!
//! Each pool has its own `HealthRegistry`. A shared one is rebuilt for every pool that joins it, so
//! loading would take time quadratic in the number of pools.

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use pingora_load_balancing::{Backend, Backends, health_check::HealthCheck};
use tokio::sync::OnceCell;
use tokio::time::{Instant, sleep_until};

use super::Target;
use crate::upstream::version::Version;

/// A pass visits the whole pool, so the next waits this many times as long as it took.
const PAUSE_FACTOR: u32 = 4;

pub struct CheckedBackends {
    pub backends: Backends,
    /// The backends by member index.
    pub keys: Vec<Backend>,
    /// What the log calls each of them.
    pub names: Vec<String>,
    /// The next pass, and the earliest time for it.
    next_pass: Mutex<(Arc<OnceCell<()>>, Instant)>,
}

impl CheckedBackends {
    /// `targets` and `names` are by member index. `version` moves whenever a flag changes.
    pub async fn new(
        mut backends: Backends,
        targets: &[Arc<Target>],
        names: Vec<String>,
        version: Arc<Version>,
    ) -> Arc<Self> {
        backends.set_health_check(Box::new(ProbeCheck {
            targets: targets.into(),
            version,
        }));
        // Pingora takes a new backend to be healthy.
        backends.run_health_check(false).await;
        let mut keys = Vec::from_iter(backends.get_backend().iter().cloned());
        keys.sort_unstable_by_key(|backend| backend.weight);
        let checked = Arc::new(Self {
            backends,
            keys,
            names,
            next_pass: Mutex::new((Arc::default(), Instant::now())),
        });
        for (index, target) in targets.iter().enumerate() {
            target.report_to(&checked, index);
        }
        checked
    }

    pub fn is_ready(&self, index: usize) -> bool {
        self.backends.ready(&self.keys[index])
    }

    /// Brings the flags up to date. Targets that change together share one pass.
    pub(super) async fn run_health_check(&self) {
        let (pass, earliest) = self.next_pass.lock().clone();
        let run = async || {
            sleep_until(earliest).await;
            let began = Instant::now();
            // This never yields, so no outcome can arrive too late for the pass that it joins.
            self.backends.run_health_check(false).await;
            let earliest = Instant::now() + began.elapsed() * PAUSE_FACTOR;
            *self.next_pass.lock() = (Arc::default(), earliest);
        };
        pass.get_or_init(run).await;
    }
}

/// Answers from the probes already made, since pools share them and each has its own schedule.
struct ProbeCheck {
    targets: Box<[Arc<Target>]>,
    version: Arc<Version>,
}

#[async_trait]
impl HealthCheck for ProbeCheck {
    async fn check(&self, backend: &Backend) -> pingora::Result<()> {
        match self.targets.get(backend.weight) {
            Some(target) if target.passes() => Ok(()),
            _ => Err(pingora::Error::new_str("its probes fail")),
        }
    }

    async fn health_status_change(&self, _: &Backend, _: bool) {
        self.version.bump();
    }

    /// Pingora would count passes over the pool, while `rise` and `fall` count one target's probes.
    fn health_threshold(&self, _: bool) -> usize {
        1
    }
}
