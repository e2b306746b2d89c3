//! The addresses of backends' host names, kept up to date off the request path.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use log::{info, warn};
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};
use tokio::time::{Instant, sleep_until, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::resolver::{Answer, Question, Resolver};
use crate::config::{Address, Config};

/// A record's TTL is held to these.
const SHORTEST_TTL: Duration = Duration::from_secs(1);
const LONGEST_TTL: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(1);
/// How long start-up or a reload waits for new names before it goes on without them.
const FIRST_ANSWER_LIMIT: Duration = Duration::from_secs(3);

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
    /// The last good answer.
    addresses: Mutex<Vec<SocketAddr>>,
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
                let inherited = known.get(host).map_or(&[][..], Vec::as_slice);
                let watched = Watched::start(host, inherited, &self.resolver, changed);
                if inherited.is_empty() {
                    unknown.push(Arc::clone(&watched.name));
                }
                watched
            });
        }
        let deadline = Instant::now() + FIRST_ANSWER_LIMIT;
        for name in unknown {
            let _ = timeout_at(deadline, name.asked.wait()).await;
        }
    }

    pub fn addresses(&self, host: &str, port: u16) -> Vec<SocketAddr> {
        let watched = self.watched.lock();
        let mut addresses = watched
            .get(host)
            .map_or_else(Vec::new, |entry| entry.name.addresses.lock().clone());
        addresses.iter_mut().for_each(|it| it.set_port(port));
        addresses
    }

    pub fn export(&self) -> Addresses {
        let watched = self.watched.lock();
        let all = watched
            .iter()
            .map(|(host, entry)| (host.clone(), entry.name.unscoped_addresses()));
        all.filter(|(_, addresses)| !addresses.is_empty()).collect()
    }
}

impl Watched {
    fn start(
        host: &str,
        known: &[IpAddr],
        resolver: &Arc<Resolver>,
        changed: &Arc<Notify>,
    ) -> Self {
        let name = Arc::new(Name {
            host: host.into(),
            addresses: Mutex::new(known.iter().map(|&ip| SocketAddr::new(ip, 0)).collect()),
            asked: SetOnce::new(),
        });
        let resolving = Arc::clone(&name).keep_resolving(Arc::clone(resolver), Arc::clone(changed));
        let _resolving = AbortOnDropHandle::new(tokio::spawn(resolving));
        Self { name, _resolving }
    }
}

impl Name {
    /// One lookup ends before the next begins, so a name that gets no answer holds one thread.
    async fn keep_resolving(self: Arc<Self>, resolver: Arc<Resolver>, changed: Arc<Notify>) {
        let (host, mut failed_last_time) = (self.host.as_str(), false);
        loop {
            let earlier = self.addresses.lock().clone();
            let question = Question {
                host,
                earlier: &earlier,
                failed_last_time,
            };
            let answer = resolver.look_up(&question).await;
            let answered_at = Instant::now();
            match &answer {
                Ok(Answer { addresses, .. }) if *addresses != earlier => {
                    let ips: Vec<_> = addresses.iter().map(SocketAddr::ip).collect();
                    info!("{host} is at {ips:?}");
                    self.addresses.lock().clone_from(addresses);
                    changed.notify_one();
                }
                Err(cause) if !failed_last_time => {
                    warn!("cannot resolve {host}, so any earlier answer stands: {cause}");
                }
                _ => {}
            }
            failed_last_time = answer.is_err();
            let _ = self.asked.set(());
            let wait = match answer {
                Ok(answer) => answer.ttl(host).await.clamp(SHORTEST_TTL, LONGEST_TTL),
                Err(_) => RETRY,
            };
            sleep_until(answered_at + wait).await;
        }
    }

    /// The format of a handover has no place for an interface, so the successor asks for those.
    fn unscoped_addresses(&self) -> Vec<IpAddr> {
        let is_scoped = |it: &&SocketAddr| matches!(it, SocketAddr::V6(it) if it.scope_id() != 0);
        let addresses = self.addresses.lock();
        let unscoped = addresses.iter().filter(|it| !is_scoped(it));
        unscoped.map(SocketAddr::ip).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_link_local_address_keeps_its_interface_and_is_not_handed_over_without_it() {
        let (dns, host) = (Dns::default(), "fe80::1%1");
        let watched = Watched::start(host, &[], &dns.resolver, &Arc::default());
        watched.name.asked.wait().await;
        dns.watched.lock().insert(host.into(), watched);

        assert_eq!(dns.addresses(host, 80), ["[fe80::1%1]:80".parse().unwrap()]);
        assert_eq!(dns.export(), Addresses::new());
    }
}
