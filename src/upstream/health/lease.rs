//! The replica that holds a target's lease probes it, and leaves the outcome in the store for the
//! others.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use http::Method;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;
use xxhash_rust::xxh3::xxh3_128;

use crate::config::{Check, CheckRequest, Health};
use crate::store::Shared;
use crate::upstream::Endpoint;

/// A lease ends a little early, so that whoever holds it finds it free at their next check.
const LEASE_PART: f64 = 0.9;
/// In periods: how long an outcome is kept for replicas that check at other moments.
const OUTCOME_KEPT: u32 = 2;
/// How many reported failures are believed after each that this replica saw for itself. Whoever
/// has the lease tends to keep it, and may be the only one that cannot reach the target.
const FAILURES_BELIEVED: u32 = 10;

pub struct ProbeLease {
    store: Arc<Shared>,
    lease_key: String,
    outcome_key: String,
    last_seen: Mutex<Option<u64>>,
    failures_to_believe: AtomicU32,
    force_next: AtomicBool,
}

#[derive(Serialize, Deserialize)]
struct Outcome {
    /// Random, so that one probe is counted once toward `rise` and `fall`.
    id: u64,
    error: Option<String>,
}

pub enum Claim {
    Acquired,
    /// Another replica has probed; this is why the probe failed, if it did.
    Reported(Option<String>),
    NothingNew,
}

/// The same in every process that has this endpoint under this check.
pub fn identity(endpoint: &Endpoint, health: &Health) -> String {
    let (http, request, service) = match &health.check {
        Check::Connect => (None, None, None),
        Check::Http {
            request,
            status,
            body_contains,
        } => {
            let status: Vec<_> = status.0.iter().map(|r| (r.start(), r.end())).collect();
            (
                Some(json!([request.path, request.host, status, body_contains])),
                Some(request),
                None,
            )
        }
        Check::Grpc { request, service } => (
            Some(json!([request.path, request.host])),
            Some(request),
            Some(service),
        ),
    };
    let (interval, timeout) = (health.interval.as_millis(), health.timeout.as_millis());
    let probed = endpoint.for_probes(health).identity();
    let mut described = vec![json!(probed), json!(interval), json!(timeout), json!(http)];
    // A plain GET adds nothing, so that its identity is the one that every release gives it.
    if let Some(CheckRequest {
        method, headers, ..
    }) = request
        && (method != Method::GET || !headers.is_empty())
    {
        let headers: Vec<_> = headers
            .iter()
            .map(|(name, it)| (name, it.expose()))
            .collect();
        described.push(json!([method.as_str(), headers, service]));
    }
    format!("{:032x}", xxh3_128(json!(described).to_string().as_bytes()))
}

impl ProbeLease {
    pub fn new(store: Arc<Shared>, target: &str) -> Self {
        Self {
            store,
            lease_key: format!("health:v1:{target}:turn"),
            outcome_key: format!("health:v1:{target}:outcome"),
            last_seen: Mutex::new(None),
            failures_to_believe: AtomicU32::new(0),
            force_next: AtomicBool::new(false),
        }
    }

    /// Does not wait for a lease that was taken for a longer period to end.
    pub fn force_next_claim(&self) {
        self.force_next.store(true, Relaxed);
    }

    /// With the store down, this replica always probes.
    pub async fn claim(&self, interval: Duration) -> Claim {
        let forced = self.force_next.swap(false, Relaxed);
        let Some(store) = self.store.remote().filter(|_| !forced) else {
            return Claim::Acquired;
        };
        let taken =
            store.store_if_absent(&self.lease_key, "1".into(), interval.mul_f64(LEASE_PART));
        if taken.await != Ok(false) {
            return Claim::Acquired;
        }
        let outcome = match store.load(&self.outcome_key).await {
            Ok(Some(outcome)) => serde_json::from_slice::<Outcome>(&outcome),
            Ok(None) => return Claim::NothingNew,
            Err(_) => return Claim::Acquired,
        };
        match outcome {
            Ok(Outcome { id, .. }) if self.last_seen.lock().replace(id) == Some(id) => {
                Claim::NothingNew
            }
            Ok(Outcome { error, .. }) if error.is_none() || self.believe_failure() => {
                Claim::Reported(error)
            }
            Ok(_) | Err(_) => Claim::Acquired,
        }
    }

    fn believe_failure(&self) -> bool {
        let one_fewer = |left: u32| left.checked_sub(1);
        let left = &self.failures_to_believe;
        left.try_update(Relaxed, Relaxed, one_fewer).is_ok()
    }

    /// Shares an outcome, and keeps the lease until the next probe is due, after `period`.
    pub async fn publish(&self, error: Option<String>, period: Duration, took: Duration) {
        let id = fastrand::u64(..);
        *self.last_seen.lock() = Some(id);
        let believed = error.as_ref().map_or(0, |_| FAILURES_BELIEVED);
        self.failures_to_believe.store(believed, Relaxed);
        let (Some(store), Ok(outcome)) = (
            self.store.remote(),
            serde_json::to_vec(&Outcome { id, error }),
        ) else {
            return;
        };
        let held_for = period
            .mul_f64(LEASE_PART)
            .saturating_sub(took)
            .max(Duration::from_millis(1));
        // If these fail, the others probe for themselves.
        let _ = tokio::join!(
            store.store(&self.outcome_key, outcome.into(), period * OUTCOME_KEPT),
            store.store(&self.lease_key, "1".into(), held_for),
        );
    }
}
