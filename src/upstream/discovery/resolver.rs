//! One lookup: in the hosts file, or else from the name servers.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::{Hosts, TokioResolver, system_conf};
use parking_lot::Mutex;
use tokio::time::Instant;

/// After this long, the system's settings and hosts file are read again.
const SETTINGS_TRUSTED: Duration = Duration::from_secs(1);
const FAMILIES: [RecordType; 2] = [RecordType::A, RecordType::AAAA];

#[derive(Default)]
pub struct Resolver(Mutex<State>);

#[derive(Default)]
struct State {
    /// Asked in place of the system's, unless there are none.
    servers: Vec<SocketAddr>,
    sources: Option<Arc<Sources>>,
}

struct Sources {
    read_at: Instant,
    hosts: Hosts,
    dns: TokioResolver,
}

pub struct Resolved {
    pub addresses: Vec<IpAddr>,
    pub ttl: Duration,
}

impl Resolver {
    pub fn use_servers(&self, servers: &[SocketAddr]) {
        *self.0.lock() = State {
            servers: servers.into(),
            sources: None,
        };
    }

    /// `earlier` is the last good answer.
    pub async fn look_up(&self, host: &str, earlier: &[IpAddr]) -> Result<Resolved, NetError> {
        let sources = self.sources()?;
        match sources.in_hosts_file(host) {
            Some(answer) => Ok(answer),
            None => sources.ask_servers(host, earlier).await,
        }
    }

    fn sources(&self) -> Result<Arc<Sources>, NetError> {
        let mut state = self.0.lock();
        let sources = match state.sources.take() {
            Some(fresh) if fresh.read_at.elapsed() < SETTINGS_TRUSTED => fresh,
            _ => Arc::new(Sources::read(&state.servers)?),
        };
        state.sources = Some(Arc::clone(&sources));
        Ok(sources)
    }
}

impl Sources {
    fn read(servers: &[SocketAddr]) -> Result<Self, NetError> {
        // With no usable settings, the hosts file still answers.
        let (mut config, mut options) = system_conf::read_system_conf().unwrap_or_else(|_| {
            let none = ResolverConfig::from_name_servers(Vec::new());
            (none, Default::default())
        });
        if !servers.is_empty() {
            config.name_servers = servers.iter().map(name_server).collect();
        }
        options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        options.cache_size = 0;
        // It would still ask the servers for the family that the file lacks, and wait for them.
        options.use_hosts_file = ResolveHosts::Never;
        let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
        Ok(Self {
            read_at: Instant::now(),
            hosts: Hosts::from_system().unwrap_or_default(),
            dns: builder.with_options(options).build()?,
        })
    }

    fn in_hosts_file(&self, host: &str) -> Option<Resolved> {
        let name = Name::from_utf8(host).ok()?;
        let queries = FAMILIES.map(|family| Query::query(name.clone(), family));
        let found = queries
            .iter()
            .filter_map(|q| self.hosts.lookup_static_host(q));
        let addresses: Vec<_> = found.flat_map(|lookup| addresses_in(&lookup)).collect();
        let ttl = Duration::MAX;
        (!addresses.is_empty()).then_some(Resolved { addresses, ttl })
    }

    async fn ask_servers(&self, host: &str, earlier: &[IpAddr]) -> Result<Resolved, NetError> {
        let found = self.dns.lookup_ip(host).await?;
        let mut addresses: Vec<_> = found.iter().collect();
        // That succeeds when one family does, so the other's absence may be only a failed question.
        for family in FAMILIES {
            let of_family = |ip: &IpAddr| ip.is_ipv4() == (family == RecordType::A);
            if earlier.iter().any(of_family) && !addresses.iter().any(of_family) {
                match self.dns.lookup(found.query().name().clone(), family).await {
                    Ok(lookup) => addresses.extend(addresses_in(&lookup)),
                    Err(cause) if cause.is_no_records_found() => {}
                    Err(_) => addresses.extend(earlier.iter().copied().filter(of_family)),
                }
            }
        }
        let ttl = Instant::from_std(found.valid_until()) - Instant::now();
        Ok(Resolved { addresses, ttl })
    }
}

fn addresses_in(lookup: &Lookup) -> Vec<IpAddr> {
    let records = lookup.answers().iter();
    records.filter_map(|record| record.data.ip_addr()).collect()
}

fn name_server(address: &SocketAddr) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }
    server
}
