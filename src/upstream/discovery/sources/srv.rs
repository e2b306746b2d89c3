//! DNS SRV records (RFC 2782). Their targets are resolved as any backend's host name is.

use std::net::SocketAddr;

use async_trait::async_trait;
use hickory_resolver::proto::rr::rdata::SRV;
use tokio::time::{Instant, sleep_until};

use super::{Answer, Source, SourceError, address_of, weights};
use crate::config::{Backend, safe_name};
use crate::dns::{LONGEST_TTL, Resolver, SHORTEST_TTL};

pub struct Srv {
    name: String,
    resolver: Resolver,
    expires: Instant,
}

impl Srv {
    pub fn new(name: &str, dns_servers: &[SocketAddr]) -> Self {
        let resolver = Resolver::default();
        resolver.use_servers(dns_servers);
        Self {
            name: name.into(),
            resolver,
            expires: Instant::now(),
        }
    }
}

#[async_trait]
impl Source for Srv {
    async fn list(&mut self) -> Answer {
        let found = self.resolver.look_up_services(&self.name).await;
        let (records, ttl) = found.map_err(SourceError::unreachable)?;
        self.expires = Instant::now() + ttl.clamp(SHORTEST_TTL, LONGEST_TTL);
        backends(records)
    }

    async fn next(&mut self) -> Answer {
        sleep_until(self.expires).await;
        super::list(self).await
    }
}

fn backends(mut records: Vec<SRV>) -> Answer {
    // This target says that the service is not offered.
    if records.iter().all(|it| it.target.is_root()) {
        return Ok(Vec::new());
    }
    let address = |record: &SRV| address_of(&record.target.to_ascii(), record.port);
    records.retain(|record| address(record).is_some());
    records.sort_by_key(|it| (it.priority, it.target.clone(), it.port));
    let mut backends = Vec::new();
    for (equals, level) in records
        .chunk_by(|a, b| a.priority == b.priority)
        .zip(0..=u16::MAX)
    {
        let given = Vec::from_iter(equals.iter().map(|it| it.weight.into()));
        for (address, weight) in equals.iter().filter_map(address).zip(weights(&given)) {
            let name = safe_name(&address.to_string().replace(".:", ":"));
            backends.push(Backend {
                weight,
                level,
                ..Backend::new(name, address)
            });
        }
    }
    match backends.is_empty() {
        true => Err(SourceError::unusable(
            "no record has a valid target and port",
        )),
        false => Ok(backends),
    }
}
