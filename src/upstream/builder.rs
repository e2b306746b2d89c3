//! Builds one pool, and carries over the state of the one before it.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use pingora_load_balancing::Backends;
use tokio::time::{Instant, timeout};

use super::backend::Backend;
use super::discovery::{Discovered, Listing};
use super::health::{CheckedBackends, Target};
use super::pool::PoolState;
use super::selection::RoutingCache;
use super::version::Version;
use super::{Endpoint, Inheritance, Member, Pool, Upstreams, membership};
use crate::config::{self, Config};
use crate::tls;

/// How long a change of members waits for the first probes of those that are new.
const NEWCOMERS_AWAITED: Duration = Duration::from_millis(100);

pub struct PoolBuilder<'a> {
    pub upstreams: &'a Upstreams,
    pub config: &'a Config,
    pub tls: &'a tls::Contexts,
    pub inherited: &'a Inheritance,
}

/// A pool's members-to-be, whose probes have begun.
struct Candidates {
    backends: Backends,
    found: Vec<Arc<Discovered>>,
    /// In the same order.
    targets: Vec<Arc<Target>>,
}

impl PoolBuilder<'_> {
    pub async fn build(
        &self,
        settings: &config::Pool,
        listing: Listing,
        previous: Option<&Arc<Pool>>,
    ) -> Arc<Pool> {
        let Upstreams {
            discovery, meters, ..
        } = self.upstreams;
        let mut candidates = self.candidates(settings, &listing, HashSet::new()).await;
        // A start, or a reload that changes the pool, waits for every first probe.
        let slow = match previous.filter(|it| it.settings == *settings) {
            Some(previous) => slow_newcomers(previous, &candidates).await,
            None => Vec::new(),
        };
        let (left_out, awaited): (HashSet<_>, Vec<_>) = slow.into_iter().unzip();
        if !left_out.is_empty() {
            candidates = self.candidates(settings, &listing, left_out).await;
        }
        let (source, routing) = (
            discovery.watch_of(&settings.name),
            self.config.caches.routing,
        );
        let is_same = |pool: &&Arc<Pool>| {
            pool.is_made_of(
                settings,
                (&listing, source.as_ref()),
                &candidates.found,
                routing,
            )
        };
        if let Some(same) = previous.filter(is_same).filter(|_| awaited.is_empty()) {
            return Arc::clone(same);
        }
        let previous = previous.map(Arc::as_ref);
        let state = previous.map_or_else(|| self.state(&settings.name), |it| Arc::clone(&it.state));
        let members = self
            .members(&settings.name, candidates, &state.version, previous)
            .await;
        let handed_over = (self.inherited.names.get(&settings.name)).map_or(&[][..], Vec::as_slice);
        let backups = members.iter().filter(|it| it.settings.is_backup());
        let backup_levels = BTreeSet::from_iter(backups.map(|it| it.settings.level));
        Arc::new(Pool {
            settings: settings.clone(),
            removed: membership::removed(previous, handed_over, &members),
            awaited: awaited.into(),
            backup_levels: backup_levels.into_iter().collect(),
            dns: Arc::clone(&discovery.dns),
            routing: RoutingCache::new(
                &settings.balance,
                &members,
                routing,
                Arc::clone(&meters.routing),
            ),
            by_id: members.iter().map(|m| (m.id.clone(), m.index)).collect(),
            listing,
            source,
            members,
            state,
        })
    }

    async fn candidates(
        &self,
        settings: &config::Pool,
        listing: &Listing,
        left_out: HashSet<Endpoint>,
    ) -> Candidates {
        let Upstreams {
            discovery, health, ..
        } = self.upstreams;
        let (backends, found) = discovery
            .discover(settings, listing, left_out, self.tls)
            .await;
        let watch =
            |it: &Arc<Discovered>| health.watch(&it.endpoint, settings, &self.inherited.verdicts);
        Candidates {
            targets: found.iter().map(watch).collect(),
            backends,
            found,
        }
    }

    /// For a pool that this process has not had.
    fn state(&self, pool: &str) -> Arc<PoolState> {
        let orders = self.inherited.orders.get(pool).cloned();
        Arc::new(PoolState {
            version: self.upstreams.version.child(),
            orders: orders.unwrap_or_default().into(),
            obeyed: HashMap::from_iter(self.inherited.fleet_orders.times_in(pool)).into(),
            ..PoolState::default()
        })
    }

    async fn members(
        &self,
        pool: &str,
        candidates: Candidates,
        version: &Arc<Version>,
        previous: Option<&Pool>,
    ) -> Box<[Member]> {
        let Candidates {
            backends,
            found,
            targets,
        } = candidates;
        let names = (found.iter()).map(|it| format!("{} of pool {pool}", it.settings.name));
        let backends =
            CheckedBackends::new(backends, &targets, names.collect(), Arc::clone(version)).await;
        let members = found.iter().zip(targets).enumerate();
        let members = members.map(|(index, (found, health))| Member {
            settings: found.settings.clone(),
            id: Member::id_of(&found.settings),
            endpoint: found.endpoint.clone(),
            health,
            state: self.backend(&found.settings, &found.endpoint, previous),
            backends: Arc::clone(&backends),
            index,
            pool_version: Arc::clone(version),
            ready_at: Version::NEVER.into(),
        });
        members.collect()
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
        let backend = Backend::new(Arc::clone(&self.upstreams.meters.connection));
        // Only the way to speak to it has changed, so its open connections are still good.
        if let Some(old) = namesake.filter(|old| old.endpoint.socket == endpoint.socket) {
            *backend.outage.lock() = old.next_outage();
        }
        if previous.is_some() {
            backend.restored.mark(Instant::now());
        }
        Arc::new(backend)
    }
}

/// The new backends whose first probe is slow. They join later, so that they hold up no other change.
/// A pool that has no other backend for new work waits for them.
async fn slow_newcomers(
    previous: &Pool,
    Candidates { found, targets, .. }: &Candidates,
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
