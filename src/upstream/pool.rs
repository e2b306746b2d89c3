//! A pool under one configuration.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use log::info;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::discovery::Discovered;
use super::ejection::Window;
use super::member::{Member, Standing};
use super::orders::{Order, Orders};
use super::queue::Queue;
use super::retry_budget::RetryBudget;
use super::selection::RoutingCache;
use super::version::Version;
use crate::config::{self, Balance, TimedCache};
use crate::telemetry::{Counters, Traffic};

/// What a reload keeps of a pool, by its name.
#[derive(Debug, Default)]
pub(super) struct PoolState {
    pub version: Arc<Version>,
    pub traffic: Traffic,
    pub retries: Counters<1>,
    pub retry_budget: RetryBudget,
    pub queue: Queue,
    pub orders: Mutex<Orders>,
    pub window: Window,
    /// An answer that takes longer is slow. Zero until the pool has answered anything.
    pub slow_micros: AtomicU64,
    /// Held while deciding on an ejection, so that two cannot each leave the other as the last.
    pub ejecting: Mutex<()>,
}

pub struct Pool {
    pub settings: config::Pool,
    pub members: Box<[Member]>,
    pub(super) state: Arc<PoolState>,
    pub(super) routing: RoutingCache,
    pub(super) by_name: HashMap<String, usize, ahash::RandomState>,
}

impl Pool {
    /// Whether building it again would give the same, so that its tables and cursors can be kept.
    pub(super) fn is_made_of(
        &self,
        settings: &config::Pool,
        found: &[Arc<Discovered>],
        routing: TimedCache,
    ) -> bool {
        let members = self.members.iter().map(|m| (&m.settings, &m.endpoint));
        self.settings == *settings
            && self.routing.settings == routing
            && members.eq(found.iter().map(|found| (&found.settings, &found.endpoint)))
    }

    pub fn name(&self) -> &str {
        &self.settings.name
    }

    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).copied()
    }

    pub fn traffic(&self) -> &Traffic {
        &self.state.traffic
    }

    pub fn retries(&self) -> u64 {
        self.state.retries.totals()[0]
    }

    pub fn queued(&self) -> usize {
        let for_one = self.members.iter().map(|m| m.state.queue.waiting());
        self.state.queue.waiting() + for_one.sum::<usize>()
    }

    /// Carries out an operator's order, which holds across reloads. `None` if no backend has
    /// this name.
    pub fn order(&self, name: &str, order: Order) -> Option<Standing> {
        let named = |member: &&Member| {
            [member.name(), Member::configured_name(member.name())].contains(&name)
        };
        let member = self.members.iter().find(named);
        // A host name that has no address yet has no member either.
        if member.is_none() && self.settings.backends.iter().all(|b| b.name != name) {
            return None;
        }
        self.state.orders.lock().give(name, order);
        self.obey();
        info!("backend {name} of pool {}: {order:?} ordered", self.name());
        Some(match (member, order) {
            (Some(member), _) => member.standing(),
            (None, Order::Disable) => Standing::Disabled,
            (None, Order::Enable | Order::Drain) => Standing::Down,
        })
    }

    /// Brings the members into line with the orders given.
    pub(super) fn obey(&self) {
        let orders = self.state.orders.lock();
        for member in &self.members {
            let order = orders.of(member.name());
            if member.state.order.swap(order) != order {
                if order == Order::Enable {
                    member.state.restored.mark(Instant::now());
                }
                self.state.version.bump();
            }
        }
    }

    fn counts_load(&self) -> bool {
        self.settings.connections.max.is_some() || self.settings.balance == Balance::LeastRequests
    }

    pub(super) fn has_capacity(&self, member: &Member) -> bool {
        let max = self.settings.connections.max;
        max.is_none_or(|max| member.state.load.load(SeqCst) < max.get())
    }

    /// Counts a request as in flight on `member`, unless that would pass the pool's `max`.
    pub(super) fn enter(&self, member: &Member) -> bool {
        let max = self.settings.connections.max.map_or(u32::MAX, u32::from);
        let one_more = |load| (load < max).then(|| load + 1);
        let load = &member.state.load;
        if self.counts_load() && load.fetch_update(SeqCst, SeqCst, one_more).is_err() {
            return false;
        }
        member.state.started();
        true
    }

    pub(super) fn leave(&self, member: &Member) {
        member.state.ended();
        if self.counts_load() {
            member.state.load.fetch_sub(1, SeqCst);
            member.state.queue.notify_capacity();
            self.state.queue.notify_capacity();
        }
    }
}
