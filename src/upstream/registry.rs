//! Builds pools from a configuration, and carries their state from one to the next.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::backend::Backend;
use super::discovery::Discovery;
use super::health::{CheckedBackends, HealthCache, Verdicts};
use super::orders::Orders;
use super::pool::PoolState;
use super::selection::RoutingCache;
use super::version::Version;
use super::{Endpoint, Member, Pool};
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
}

pub struct Upstreams {
    pub discovery: Discovery,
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
        Inheritance {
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
        let Discovery { dns, changed } = &self.discovery;
        dns.follow(config, &inherited.addresses, changed).await;
        let current: HashMap<_, _> = current.iter().map(|pool| (pool.name(), pool)).collect();
        let mut pools = Pools::new();
        for settings in &config.pools {
            let previous = current.get(settings.name.as_str()).copied();
            pools.push(self.pool(config, settings, tls, previous, inherited).await);
        }
        for member in members(&pools) {
            member.health.first_verdict.wait().await;
        }
        for pool in &pools {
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
        tls: &tls::Contexts,
        previous: Option<&Arc<Pool>>,
        inherited: &Inheritance,
    ) -> Arc<Pool> {
        let (backends, found) = self.discovery.discover(settings, tls).await;
        let watch = |endpoint| self.health.watch(endpoint, settings, &inherited.verdicts);
        let targets: Vec<_> = found.iter().map(|found| watch(&found.endpoint)).collect();
        let routing = config.caches.routing;
        let state = match previous {
            Some(same) if same.is_made_of(settings, &found, routing) => return Arc::clone(same),
            Some(previous) => Arc::clone(&previous.state),
            None => {
                let orders = inherited.orders.get(&settings.name).cloned();
                Arc::new(PoolState {
                    version: self.version.child(),
                    orders: orders.unwrap_or_default().into(),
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
        Arc::new(Pool {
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
        if previous.is_some() {
            backend.restored.mark(Instant::now());
        }
        Arc::new(backend)
    }

    /// Lets go of what only the replaced pools used.
    pub fn commit(&self, config: &Config, pools: &Pools, replaced: &Pools) {
        for pool in pools {
            pool.state.orders.lock().retain(&pool.settings.backends);
        }
        let kept: HashSet<_> = members(pools).map(|m| Arc::as_ptr(&m.state)).collect();
        let removed = members(replaced).filter(|m| !kept.contains(&Arc::as_ptr(&m.state)));
        removed.for_each(|member| member.state.connections.retire());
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
