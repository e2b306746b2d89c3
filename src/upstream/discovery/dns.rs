//! The addresses of backends' host names, kept up to date off the request path.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use log::{info, warn};
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::resolver::{Resolved, Resolver};
use crate::config::{Address, Config};

/// A record's TTL is held to these. The hosts file has none, so it is read at the longest.
const SHORTEST_TTL: Duration = Duration::from_secs(1);
const LONGEST_TTL: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(1);
/// Longer than the resolver's own patience, or a server that ignores one family would hide the other.
const LOOKUP_LIMIT: Duration = Duration::from_secs(60);
/// How long start-up or a reload waits for new names before it goes on without them.
const FIRST_ANSWER_LIMIT: Duration = Duration::from_secs(3);
const MAX_ADDRESSES: usize = 1024;

type Addresses = HashMap<String, Vec<IpAddr>>;

#[derive(Default)]
pub struct Dns {
    watched: Mutex<HashMap<String, Watched>>,
    resolver: Arc<Resolver>,
}

struct Watched {
    name: Arc<Name>,
    _resolving: AbortOnDropHandle<()>,
}

struct Name {
    host: String,
    /// The last good answer, sorted.
    addresses: Mutex<Vec<IpAddr>>,
    asked: SetOnce<()>,
}

impl Dns {
    /// Watches the names in `config` and no others. `known` has answers from an earlier process.
    pub async fn follow(&self, config: &Config, known: &Addresses, changed: &Arc<Notify>) {
        let backends = config.pools.iter().flat_map(|pool| &pool.backends);
        let hosts = backends.filter_map(|backend| match &backend.address {
            Address::Name { host, .. } => Some(host),
            Address::Ip(_) | Address::Unix(_) => None,
        });
        let hosts: HashSet<_> = hosts.collect();
        self.resolver.use_servers(&config.dns_servers);
        self.watched.lock().retain(|host, _| hosts.contains(host));
        let mut unknown = Vec::new();
        for host in hosts {
            self.watched.lock().entry(host.clone()).or_insert_with(|| {
                let name = Arc::new(Name {
                    host: host.clone(),
                    addresses: Mutex::new(known.get(host).cloned().unwrap_or_default()),
                    asked: SetOnce::new(),
                });
                if !known.contains_key(host) {
                    unknown.push(Arc::clone(&name));
                }
                let (resolver, changed) = (Arc::clone(&self.resolver), Arc::clone(changed));
                let resolving = tokio::spawn(Arc::clone(&name).keep_resolving(resolver, changed));
                let _resolving = AbortOnDropHandle::new(resolving);
                Watched { name, _resolving }
            });
        }
        let deadline = Instant::now() + FIRST_ANSWER_LIMIT;
        for name in unknown {
            let _ = timeout_at(deadline, name.asked.wait()).await;
        }
    }

    pub fn addresses(&self, host: &str) -> Vec<IpAddr> {
        let watched = self.watched.lock();
        watched
            .get(host)
            .map_or_else(Vec::new, |entry| entry.name.addresses.lock().clone())
    }

    pub fn export(&self) -> Addresses {
        let watched = self.watched.lock();
        let all = watched
            .iter()
            .map(|(host, entry)| (host.clone(), entry.name.addresses.lock().clone()));
        all.filter(|(_, addresses)| !addresses.is_empty()).collect()
    }
}

impl Name {
    async fn keep_resolving(self: Arc<Self>, resolver: Arc<Resolver>, changed: Arc<Notify>) {
        let mut failing = false;
        loop {
            let answer = self.look_up(&resolver).await;
            match &answer {
                Ok(Resolved { addresses, .. }) if *addresses != *self.addresses.lock() => {
                    info!("{} is at {addresses:?}", self.host);
                    self.addresses.lock().clone_from(addresses);
                    changed.notify_one();
                }
                Err(cause) if !failing => {
                    warn!(
                        "cannot resolve {}, so any earlier answer stands: {cause}",
                        self.host
                    );
                }
                _ => {}
            }
            failing = answer.is_err();
            let _ = self.asked.set(());
            let ttl = answer.map_or(RETRY, |answer| answer.ttl);
            sleep(ttl.clamp(SHORTEST_TTL, LONGEST_TTL)).await;
        }
    }

    async fn look_up(&self, resolver: &Resolver) -> Result<Resolved, String> {
        let earlier = self.addresses.lock().clone();
        let mut answer = timeout(LOOKUP_LIMIT, resolver.look_up(&self.host, &earlier))
            .await
            .map_err(|_| "no answer came in time")?
            .map_err(|cause| cause.to_string())?;
        answer.addresses.sort_unstable();
        answer.addresses.dedup();
        answer.addresses.truncate(MAX_ADDRESSES);
        if answer.addresses.is_empty() {
            return Err("it has no address".into());
        }
        Ok(answer)
    }
}
