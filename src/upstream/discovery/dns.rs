//! The addresses of backends' host names, kept up to date off the request path.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Listing;
use crate::config::{Address, Backend};
use crate::dns::{Resolver, Watched};

/// How long start-up or a reload waits for new names before it goes on without them.
const FIRST_ANSWER_LIMIT: Duration = Duration::from_secs(3);

type Addresses = HashMap<String, Vec<IpAddr>>;

#[derive(Default)]
pub struct Dns {
    watched: Mutex<HashMap<String, Arc<Watched>>>,
    pub resolver: Arc<Resolver>,
}

impl Dns {
    /// Watches the names of these backends and no others. `known` has answers from an earlier process.
    pub async fn follow(&self, listings: &[Listing], known: &Addresses, changed: &Arc<Notify>) {
        let hosts: HashSet<_> = listings.iter().flat_map(|it| hosts_of(it)).collect();
        self.watched.lock().retain(|host, _| hosts.contains(host));
        let mut unknown = Vec::new();
        for host in hosts {
            self.watched.lock().entry(host.clone()).or_insert_with(|| {
                let inherited = known.get(host).map_or(&[][..], Vec::as_slice);
                let watched = Arc::new(Watched::start(host, inherited, &self.resolver, changed));
                if inherited.is_empty() {
                    unknown.push(Arc::clone(&watched));
                }
                watched
            });
        }
        let deadline = Instant::now() + FIRST_ANSWER_LIMIT;
        for name in unknown {
            let _ = name.resolved(0, deadline).await;
        }
    }

    pub fn addresses(&self, host: &str, port: u16) -> Vec<SocketAddr> {
        let watched = self.watched.lock();
        (watched.get(host)).map_or_else(Vec::new, |name| name.addresses(port))
    }

    /// Has the names of these backends looked up again.
    pub fn doubt(&self, backends: &[Backend]) {
        let watched = self.watched.lock();
        (hosts_of(backends).filter_map(|host| watched.get(host))).for_each(|name| name.doubt());
    }

    pub fn export(&self) -> Addresses {
        let watched = self.watched.lock();
        let all = watched
            .iter()
            .map(|(host, name)| (host.clone(), unscoped_addresses(name)));
        all.filter(|(_, addresses)| !addresses.is_empty()).collect()
    }
}

fn hosts_of(backends: &[Backend]) -> impl Iterator<Item = &String> {
    backends
        .iter()
        .filter_map(|backend| match &backend.address {
            Address::Name { host, .. } => Some(host),
            Address::Ip(_) | Address::Unix(_) => None,
        })
}

/// The format of a handover has no place for an interface, so the successor asks for those.
fn unscoped_addresses(name: &Watched) -> Vec<IpAddr> {
    let is_scoped = |it: &SocketAddr| matches!(it, SocketAddr::V6(it) if it.scope_id() != 0);
    let unscoped = name.addresses(0).into_iter().filter(|it| !is_scoped(it));
    unscoped.map(|it| it.ip()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_link_local_address_keeps_its_interface_and_is_not_handed_over_without_it() {
        let (dns, host) = (Dns::default(), "fe80::1%1");
        let watched = Watched::start(host, &[], &dns.resolver, &Arc::default());
        let deadline = Instant::now() + Duration::from_secs(60);
        watched.resolved(0, deadline).await.unwrap();
        dns.watched.lock().insert(host.into(), watched.into());

        assert_eq!(dns.addresses(host, 80), ["[fe80::1%1]:80".parse().unwrap()]);
        assert_eq!(dns.export(), Addresses::new());
    }
}
