//! A backend as a pool sees it: its settings, its state and its health.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde::Serialize;
use tokio::sync::SetOnce;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use super::backend::{Backend, BackendReading};
use super::health::{CheckedBackends, HealthReading, Target};
use super::version::Version;
use super::{Ejection, Endpoint, Order};
use crate::config;

/// The part of its traffic that a backend gets when slow start begins.
const FIRST_SHARE: f64 = 0.1;

pub struct Member {
    /// For one address of a host name, the name is `NAME@IP`.
    pub settings: config::Backend,
    /// What sessions and orders know it by. For a pod that is `NAME@HASH`, since a StatefulSet gives
    /// the name to the next pod too. Otherwise it is the name.
    pub id: String,
    pub endpoint: Endpoint,
    pub health: Arc<Target>,
    pub(super) state: Arc<Backend>,
    pub(super) backends: Arc<CheckedBackends>,
    pub(super) index: usize,
    pub(super) pool_version: Arc<Version>,
    /// The pool's version when Pingora last said that this member was ready.
    pub(super) ready_at: AtomicU64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    Up,
    /// Keeps its sessions and gets no new ones.
    Draining,
    /// Passes its probes, but failed live requests.
    Ejected,
    Down,
    Disabled,
}

/// New requests go to the first tier that has a backend for them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tier {
    Primary,
    Backup,
    /// A backend that may fail is better than none.
    Ejected,
    /// These two are used only with `when_all_down: try`.
    Down,
    /// Also those that are ejected.
    DownBackup,
}

impl Tier {
    pub const ALL: [Self; 5] = [
        Self::Primary,
        Self::Backup,
        Self::Ejected,
        Self::Down,
        Self::DownBackup,
    ];

    pub fn is_down(self) -> bool {
        matches!(self, Self::Down | Self::DownBackup)
    }
}

impl Member {
    pub fn name(&self) -> &str {
        &self.settings.name
    }

    /// The name in the configuration that a member of this name comes from.
    pub(super) fn configured_name(name: &str) -> &str {
        name.split_once('@')
            .map_or(name, |(configured, _)| configured)
    }

    pub(super) fn id_of(settings: &config::Backend) -> String {
        match &settings.instance {
            Some(instance) => format!(
                "{}@{:08x}",
                settings.name,
                xxh3_64(instance.as_bytes()) as u32
            ),
            None => settings.name.clone(),
        }
    }

    /// The names by which an operator may refer to the member that has this id.
    pub(super) fn names_for(id: &str) -> [&str; 2] {
        [id, Self::configured_name(id)]
    }

    pub fn answers_to(&self, name: &str) -> bool {
        Self::names_for(&self.id).contains(&name)
    }

    /// It is set when the member goes down, is disabled or is removed.
    pub fn next_outage(&self) -> Arc<SetOnce<()>> {
        Arc::clone(&self.state.outage.lock())
    }

    pub fn order(&self) -> Order {
        self.state.order.load()
    }

    /// Whether an order, its settings or its source keep new work from it.
    pub fn is_held_back(&self) -> bool {
        self.settings.drain || self.order() != Order::Enable
    }

    /// Pingora's health flag.
    fn is_ready(&self) -> bool {
        self.backends.is_ready(self.index)
    }

    /// Reading the flag hashes the backend twice, which a pinned request is spared until the pool's
    /// version moves. Only the control thread calls this, so that requests write nothing.
    pub(super) fn note_readiness(&self) {
        let version = self.pool_version.get();
        if self.ready_at.load(Relaxed) != version && self.is_ready() {
            self.ready_at.store(version, Relaxed);
        }
    }

    pub fn standing(&self) -> Standing {
        self.standing_if(self.ready_at.load(Relaxed) == self.pool_version.get() || self.is_ready())
    }

    fn standing_if(&self, ready: bool) -> Standing {
        match self.state.order.load() {
            Order::Disable => Standing::Disabled,
            _ if !ready => Standing::Down,
            Order::Drain => Standing::Draining,
            Order::Enable if self.settings.drain => Standing::Draining,
            Order::Enable if self.state.ejection.is_ejected() => Standing::Ejected,
            Order::Enable => Standing::Up,
        }
    }

    pub(super) fn tier(&self) -> Option<Tier> {
        match self.standing_if(self.is_ready()) {
            Standing::Up if self.settings.is_backup() => Some(Tier::Backup),
            Standing::Up => Some(Tier::Primary),
            Standing::Ejected => Some(Tier::Ejected),
            Standing::Draining | Standing::Disabled => None,
            Standing::Down if self.settings.drain || self.order() == Order::Drain => None,
            Standing::Down if self.settings.is_backup() || self.state.ejection.is_ejected() => {
                Some(Tier::DownBackup)
            }
            Standing::Down => Some(Tier::Down),
        }
    }

    /// The ejection that keeps it out now.
    pub fn ejection(&self) -> Option<Ejection> {
        self.state.ejection.current()
    }

    /// How often it has been ejected, by reason.
    pub fn ejections(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        self.state.ejection.counts()
    }

    /// The part of its usual traffic that it should get now.
    pub(super) fn warmth(&self, slow_start: Duration, now: Instant) -> f64 {
        let ages = [self.state.restored.age(now), self.health.recovered.age(now)];
        let youngest = ages.into_iter().flatten().min();
        youngest.map_or(1.0, |age| age.div_duration_f64(slow_start).max(FIRST_SHARE))
    }

    pub fn read(&self) -> BackendReading {
        self.state.read()
    }

    pub fn read_health(&self) -> HealthReading {
        self.health.read(self.is_ready())
    }
}
