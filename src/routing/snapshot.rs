//! One configuration, ready to serve. A request keeps the one it began under.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;

use super::router::Router;
use crate::affinity::{Pins, Rule};
use crate::config::Config;
use crate::kv::{Keyspace, Keyspaces};
use crate::tls;
use crate::upstream::{Pool, Pools};
use crate::wire::Request;
use crate::worker::{Local, LocalRef, PerWorker};

pub struct Snapshot {
    pub config: Config,
    pub tls: tls::Contexts,
    pub pools: Pools,
    /// The URL parameters in which any pool finds session ids.
    pub secret_parameters: Vec<String>,
    router: Router,
    keyspaces: Vec<Option<Arc<Keyspace>>>,
    local_pools: Vec<PerWorker<Local<Pool>>>,
    local_rules: Vec<Option<PerWorker<Local<Rule>>>>,
}

fn localise<T>(shared: &Arc<T>) -> PerWorker<Local<T>> {
    PerWorker::new(|| LocalRef::local(shared))
}

impl Snapshot {
    pub fn new(config: Config, tls: tls::Contexts, pools: Pools, pins: &Arc<Pins>) -> Self {
        let rules: Vec<_> = pools
            .iter()
            .map(|pool| Rule::of(pool, pins).map(Arc::new))
            .collect();
        let secrets = rules
            .iter()
            .flatten()
            .flat_map(|rule| rule.secret_parameters());
        Self {
            secret_parameters: BTreeSet::from_iter(secrets)
                .into_iter()
                .map(Into::into)
                .collect(),
            router: Router::new(&config.routes),
            keyspaces: Vec::new(),
            local_pools: pools.iter().map(localise).collect(),
            local_rules: rules
                .iter()
                .map(|rule| rule.as_ref().map(localise))
                .collect(),
            config,
            tls,
            pools,
        }
    }

    /// Puts the `redis` routes into service, in place of those before.
    pub fn with_keys(mut self, keyspaces: &Keyspaces) -> Self {
        self.keyspaces = keyspaces.serve(&self.config.routes);
        self
    }

    /// These settings with nowhere to send a request, for the time before the first probes.
    pub fn empty(config: &Config, pins: &Arc<Pins>) -> Self {
        let mut config = config.clone();
        config.routes.clear();
        config.pools.clear();
        Self::new(config, tls::Contexts::default(), Pools::new(), pins)
    }

    /// An index into the configuration's routes.
    pub fn route(&self, request: &Request) -> Option<usize> {
        self.router.find(request.authority(), request.path())
    }

    pub fn trusts(&self, peer: IpAddr) -> bool {
        self.config
            .trusted_proxies
            .iter()
            .any(|network| network.contains(&peer))
    }

    /// The pool at this index of the configuration.
    pub fn pool(&self, index: usize) -> Local<Pool> {
        Local::clone(self.local_pools[index].local())
    }

    /// The affinity of the pool at this index.
    pub fn affinity(&self, index: usize) -> Option<Local<Rule>> {
        Some(Local::clone(self.local_rules[index].as_ref()?.local()))
    }

    /// The keys of the route at this index.
    pub fn keyspace(&self, route: usize) -> Option<&Keyspace> {
        self.keyspaces.get(route)?.as_deref()
    }

    pub fn index_of_pool(&self, name: &str) -> Option<usize> {
        self.pools.iter().position(|pool| pool.name() == name)
    }
}

/// The snapshot that new requests get.
pub struct Current(PerWorker<ArcSwap<LocalRef<Snapshot>>>);

impl Current {
    pub fn new(snapshot: Snapshot) -> Self {
        let snapshot = Arc::new(snapshot);
        Self(PerWorker::new(|| ArcSwap::new(LocalRef::local(&snapshot))))
    }

    pub fn get(&self) -> Local<Snapshot> {
        self.0.local().load_full()
    }

    pub fn replace(&self, snapshot: Snapshot) {
        let snapshot = Arc::new(snapshot);
        self.0
            .iter()
            .for_each(|own| own.store(LocalRef::local(&snapshot)));
    }
}
