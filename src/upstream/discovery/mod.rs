//! Where a pool's backends come from.
//!
//! A pool's settings list them, or one of the `sources` does. Pingora is given either list by a
//! `ServiceDiscovery`, which answers at once from what was last learned. When more is learned,
//! [`Discovery::changed`] is notified, and the pools are built again.

mod dns;
mod listed;
mod sources;
mod watch;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use log::warn;
use parking_lot::Mutex;
use pingora_load_balancing::{Backend, Backends, Extensions};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

pub(super) use self::dns::Dns;
use self::listed::Listed;
pub(super) use self::sources::list_once;
pub use self::watch::{SourceReading, Watch};
use super::Endpoint;
use crate::config::{self, Config};
use crate::tls;

/// How long start-up or a reload waits for new sources before it goes on without them.
const FIRST_ANSWER_LIMIT: Duration = Duration::from_secs(5);

/// A pool's backends, before any host name is resolved.
pub type Listing = Arc<[config::Backend]>;

#[derive(Default)]
pub struct Discovery {
    pub(super) dns: Arc<Dns>,
    /// By pool.
    watches: Mutex<HashMap<String, Arc<Watch>>>,
    pub changed: Arc<Notify>,
}

/// What goes in the `ext` of each `Backend`.
pub(super) struct Discovered {
    pub settings: config::Backend,
    pub endpoint: Endpoint,
}

impl Discovery {
    /// Watches the sources in `config` and no others, and gives each pool's listing. Until a new
    /// source answers, its pool has what `earlier` gives for its name.
    pub(super) async fn follow(
        &self,
        config: &Config,
        earlier: impl Fn(&str) -> Option<Listing>,
    ) -> Vec<Listing> {
        self.dns.resolver.use_servers(&config.dns_servers);
        let (old, mut started) = (self.watches.lock().clone(), Vec::new());
        let watch = |pool: &config::Pool| {
            let (name, settings) = (&pool.name, pool.discovery.as_ref()?);
            let kept = old
                .get(name)
                .filter(|it| it.is_for(settings, &config.dns_servers));
            let watch = kept.cloned().unwrap_or_else(|| {
                let known = earlier(name).unwrap_or_default();
                let new = Arc::new(Watch::start(
                    name,
                    settings,
                    &config.dns_servers,
                    &known,
                    &self.changed,
                ));
                started.push(Arc::clone(&new));
                new
            });
            Some((name.clone(), watch))
        };
        *self.watches.lock() = config.pools.iter().filter_map(watch).collect();
        let deadline = Instant::now() + FIRST_ANSWER_LIMIT;
        for watch in started {
            let _ = timeout_at(deadline, watch.first_answer()).await;
        }
        let listing = |pool: &config::Pool| match self.watch_of(&pool.name) {
            Some(watch) => watch.listing(),
            None => pool.backends.as_slice().into(),
        };
        let listings = config.pools.iter().map(listing).collect();
        // A request that outlasts the reload holds its pool, and so the pool's watch.
        let is_replaced = |(name, watch): &(&String, &Arc<Watch>)| {
            self.watch_of(name)
                .is_none_or(|it| !Arc::ptr_eq(&it, watch))
        };
        old.iter()
            .filter(is_replaced)
            .for_each(|(_, watch)| watch.stop());
        listings
    }

    pub(super) fn watch_of(&self, pool: &str) -> Option<Arc<Watch>> {
        self.watches.lock().get(pool).cloned()
    }

    /// The pool's `Backends`, and what its source found, in the source's order.
    pub(super) async fn discover(
        &self,
        pool: &config::Pool,
        listing: &Listing,
        left_out: HashSet<Endpoint>,
        tls: &tls::Contexts,
    ) -> (Backends, Vec<Arc<Discovered>>) {
        let backends = Backends::new(Box::new(Listed {
            pool: pool.clone(),
            listing: Arc::clone(listing),
            left_out,
            tls: tls.client(pool).cloned(),
            dns: Arc::clone(&self.dns),
        }));
        if let Err(cause) = backends.update(|_| {}).await {
            warn!("cannot discover the backends of {}: {cause}", pool.name);
        }
        let set = backends.get_backend();
        let mut ordered: Vec<_> = set.iter().collect();
        ordered.sort_unstable_by_key(|backend| backend.weight);
        let found = ordered.iter().filter_map(|b| b.ext.get().cloned());
        (backends, found.collect())
    }
}

/// Pingora tells backends apart by address and weight, and two members may share both, so `weight`
/// holds the member's index. The settings have the real one.
fn backend_set(found: impl Iterator<Item = Discovered>) -> BTreeSet<Backend> {
    let backends = found.enumerate().map(|(weight, found)| {
        let (addr, mut ext) = (found.endpoint.nominal_address(), Extensions::new());
        ext.insert(Arc::new(found));
        Backend { addr, weight, ext }
    });
    backends.collect()
}
