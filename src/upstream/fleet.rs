//! Orders for every replica that shares the store.
//!
//! They are one record, in which the later of two orders to a backend wins. Each replica merges the
//! store's record with its own, and writes back what the store lacks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::moment::Moment;
use super::{Member, Order, Pool, Pools};
use crate::store::{self, Change, Shared, State, Swap, Watcher};
use crate::unix_time;

const KEY: &str = "orders:v1";
const RECORD_TTL: Duration = Duration::from_secs(90 * 24 * 3600);
const MAX_ORDERS: usize = 1024;
const LATEST_KEPT: usize = 256;
const MAX_SWAPS: usize = 5;
const RENEWAL: Duration = Duration::from_secs(3600);
/// Between attempts at the store, and between a replica's reports that a backend is still in use.
const PAUSE: Duration = Duration::from_secs(1);
const BUSY_TTL: Duration = Duration::from_secs(3);

/// By pool, and then by backend.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record(BTreeMap<String, BTreeMap<String, Given>>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Given {
    /// Since 1970.
    at_ms: u64,
    order: Order,
}

impl Record {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn of(&self, pool: &str) -> impl Iterator<Item = (&String, Given)> + use<'_> {
        self.0
            .get(pool)
            .into_iter()
            .flatten()
            .map(|(name, given)| (name, *given))
    }

    /// For each name in this pool, when its order was given.
    pub(super) fn times_in(&self, pool: &str) -> impl Iterator<Item = (String, u64)> + use<'_> {
        self.of(pool)
            .map(|(name, given)| (name.clone(), given.at_ms))
    }

    /// It is later than every other order in the pool, whatever the clocks say.
    fn give(&mut self, pool: &str, name: &str, order: Order) {
        let after_all = self
            .of(pool)
            .map(|(_, it)| it.at_ms.saturating_add(1))
            .max();
        let at_ms = (unix_time::since_epoch().as_millis() as u64).max(after_all.unwrap_or(0));
        let (orders, given) = (
            self.0.entry(pool.into()).or_default(),
            Given { at_ms, order },
        );
        let covered = orders
            .iter_mut()
            .filter(|(id, _)| Member::configured_name(id) == name);
        covered.for_each(|(_, earlier)| *earlier = given);
        orders.insert(name.into(), given);
    }

    /// Every replica drops the same ones for room: never the latest, and of the rest first those that
    /// enable, then those that drain, each from the oldest.
    fn merge(&mut self, other: &Self) {
        let mut latest = BTreeMap::new();
        for (pool, orders) in self.0.iter().chain(&other.0) {
            for (name, given) in orders {
                let kept = latest.entry((pool.clone(), name.clone())).or_insert(*given);
                *kept = (*kept).max(*given);
            }
        }
        let mut all = Vec::from_iter(latest);
        all.sort_by_key(|(_, it)| it.at_ms);
        let older = all.len().saturating_sub(LATEST_KEPT);
        all[..older].sort_by_key(|(_, it)| it.order);
        self.0.clear();
        for ((pool, name), given) in all.into_iter().rev().take(MAX_ORDERS) {
            self.0.entry(pool).or_default().insert(name, given);
        }
    }
}

pub struct FleetOrders {
    store: Arc<Shared>,
    known: Mutex<Record>,
    changed: Arc<Changed>,
}

#[derive(Default)]
struct Changed {
    notify: Notify,
    /// The other replicas need a moment after this to hear of an order, and to report their use.
    at: Moment,
}

impl Changed {
    fn note(&self) {
        self.at.mark(Instant::now());
        self.notify.notify_one();
    }
}

impl Watcher for Changed {
    fn notice(&self, change: Change<'_>) {
        if let Change::Key { key: KEY, .. } | Change::Listening | Change::Reverted = change {
            self.note();
        }
    }
}

impl FleetOrders {
    pub(super) fn new(store: Arc<Shared>) -> Self {
        let changed = Arc::<Changed>::default();
        if let Some(store) = store.announced() {
            store.watch(Arc::downgrade(&changed) as _);
        }
        Self {
            store,
            known: Mutex::default(),
            changed,
        }
    }

    pub fn is_shared(&self) -> bool {
        self.store.announced().is_some()
    }

    pub(super) fn export(&self) -> Record {
        self.known.lock().clone()
    }

    /// For a process that has yet to serve. If the store is down, it is asked again later.
    pub(super) async fn begin(&self, inherited: &Record) {
        self.known.lock().merge(inherited);
        let _ = self.synchronise().await;
    }

    /// Returns whether the store has the order. If not, it is written when the store returns.
    pub async fn give(&self, pool: &Pool, name: &str, order: Order) -> bool {
        let _ = self.synchronise().await;
        self.known.lock().give(pool.name(), name, order);
        self.apply(pool);
        self.changed.note();
        self.synchronise().await.is_ok()
    }

    /// Carries out each order once, so that a later order to this replica alone overrides it.
    pub(super) fn apply(&self, pool: &Pool) {
        let known = self.known.lock();
        let times = known.times_in(pool.name()).collect();
        let obeyed = std::mem::replace(&mut *pool.state.obeyed.lock(), times);
        let is_new = |(name, given): &(&String, Given)| obeyed.get(*name) != Some(&given.at_ms);
        let mut new = Vec::from_iter(known.of(pool.name()).filter(is_new));
        new.sort_by_key(|(_, given)| *given);
        new.into_iter()
            .for_each(|(name, given)| pool.order(name, given.order));
    }

    async fn synchronise(&self) -> Result<(), store::Error> {
        let Some(store) = self.store.announced() else {
            return Ok(());
        };
        for _ in 0..MAX_SWAPS {
            let entry = store.load_entry(KEY).await?;
            let stored = entry
                .as_ref()
                .and_then(|it| serde_json::from_slice(&it.value).ok());
            let stored: Record = stored.unwrap_or_default();
            self.known.lock().merge(&stored);
            let merged = self.export();
            if merged == stored && entry.as_ref().is_none_or(|it| it.ttl > RECORD_TTL / 2) {
                return Ok(());
            }
            self.changed.at.mark(Instant::now());
            // Text and numbers always serialise.
            let value = serde_json::to_vec(&merged).unwrap_or_default().into();
            let expected = entry.as_ref().map(|it| &it.value[..]);
            if store
                .compare_and_swap(KEY, expected, value, RECORD_TTL)
                .await?
                == Swap::Written
            {
                return Ok(());
            }
        }
        Err(store::Error::Down)
    }

    /// Never ends. `pools` gives those that are in service.
    pub async fn follow(&self, pools: impl Fn() -> Pools) {
        let orders = async {
            loop {
                let _ = timeout(RENEWAL, self.changed.notify.notified()).await;
                while self.synchronise().await.is_err() {
                    sleep(PAUSE).await;
                    self.changed.at.mark(Instant::now());
                }
                pools().iter().for_each(|pool| self.apply(pool));
            }
        };
        let reports = async {
            while let Some(store) = self.store.remote() {
                sleep(PAUSE).await;
                for key in self.busy_keys(&pools()) {
                    let _ = store.store(&key, "1".into(), BUSY_TTL).await;
                }
            }
        };
        tokio::join!(orders, reports);
    }

    /// Only this replica knows of its requests, its connections and the cookies that it has seen.
    fn busy_keys(&self, pools: &Pools) -> Vec<String> {
        let (known, mut keys) = (self.known.lock(), Vec::new());
        for pool in pools {
            let held_back = known
                .of(pool.name())
                .filter(|(_, it)| it.order != Order::Enable);
            let usage = held_back.flat_map(|(name, _)| pool.usage_of(name));
            let busy = usage.filter(|it| it.is_held_back && (!it.is_over() || it.idle_for < PAUSE));
            keys.extend(busy.map(|it| busy_key(pool, it.id)));
        }
        keys
    }

    /// Whether any replica may still be using a backend that the fleet has been ordered off.
    pub async fn is_busy(&self, pool: &Pool, id: &str) -> Result<bool, store::Error> {
        let is_held_back = || {
            let known = self.known.lock();
            let orders = known
                .of(pool.name())
                .filter(|(name, _)| Member::names_for(id).contains(&name.as_str()));
            orders
                .map(|(_, given)| given)
                .max()
                .is_some_and(|it| it.order != Order::Enable)
        };
        let Some(store) = self.store.remote().filter(|_| is_held_back()) else {
            return Ok(false);
        };
        // An order that the store lacks has reached nobody.
        self.synchronise().await?;
        let states = store.inspect(&[busy_key(pool, id)]).await?;
        let is_settled = (self.changed.at.age(Instant::now())).is_none_or(|age| age >= BUSY_TTL);
        Ok(!is_settled || matches!(states[..], [State::Live(_)]))
    }
}

fn busy_key(pool: &Pool, id: &str) -> String {
    format!("busy:v1:{}:{id}", pool.name())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The record outlives any release.
    #[test]
    fn a_record_of_version_one_is_read_whole() {
        let text = r#"{"web":{"a":{"at_ms":5,"order":"drain"}}}"#;
        let record: Record = serde_json::from_str(text).unwrap();
        assert_eq!(serde_json::to_string(&record).unwrap(), text);
    }

    #[test]
    fn replicas_agree_on_a_merge_and_keep_the_orders_that_matter() {
        let (mut first, mut second) = (Record::default(), Record::default());
        first.give("web", "old", Order::Disable);
        (0..MAX_ORDERS).for_each(|it| second.give("web", &it.to_string(), Order::Enable));
        let (mut one, mut other) = (first.clone(), second.clone());

        one.merge(&second);
        other.merge(&first);

        assert_eq!(one, other);
        assert_eq!(one.of("web").count(), MAX_ORDERS);
        assert_eq!(one.0["web"]["old"].order, Order::Disable);
    }

    #[test]
    fn a_full_record_takes_a_new_order_for_every_pod_of_its_name() {
        let mut record = Record::default();
        (0..MAX_ORDERS).for_each(|it| record.give("web", &format!("{it}@pod"), Order::Disable));

        record.give("web", "7", Order::Enable);
        record.merge(&Record::default());

        assert_eq!(
            ["7", "7@pod"].map(|it| record.0["web"][it].order),
            [Order::Enable; 2]
        );
    }
}
