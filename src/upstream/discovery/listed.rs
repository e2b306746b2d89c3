//! The members that a pool's settings or its source list: each IP address or socket, and each
//! address of a host name.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use async_trait::async_trait;
use pingora_load_balancing::{Backend, discovery::ServiceDiscovery};

use super::{Discovered, Dns, Listing, backend_set};
use crate::config::{self, Address};
use crate::tls;
use crate::upstream::endpoint::{Endpoint, Socket};

pub struct Listed {
    pub pool: config::Pool,
    pub listing: Listing,
    pub left_out: HashSet<Endpoint>,
    pub tls: Option<Arc<tls::Client>>,
    pub dns: Arc<Dns>,
}

#[async_trait]
impl ServiceDiscovery for Listed {
    async fn discover(&self) -> pingora::Result<(BTreeSet<Backend>, HashMap<u64, bool>)> {
        let found = self.listing.iter().flat_map(|backend| {
            let resolve = |host: &str, port| self.dns.addresses(host, port);
            Endpoint::all(backend, &self.pool, self.tls.as_ref(), resolve).map(|endpoint| {
                let mut settings = backend.clone();
                if let (Address::Name { .. }, Socket::Ip(at)) = (&backend.address, &endpoint.socket)
                {
                    settings.name = format!("{}@{}", backend.name, at.ip());
                }
                Discovered { settings, endpoint }
            })
        });
        let found = found.filter(|it| !self.left_out.contains(&it.endpoint));
        Ok((backend_set(found), HashMap::new()))
    }
}
