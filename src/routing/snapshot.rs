//! One configuration, ready to serve. A request keeps the one it began under.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::{Facts, Router};
use crate::affinity::{Pins, Rule, Unwrapper};
use crate::config::{Config, Listener};
use crate::kv::{Keyspace, Keyspaces};
use crate::telemetry::Traffic;
use crate::tls;
use crate::upstream::{Pool, Pools};
use crate::worker::{Local, LocalRef, PerWorker};

const ALT_SVC_SECONDS: u32 = 86_400;

pub struct Snapshot {
    pub config: Config,
    pub tls: tls::Contexts,
    pub pools: Pools,
    /// The URL parameters in which any pool finds session ids.
    pub secret_parameters: Vec<String>,
    /// `None` unless there is a secret, and a pool whose ids may be wrapped.
    pub unwrapper: Option<Unwrapper>,
    /// Where each of the configuration's listeners is bound, by which a connection knows its own.
    pub addresses: Vec<SocketAddr>,
    pub router: Router,
    /// Of the routes that have names, by name.
    pub traffic: BTreeMap<String, Arc<Traffic>>,
    /// A URL may be cached by one route, and changed through another.
    pub shares_cached_urls: bool,
    /// A pool has `proxy_protocol`, and so needs the address that each client has connected to.
    pub sends_proxy_protocol: bool,
    /// A listener passes some names on as TCP, and serves the others as HTTPS.
    pub has_tcp_beside_http: bool,
    /// For each listener that has HTTP/3.
    alt_svc: Vec<(SocketAddr, String)>,
    route_traffic: Vec<Option<Arc<Traffic>>>,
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
            .map(|pool| Rule::of(pool, pins, &config.secrets).map(Arc::new))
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
            unwrapper: Unwrapper::of(&config),
            router: Router::new(&config.routes),
            addresses: config.listeners.iter().map(|it| it.address).collect(),
            traffic: BTreeMap::new(),
            shares_cached_urls: config.routes.iter().any(|it| it.cache.is_some())
                && (config.routes.iter()).any(|it| !it.matcher.conditions.is_empty()),
            sends_proxy_protocol: config.pools.iter().any(|it| it.proxy_protocol.is_some()),
            has_tcp_beside_http: (config.listeners.iter())
                .any(|it| it.tcp.is_some() && it.serves_http()),
            alt_svc: Vec::new(),
            route_traffic: Vec::new(),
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

    /// `addresses` are where the listeners are bound, in the configuration's order.
    pub fn bound_to(mut self, addresses: Vec<SocketAddr>) -> Self {
        let offer = |(listener, address): (&Listener, &SocketAddr)| {
            let port = listener.http3?.port.unwrap_or(address.port());
            Some((*address, format!("h3=\":{port}\"; ma={ALT_SVC_SECONDS}")))
        };
        self.alt_svc = self
            .config
            .listeners
            .iter()
            .zip(&addresses)
            .filter_map(offer)
            .collect();
        Self { addresses, ..self }
    }

    /// What tells the clients of this listener of HTTP/3.
    pub fn alt_svc(&self, listener: Option<SocketAddr>) -> Option<&str> {
        let found = self
            .alt_svc
            .iter()
            .find(|(address, _)| Some(*address) == listener);
        found.map(|(_, value)| &**value)
    }

    /// Puts the `redis` routes into service, in place of those before.
    pub fn with_keys(mut self, keyspaces: &Keyspaces) -> Self {
        self.keyspaces = keyspaces.serve(&self.config.routes);
        self
    }

    /// Begins to count the requests of named routes, from where `old` had got to.
    pub fn with_traffic_of(mut self, old: &Self) -> Self {
        for route in &self.config.routes {
            self.route_traffic.push(route.name.as_ref().map(|name| {
                let kept_or_new = || old.traffic.get(name).cloned().unwrap_or_default();
                Arc::clone(self.traffic.entry(name.clone()).or_insert_with(kept_or_new))
            }));
        }
        self
    }

    /// These settings with nowhere to send a request, for the time before the first probes.
    pub fn empty(config: &Config, tls: &tls::Contexts, pins: &Arc<Pins>) -> Self {
        let mut config = config.clone();
        config.routes.clear();
        config.pools.clear();
        Self::new(config, tls.clone(), Pools::new(), pins)
    }

    /// An index into the configuration's routes.
    pub fn route(&self, facts: &Facts) -> Option<usize> {
        self.router.find(&self.config.routes, facts)
    }

    /// The listener that is bound to this address, and its index.
    pub fn listener(&self, address: SocketAddr) -> Option<(usize, &Listener)> {
        let index = self.addresses.iter().position(|it| *it == address)?;
        Some((index, self.config.listeners.get(index)?))
    }

    /// The counters of the route at this index, if it has a name.
    pub fn traffic_of(&self, route: usize) -> Option<&Traffic> {
        self.route_traffic.get(route)?.as_deref()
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
