//! Orders for every replica that shares the store.
//!
//! They are one record, in which the later of two orders to a backend wins. Each replica merges the
//! store's record with its own, and writes back what the store lacks.

mod record;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use self::record::Given;
pub use self::record::Record;
use super::moment::Moment;
use super::{Member, Order, Pool, Pools};
use crate::store::{self, Change, Shared, State, Swap, Watcher};

const KEY: &str = "orders:v1";
const RECORD_TTL: Duration = Duration::from_secs(90 * 24 * 3600);
const MAX_SWAPS: usize = 5;
const RENEWAL: Duration = Duration::from_secs(3600);
/// Between attempts at the store, and between a replica's reports that a backend is still in use.
const PAUSE: Duration = Duration::from_secs(1);
const BUSY_TTL: Duration = Duration::from_secs(3);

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
