//! The pools of one configuration after another, and what they share.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tokio::time::Instant;

use super::builder::PoolBuilder;
use super::discovery::Discovery;
use super::fleet::FleetOrders;
use super::health::HealthCache;
use super::version::Version;
use super::{Inheritance, Member, Pool};
use crate::config::Config;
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

pub struct Upstreams {
    pub discovery: Discovery,
    pub fleet_orders: FleetOrders,
    pub meters: Meters,
    pub health: HealthCache,
    pub(super) version: Arc<Version>,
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
        let builder = PoolBuilder {
            upstreams: self,
            config,
            tls,
            inherited,
        };
        let mut pools = Pools::new();
        for (settings, listing) in config.pools.iter().zip(listings) {
            let previous = current.get(settings.name.as_str()).copied();
            pools.push(builder.build(settings, listing, previous).await);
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
