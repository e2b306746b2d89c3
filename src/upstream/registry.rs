//! Builds pools from a configuration, and carries their state from one to the next.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

use super::backend::Backend;
use super::discovery::{Discovered, Discovery, Listing};
use super::fleet::{self, FleetOrders};
use super::health::{CheckedBackends, HealthCache, Target, Verdicts};
use super::orders::Orders;
use super::pool::PoolState;
use super::selection::RoutingCache;
use super::version::Version;
use super::{Endpoint, Member, Pool, membership};
use crate::config::{self, Config};
use crate::store::Shared;
use crate::telemetry::{CacheMeter, CacheReading};
use crate::tls;

/// How long a change of members waits for the first probes of those that are new.
const NEWCOMERS_AWAITED: Duration = Duration::from_millis(100);

/// In the order of [`Config::pools`].
pub type Pools = Vec<Arc<Pool>>;

#[derive(Clone)]
pub struct Meters {
    pub health: Arc<CacheMeter>,
    pub routing: Arc<CacheMeter>,
    pub connection: Arc<CacheMeter>,
}

/// What one process hands to the next.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Inheritance {
    verdicts: Verdicts,
    orders: HashMap<String, Orders>,
    addresses: HashMap<String, Vec<IpAddr>>,
    /// For each pool that has a source, what that last listed.
    #[serde(skip_serializing_if = "HashMap::is_empty")]
    listings: HashMap<String, Vec<config::Backend>>,
    /// For each pool, the ids of its members and then of those that it saw removed.
    #[serde(skip_serializing_if = "HashMap::is_empty")]
    names: HashMap<String, Vec<String>>,
    #[serde(skip_serializing_if = "fleet::Record::is_empty")]
    fleet_orders: fleet::Record,
}

pub struct Upstreams {
    pub discovery: Discovery,
    pub fleet_orders: FleetOrders,
    pub meters: Meters,
    pub health: HealthCache,
    version: Arc<Version>,
}

impl Upstreams {
    pub fn new(config: &Config, store: Arc<Shared>) -> Self {
        let meter = |name| Arc::new(CacheMeter::new(name));
        let meters = Meters {
            health: meter("health"),
            routing: meter("routing"),
            connection: meter("connection"),
        };
        Self {
            fleet_orders: FleetOrders::new(Arc::clone(&store)),
            health: HealthCache::new(config.caches.health, meters.clone(), store),
            meters,
            discovery: Discovery::default(),
            version: Arc::default(),
        }
    }

    /// Moves with the membership, health or orders of any pool.
    pub fn version(&self) -> u64 {
        self.version.get()
    }

    pub fn export(&self, pools: &Pools) -> Inheritance {
        let orders = pools
            .iter()
            .map(|p| (p.name().to_owned(), p.state.orders.lock().clone()));
        let discovered = pools.iter().filter(|it| it.source.is_some());
        let names = |pool: &Arc<Pool>| {
            (
                pool.name().into(),
                pool.known_ids().map(Into::into).collect(),
            )
        };
        Inheritance {
            listings: discovered
                .map(|it| (it.name().into(), it.listing.to_vec()))
                .collect(),
            names: pools.iter().map(names).collect(),
            fleet_orders: self.fleet_orders.export(),
            verdicts: self.health.export(),
            orders: orders.collect(),
            addresses: self.discovery.dns.export(),
        }
    }

    /// Pools that are ready to serve: every backend has a verdict, and the tables are built.
    pub async fn prepare(
        &self,
        config: &Config,
        tls: &tls::Contexts,
        current: &Pools,
        inherited: &Inheritance,
    ) -> Pools {
        if self.version() == 0 {
            self.fleet_orders.begin(&inherited.fleet_orders).await;
        }
        let current: HashMap<_, _> = current.iter().map(|pool| (pool.name(), pool)).collect();
        let earlier = |name: &str| match current.get(name) {
            Some(pool) => Some(Arc::clone(&pool.listing)),
            None => inherited.listings.get(name).map(|it| it.as_slice().into()),
        };
        let listings = self.discovery.follow(config, earlier).await;
        let Discovery { dns, changed, .. } = &self.discovery;
        dns.follow(&listings, &inherited.addresses, changed).await;
        let mut pools = Pools::new();
        for (settings, listing) in config.pools.iter().zip(listings) {
            let previous = current.get(settings.name.as_str()).copied();
            pools.push(
                self.pool(config, settings, listing, tls, previous, inherited)
                    .await,
            );
        }
        for member in members(&pools) {
            member.health.first_verdict.wait().await;
        }
        for pool in &pools {
            self.fleet_orders.apply(pool);
            pool.obey();
            pool.routing.warm(pool);
        }
        members(&pools).for_each(Member::note_readiness);
        pools
    }

    async fn pool(
        &self,
        config: &Config,
        settings: &config::Pool,
        listing: Listing,
        tls: &tls::Contexts,
        previous: Option<&Arc<Pool>>,
        inherited: &Inheritance,
    ) -> Arc<Pool> {
        let source = self.discovery.watch_of(&settings.name);
        let watch = |found: &Arc<Discovered>| {
            self.health
                .watch(&found.endpoint, settings, &inherited.verdicts)
        };
        let (mut backends, mut found) = self
            .discovery
            .discover(settings, &listing, HashSet::new(), tls)
            .await;
        let mut targets: Vec<_> = found.iter().map(watch).collect();
        let (left_out, awaited): (HashSet<_>, Vec<_>) =
            match previous.filter(|it| it.settings == *settings) {
                Some(previous) => slow_newcomers(previous, &found, &targets)
                    .await
                    .into_iter()
                    .unzip(),
                None => Default::default(),
            };
        if !left_out.is_empty() {
            (backends, found) = self
                .discovery
                .discover(settings, &listing, left_out, tls)
                .await;
            targets = found.iter().map(watch).collect();
        }
        let routing = config.caches.routing;
        let state = match previous {
            Some(same)
                if same.is_made_of(settings, (&listing, source.as_ref()), &found, routing)
                    && awaited.is_empty() =>
            {
                return Arc::clone(same);
            }
            Some(previous) => Arc::clone(&previous.state),
            None => {
                let orders = inherited.orders.get(&settings.name).cloned();
                Arc::new(PoolState {
                    version: self.version.child(),
                    orders: orders.unwrap_or_default().into(),
                    obeyed: HashMap::from_iter(inherited.fleet_orders.times_in(&settings.name))
                        .into(),
                    ..PoolState::default()
                })
            }
        };
        let names =
            (found.iter()).map(|it| format!("{} of pool {}", it.settings.name, settings.name));
        let version = Arc::clone(&state.version);
        let backends = CheckedBackends::new(backends, &targets, names.collect(), version).await;
        let members = found.iter().zip(targets).enumerate();
        let members = members.map(|(index, (found, health))| Member {
            settings: found.settings.clone(),
            id: Member::id_of(&found.settings),
            endpoint: found.endpoint.clone(),
            health,
            state: self.backend(&found.settings, &found.endpoint, previous.map(Arc::as_ref)),
            backends: Arc::clone(&backends),
            index,
            pool_version: Arc::clone(&state.version),
            ready_at: Version::NEVER.into(),
        });
        let members: Box<[Member]> = members.collect();
        let meter = Arc::clone(&self.meters.routing);
        let handed_over = inherited
            .names
            .get(&settings.name)
            .map_or(&[][..], Vec::as_slice);
        let backups = members
            .iter()
            .map(|it| &it.settings)
            .filter(|it| it.is_backup());
        Arc::new(Pool {
            removed: membership::removed(previous.map(Arc::as_ref), handed_over, &members),
            awaited: awaited.into(),
            backup_levels: BTreeSet::from_iter(backups.map(|it| it.level))
                .into_iter()
                .collect(),
            listing,
            source,
            dns: Arc::clone(&self.discovery.dns),
            settings: settings.clone(),
            routing: RoutingCache::new(&settings.balance, &members, routing, meter),
            by_id: members.iter().map(|m| (m.id.clone(), m.index)).collect(),
            members,
            state,
        })
    }

    fn backend(
        &self,
        settings: &config::Backend,
        endpoint: &Endpoint,
        previous: Option<&Pool>,
    ) -> Arc<Backend> {
        let namesake = previous.and_then(|pool| {
            pool.members
                .get(pool.index_of_id(&Member::id_of(settings))?)
        });
        if let Some(same) = namesake.filter(|old| old.endpoint == *endpoint) {
            if same.settings.drain && !settings.drain {
                same.state.restored.mark(Instant::now());
            }
            return Arc::clone(&same.state);
        }
        let backend = Backend::new(Arc::clone(&self.meters.connection));
        // Only the way to speak to it has changed, so its open connections are still good.
        if let Some(old) = namesake.filter(|old| old.endpoint.socket == endpoint.socket) {
            *backend.outage.lock() = old.next_outage();
        }
        if previous.is_some() {
            backend.restored.mark(Instant::now());
        }
        Arc::new(backend)
    }

    /// Lets go of what only the replaced pools used.
    pub fn commit(&self, config: &Config, pools: &Pools, replaced: &Pools) {
        for pool in pools {
            // An order may have come while the pool was being prepared.
            self.fleet_orders.apply(pool);
            pool.obey();
            pool.forget_orders();
        }
        let kept: HashSet<_> = members(pools).map(|m| Arc::as_ptr(&m.state)).collect();
        let removed = members(replaced).filter(|m| !kept.contains(&Arc::as_ptr(&m.state)));
        removed.for_each(|member| member.state.connections.retire());
        let outages: HashSet<_> = members(pools)
            .map(|m| Arc::as_ptr(&m.next_outage()))
            .collect();
        let ended = members(replaced).map(Member::next_outage);
        ended
            .filter(|it| !outages.contains(&Arc::as_ptr(it)))
            .for_each(|it| drop(it.set(())));
        let awaited = pools.iter().flat_map(|pool| &pool.awaited);
        self.health
            .retain(members(pools).map(|m| &m.health).chain(awaited));
        self.health.configure(config.caches.health);
        self.version.bump();
    }

    /// Applies the limits that are set in time.
    pub fn sweep(&self, pools: &Pools) {
        let now = Instant::now();
        for pool in pools {
            pool.routing.sweep(now);
            pool.update_recent(now);
            pool.announce_outages();
            if pool.awaited.iter().any(|it| it.first_verdict.initialized()) {
                self.discovery.changed.notify_one();
            }
            for member in &pool.members {
                member.note_readiness();
                member
                    .state
                    .connections
                    .sweep(&pool.settings.connections, now);
            }
        }
        self.health.each(|target| {
            let probe = &target.probe;
            probe.idle.sweep(&probe.connections.load(), now);
        });
    }

    pub fn flush_routing(&self, pools: &Pools) {
        pools.iter().for_each(|pool| pool.routing.flush());
    }

    pub fn flush_connections(&self, pools: &Pools) {
        members(pools).for_each(|member| member.state.connections.flush());
        self.health.each(|target| target.probe.idle.flush());
    }

    pub fn read_health(&self) -> CacheReading {
        self.meters.health.read(self.health.size())
    }

    pub fn read_routing(&self, pools: &Pools) -> CacheReading {
        let filled = pools.iter().filter(|pool| pool.routing.is_filled()).count();
        self.meters.routing.read(filled)
    }

    pub fn read_connections(&self, pools: &Pools) -> CacheReading {
        let mut idle = members(pools).map(|m| m.state.connections.count()).sum();
        self.health.each(|target| idle += target.probe.idle.count());
        self.meters.connection.read(idle)
    }
}

fn members(pools: &Pools) -> impl Iterator<Item = &Member> {
    pools.iter().flat_map(|pool| &pool.members)
}

/// The new backends whose first probe is slow. They join later, so that they hold up no other change.
/// A pool that has no other backend for new work waits for them.
async fn slow_newcomers(
    previous: &Pool,
    found: &[Arc<Discovered>],
    targets: &[Arc<Target>],
) -> Vec<(Endpoint, Arc<Target>)> {
    let is_judged = |target: &Target| target.first_verdict.initialized();
    let verdicts = targets
        .iter()
        .filter(|it| !is_judged(it))
        .map(|it| it.first_verdict.wait());
    let _ = timeout(NEWCOMERS_AWAITED, join_all(verdicts)).await;
    let all = || found.iter().zip(targets);
    let can_serve =
        all().any(|(it, target)| !it.settings.drain && is_judged(target) && target.passes());
    let is_new = |it: &Discovered| previous.index_of_id(&Member::id_of(&it.settings)).is_none();
    let slow = all().filter(|(it, target)| can_serve && is_new(it) && !is_judged(target));
    slow.map(|(it, target)| (it.endpoint.clone(), Arc::clone(target)))
        .collect()
}
