//! A pool under one configuration.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use log::info;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::discovery::{Discovered, Dns, Listing, SourceReading, Watch};
use super::ejection::Window;
use super::health::Target;
use super::member::{Member, Standing};
use super::membership::{Removed, UnknownBackends};
use super::orders::{Order, Orders};
use super::queue::Queue;
use super::retry_budget::RetryBudget;
use super::selection::RoutingCache;
use super::version::Version;
use crate::config::{self, Balance, TimedCache};
use crate::telemetry::{Counters, TcpTraffic, Traffic};

/// What a reload keeps of a pool, by its name.
#[derive(Debug, Default)]
pub(super) struct PoolState {
    pub version: Arc<Version>,
    pub traffic: Traffic,
    pub tcp: TcpTraffic,
    pub unknown: UnknownBackends,
    pub retries: Counters<1>,
    pub retry_budget: RetryBudget,
    pub queue: Queue,
    pub orders: Mutex<Orders>,
    /// For each name, when the fleet's order that is among `orders` was given.
    pub obeyed: Mutex<HashMap<String, u64>>,
    pub window: Window,
    /// An answer that takes longer is slow. Zero until the pool has answered anything.
    pub slow_micros: AtomicU64,
    /// Held while deciding on an ejection, so that two cannot each leave the other as the last.
    pub ejecting: Mutex<()>,
}

pub struct Pool {
    pub settings: config::Pool,
    pub members: Box<[Member]>,
    /// The latest to leave first.
    pub(super) removed: Box<[Removed]>,
    /// Those of backends that are left out until their first probe has ended.
    pub(super) awaited: Box<[Arc<Target>]>,
    /// What the settings or the source list.
    pub(super) listing: Listing,
    pub(super) source: Option<Arc<Watch>>,
    pub(super) dns: Arc<Dns>,
    /// Those that its backups have, in order.
    pub(super) backup_levels: Box<[u16]>,
    pub(super) state: Arc<PoolState>,
    pub(super) routing: RoutingCache,
    pub(super) by_id: HashMap<String, usize, ahash::RandomState>,
}

impl Pool {
    /// Whether building it again would give the same, so that its tables and cursors can be kept.
    pub(super) fn is_made_of(
        &self,
        settings: &config::Pool,
        (listing, source): (&Listing, Option<&Arc<Watch>>),
        found: &[Arc<Discovered>],
        routing: TimedCache,
    ) -> bool {
        let members = self.members.iter().map(|m| (&m.settings, &m.endpoint));
        self.settings == *settings
            && self.awaited.is_empty()
            && self.listing == *listing
            && self.source.as_ref().map(Arc::as_ptr) == source.map(Arc::as_ptr)
            && self.routing.settings == routing
            && members.eq(found.iter().map(|found| (&found.settings, &found.endpoint)))
    }

    pub fn name(&self) -> &str {
        &self.settings.name
    }

    pub fn index_of_id(&self, id: &str) -> Option<usize> {
        self.by_id.get(id).copied()
    }

    pub fn traffic(&self) -> &Traffic {
        &self.state.traffic
    }

    pub fn tcp_traffic(&self) -> &TcpTraffic {
        &self.state.tcp
    }

    pub fn read_source(&self) -> Option<SourceReading> {
        self.source.as_ref().map(|source| source.read())
    }

    pub fn retries(&self) -> u64 {
        self.state.retries.totals()[0]
    }

    pub fn queued(&self) -> usize {
        let for_one = self.members.iter().map(|m| m.state.queue.waiting());
        self.state.queue.waiting() + for_one.sum::<usize>()
    }

    /// A host name that has no address yet is listed, and has no member.
    pub fn has_backend(&self, name: &str) -> bool {
        self.listing.iter().any(|it| it.name == name) || self.index_of_id(name).is_some()
    }

    /// Whom an order to this name is for. One that holds a pod back does not pass to the next pod of
    /// its name. `None` if there is no such backend; one that has left can still be enabled.
    pub fn addressee<'a>(&'a self, name: &'a str, order: Order) -> Option<&'a str> {
        let pod = self
            .members
            .iter()
            .find(|it| it.name() == name)
            .map(|it| &*it.id);
        match order {
            Order::Enable => {
                (self.has_backend(name) || self.has_removed(name) || self.is_ordered(name))
                    .then_some(name)
            }
            Order::Drain | Order::Disable => pod.or(self.has_backend(name).then_some(name)),
        }
    }

    fn is_ordered(&self, name: &str) -> bool {
        self.state.orders.lock().of(name) != Order::Enable
    }

    /// Carries out an operator's order, which holds across reloads.
    pub fn order(&self, name: &str, order: Order) {
        self.state.orders.lock().give(name, order);
        self.obey();
        info!("backend {name} of pool {}: {order:?} ordered", self.name());
    }

    /// For a host name, that of its first address. `None` if no backend has this name.
    pub fn standing_of(&self, name: &str) -> Option<Standing> {
        match self.members.iter().find(|it| it.answers_to(name)) {
            Some(member) => Some(member.standing()),
            None if !self.has_backend(name) => None,
            None if self.state.orders.lock().of(name) == Order::Disable => Some(Standing::Disabled),
            None => Some(Standing::Down),
        }
    }

    /// Forgets the orders to backends that have left for good. One that a source has dropped may
    /// come back, and the fleet's order may be for one that has yet to come.
    pub(super) fn forget_orders(&self) {
        let (mut orders, obeyed) = (self.state.orders.lock(), self.state.obeyed.lock());
        orders.retain(|name| {
            self.has_backend(Member::configured_name(name))
                || obeyed.contains_key(name)
                || (self.source.is_some() && self.has_removed(name))
        });
    }

    /// Ends the connections that close when their backend goes down.
    pub(super) fn announce_outages(&self) {
        for member in &self.members {
            let is_out = matches!(member.standing(), Standing::Down | Standing::Disabled);
            if is_out && !self.keeps_sessions_on(member) {
                let mut outage = member.state.outage.lock();
                if Arc::strong_count(&outage) > 1 {
                    let _ = std::mem::take(&mut *outage).set(());
                }
            }
        }
    }

    /// Brings the members into line with the orders given.
    pub(super) fn obey(&self) {
        let orders = self.state.orders.lock();
        for member in &self.members {
            let order = orders.of(&member.id);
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
