//! One address under one check: when it is probed, and which pools hear of it.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::future::join_all;
use log::{info, warn};
use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tokio::time::{Instant, sleep_until};

use super::lease::{Claim, ProbeLease, identity};
use super::probe::{Probe, ProbeError};
use super::record::{HealthReading, Record};
use super::{CheckedBackends, Context};
use crate::config;
use crate::upstream::Endpoint;
use crate::upstream::moment::{Moment, round_up};

const LONGEST_TRUST_IN_INTERVALS: u32 = 4;
const NAMES_LOGGED: usize = 10;
const MAX_GRAIN: Duration = Duration::from_millis(32);

pub struct Target {
    pub(super) identity: String,
    /// The backend's own, whichever port is probed.
    address: String,
    /// When it last went from down to up.
    pub(in crate::upstream) recovered: Moment,
    pub(in crate::upstream) probe: Probe,
    record: Mutex<Record>,
    pub(in crate::upstream) first_verdict: SetOnce<()>,
    lease: Option<ProbeLease>,
    /// The pools that have it, the oldest first, each with its index there.
    pools: Mutex<Vec<(Weak<CheckedBackends>, usize)>>,
    context: Arc<Context>,
}

impl Target {
    pub(super) fn new(endpoint: Endpoint, pool: &config::Pool, context: Arc<Context>) -> Self {
        let identity = identity(&endpoint, &pool.health);
        let lease = pool
            .health
            .share
            .then(|| ProbeLease::new(Arc::clone(&context.store), &identity));
        Self {
            identity,
            address: endpoint.to_string(),
            recovered: Moment::default(),
            record: Mutex::default(),
            probe: Probe::new(&endpoint, pool, Arc::clone(&context.meters.connection)),
            first_verdict: SetOnce::new(),
            lease,
            pools: Mutex::default(),
            context,
        }
    }

    /// The health flag in its oldest pool. It is down until a pool has judged it.
    pub(super) fn is_up(&self) -> bool {
        let pools = self.pools.lock();
        let mut flags = pools
            .iter()
            .filter_map(|(pool, index)| Some(pool.upgrade()?.is_ready(*index)));
        flags.next().unwrap_or(false)
    }

    /// What its flag should be. Short of `rise` or `fall` it stays as it is, in a new pool too.
    pub(in crate::upstream) fn passes(&self) -> bool {
        let conclusion = self.record.lock().conclusion(&self.probe.settings);
        conclusion.unwrap_or_else(|| self.is_up())
    }

    pub(super) fn report_to(&self, pool: &Arc<CheckedBackends>, index: usize) {
        let (mut pools, pool) = (self.pools.lock(), Arc::downgrade(pool));
        pools.retain(|(other, _)| other.strong_count() > 0 && !other.ptr_eq(&pool));
        pools.push((pool, index));
    }

    /// A live request failed: the verdict is no longer trusted past the next interval.
    pub(in crate::upstream) fn doubt(&self) {
        if self.trusted_until().is_some() {
            let meter = &self.context.meters.health;
            meter.invalidated(&self.probe.endpoint, "a request failed");
        }
        self.forget();
    }

    pub(super) fn forget(&self) {
        if let (Some(lease), Some(_)) = (&self.lease, self.trusted_until()) {
            lease.force_next_claim();
        }
        self.record.lock().clean_passes = 0;
    }

    fn trusted_until(&self) -> Option<Instant> {
        let cache = self.context.settings.load();
        let longest = self.probe.settings.interval * LONGEST_TRUST_IN_INTERVALS;
        let stable_at = self.record.lock().stable_at()?;
        cache.enabled.then(|| stable_at + cache.ttl.min(longest))
    }

    /// `inherited` is an earlier process's verdict, which stands in for the first probe.
    pub(super) async fn keep_checking(self: Arc<Self>, inherited: Option<bool>) {
        if let Some(up) = inherited {
            let error = (!up).then(|| "it was down before the upgrade".into());
            self.judge(Instant::now(), error).await;
        }
        let interval = self.probe.settings.interval;
        // Targets that start together drift apart, so that their probes do not come in bursts.
        let mut offset = interval.mul_f64(fastrand::f64() / 4.0);
        loop {
            let began = Instant::now();
            let trusted_until = self.trusted_until().filter(|end| began < *end);
            self.check().await;
            let next = began + interval + std::mem::take(&mut offset);
            let next = trusted_until.map_or(next, |end| end.min(next));
            // Probes that wake the thread together cost less than as many that each wake it.
            sleep_until(round_up(next, MAX_GRAIN.min(interval / 64))).await;
        }
    }

    /// Brings the verdict up to date, by a probe only if nothing else will do.
    pub async fn check(&self) {
        let (meter, address) = (&self.context.meters.health, &self.probe.endpoint);
        let now = Instant::now();
        if self.trusted_until().is_some_and(|end| now < end) {
            return meter.hit(address);
        }
        let claim = match &self.lease {
            Some(lease) if self.record.lock().latest.is_some() => {
                lease.claim(self.probe.settings.interval).await
            }
            _ => Claim::Acquired,
        };
        match claim {
            Claim::NothingNew => meter.hit(address),
            // Bad news is checked first, or one replica's broken network would take all down.
            Claim::Reported(error) if error.is_none() || !self.is_up() => {
                meter.hit(address);
                self.judge(now, error).await;
            }
            Claim::Reported(_) | Claim::Acquired => {
                meter.miss(address);
                self.probe_now().await;
            }
        }
    }

    async fn probe_now(&self) {
        let permit = self.context.probes.acquire().await;
        let began = Instant::now();
        let outcome = self.probe.run().await;
        drop(permit);
        if let Err(ProbeError::Exhausted(error)) = &outcome {
            warn!("cannot probe {}: {error}", self.probe.endpoint);
            let _ = self.first_verdict.set(());
            return;
        }
        let took = began.elapsed();
        let error = outcome.err().map(|error| error.to_string());
        self.record.lock().count_own_probe(took, error.is_some());
        self.judge(began, error.clone()).await;
        if let Some(lease) = &self.lease {
            let trusted_for = self.trusted_until().unwrap_or(began) - began;
            lease
                .publish(error, trusted_for.max(self.probe.settings.interval), took)
                .await;
        }
    }

    async fn judge(&self, at: Instant, error: Option<String>) {
        let (first, was_up) = (self.record.lock().latest.is_none(), self.is_up());
        self.record.lock().add(at, error.clone());
        if self.passes() != was_up {
            if !first && !was_up {
                self.recovered.mark(Instant::now());
            }
            let pools = Vec::from_iter(self.pools.lock().iter().filter_map(|(p, _)| p.upgrade()));
            join_all(pools.iter().map(|pool| pool.run_health_check())).await;
        } else if !first {
            return;
        }
        match error {
            Some(error) => warn!(
                "backend {} is down: {error}; it is {}",
                self.address,
                self.names()
            ),
            None if first => {}
            None => info!("backend {} is up; it is {}", self.address, self.names()),
        }
        let _ = self.first_verdict.set(());
    }

    /// Its name in each pool that has it.
    fn names(&self) -> String {
        let pools = self.pools.lock();
        let names =
            (pools.iter()).filter_map(|(pool, index)| pool.upgrade()?.names.get(*index).cloned());
        let mut names = Vec::from_iter(BTreeSet::from_iter(names));
        if let more @ 1.. = names.len().saturating_sub(NAMES_LOGGED) {
            names.splice(NAMES_LOGGED.., [format!("{more} more")]);
        }
        names.join(" and ")
    }

    /// Whether it is passing its probes, and was at a time when `other` was failing its own.
    pub(in crate::upstream) fn passed_while_failed(&self, other: &Self) -> bool {
        let passing = self.record.lock().streak_of(true);
        let failing = other.record.lock().streak_of(false);
        (passing.zip(failing))
            .is_some_and(|(ours, theirs)| ours.start <= theirs.end && theirs.start <= ours.end)
    }

    pub(in crate::upstream) fn read(&self, up: bool) -> HealthReading {
        self.record.lock().read(up)
    }
}
