//! Builds pools from a configuration, and carries their state from one to the next.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::backend::Backend;
use super::discovery::{Discovery, Listing};
use super::fleet::{self, FleetOrders};
use super::health::{CheckedBackends, HealthCache, Verdicts};
use super::orders::Orders;
use super::pool::PoolState;
use super::selection::RoutingCache;
use super::version::Version;
use super::{Endpoint, Member, Pool, membership};
use crate::config::{self, Config};
use crate::store::Shared;
use crate::telemetry::{CacheMeter, CacheReading};
use crate::tls;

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
    /// For each pool, those of its members and then of those that it saw removed.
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
                pool.known_names().map(Into::into).collect(),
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
        let (backends, found) = self.discovery.discover(settings, &listing, tls).await;
        let source = self.discovery.watch_of(&settings.name);
        let watch = |endpoint| self.health.watch(endpoint, settings, &inherited.verdicts);
        let targets: Vec<_> = found.iter().map(|found| watch(&found.endpoint)).collect();
        let routing = config.caches.routing;
        let state = match previous {
            Some(same)
                if same.is_made_of(settings, (&listing, source.as_ref()), &found, routing) =>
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
        let handed_over = inherited.names.get(&settings.name).into_iter().flatten();
        let earlier = (previous.into_iter().flat_map(|it| it.known_names()))
            .chain(handed_over.map(String::as_str));
        let backups = members
            .iter()
            .map(|it| &it.settings)
            .filter(|it| it.is_backup());
        Arc::new(Pool {
            removed: membership::removed(earlier, &members),
            backup_levels: BTreeSet::from_iter(backups.map(|it| it.level))
                .into_iter()
                .collect(),
            listing,
            source,
            dns: Arc::clone(&self.discovery.dns),
            settings: settings.clone(),
            routing: RoutingCache::new(&settings.balance, &members, routing, meter),
            by_name: members.iter().map(|m| (m.name().into(), m.index)).collect(),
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
        let namesake = previous.and_then(|pool| pool.members.get(pool.index_of(&settings.name)?));
        if let Some(same) = namesake.filter(|old| old.endpoint == *endpoint) {
            if same.settings.drain && !settings.drain {
                same.state.restored.mark(Instant::now());
            }
            return Arc::clone(&same.state);
        }
        let backend = Backend::new(Arc::clone(&self.meters.connection));
        // Only the way to speak to it has changed, so its open connections are still good.
        let is_same_server = |old: &&Member| {
            old.endpoint.socket == endpoint.socket && old.settings.instance == settings.instance
        };
        if let Some(old) = namesake.filter(is_same_server) {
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
        self.health.retain(members(pools).map(|m| &m.health));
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
