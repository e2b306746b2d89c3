//! Asks name servers for a name's addresses or services, in the order that the C library would.
//!
//! Hickory is given one server and one full name at a time. Given several servers it races them,
//! and it lets the first that is silent use up the time of all.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures::future::join_all;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};

use super::settings::Settings;

pub struct Records {
    pub addresses: Vec<IpAddr>,
    /// The least of them, and of any alias that led to them.
    pub ttl: Duration,
}

/// A family whose question fails keeps its `earlier` addresses.
pub async fn search(
    settings: &Settings,
    host: &str,
    earlier: &[SocketAddr],
) -> io::Result<Records> {
    let ask = |name| async move { look_up(settings, &name, earlier).await };
    let found = in_each_domain(settings, host, ask).await?;
    found.ok_or_else(|| io::Error::other("it has no address"))
}

/// The SRV records of `service`, and the least of their TTLs.
pub async fn search_services(
    settings: &Settings,
    service: &str,
) -> io::Result<(Vec<SRV>, Duration)> {
    let ask = |name| async move {
        let records = ask_in_turn(settings, &name, RecordType::SRV).await?;
        let ttl = least_ttl(&records);
        let services = Vec::from_iter(records.into_iter().filter_map(|it| match it.data {
            RData::SRV(service) => Some(service),
            _ => None,
        }));
        Ok((!services.is_empty()).then_some((services, ttl)))
    };
    let found = in_each_domain(settings, service, ask).await?;
    found.ok_or_else(|| io::Error::other("it has no SRV record"))
}

/// Goes through the search list, until `ask` finds something.
async fn in_each_domain<T, F: Future<Output = Result<Option<T>, NetError>>>(
    settings: &Settings,
    host: &str,
    ask: impl Fn(Name) -> F,
) -> io::Result<Option<T>> {
    let (mut failure, mut skips_domains) = (None, false);
    for domain in domains(settings, host) {
        if skips_domains && domain.is_some() {
            continue;
        }
        let labels = host.split('.').chain(domain.unwrap_or_default().split('.'));
        let labels = labels.filter(|label| !label.is_empty()).map(str::as_bytes);
        // It is too long with this domain.
        let Ok(name) = Name::from_labels(labels) else {
            continue;
        };
        match ask(name).await {
            Ok(Some(found)) => return Ok(Some(found)),
            Ok(None) => {}
            Err(cause) => {
                // The name may well be in a domain that went unanswered, and be another host in the next.
                skips_domains |= domain.is_some() && !matches!(cause, NetError::Dns(_));
                failure = Some(io::Error::other(cause));
            }
        }
    }
    failure.map_or(Ok(None), Err)
}

/// The domains to try `host` in. `None` stands for the name as written.
fn domains<'a>(settings: &'a Settings, host: &str) -> Vec<Option<&'a str>> {
    let search = settings.search.iter().map(|domain| Some(domain.as_str()));
    if host.ends_with('.') {
        vec![None]
    } else if host.matches('.').count() >= settings.ndots {
        [None].into_iter().chain(search).collect()
    } else {
        search.chain([None]).collect()
    }
}

/// `None` if the servers say that `name` has no address.
async fn look_up(
    settings: &Settings,
    name: &Name,
    earlier: &[SocketAddr],
) -> Result<Option<Records>, NetError> {
    let families = settings.families;
    let questions = families.iter().map(|&it| ask_in_turn(settings, name, it));
    let (mut records, mut kept, mut failure) = (Vec::new(), Vec::new(), None);
    for (&family, answer) in families.iter().zip(join_all(questions).await) {
        match answer {
            Ok(found) => records.extend(found),
            Err(cause) => {
                let of_family = |ip: &IpAddr| ip.is_ipv4() == (family == RecordType::A);
                kept.extend(earlier.iter().map(SocketAddr::ip).filter(of_family));
                failure = Some(cause);
            }
        }
    }
    let mut addresses: Vec<_> = records.iter().filter_map(|it| it.data.ip_addr()).collect();
    if addresses.is_empty() {
        return failure.map_or(Ok(None), Err);
    }
    addresses.extend(kept);
    let ttl = least_ttl(&records);
    Ok(Some(Records { addresses, ttl }))
}

fn least_ttl(records: &[Record]) -> Duration {
    let seconds = records.iter().map(|it| it.ttl).min().unwrap_or_default();
    Duration::from_secs(seconds.into())
}

/// The next server is asked only if this one fails. "No such name" is an answer.
async fn ask_in_turn(
    settings: &Settings,
    name: &Name,
    family: RecordType,
) -> Result<Vec<Record>, NetError> {
    let mut failure = NetError::NoConnections;
    for server in (0..settings.attempts).flat_map(|_| &settings.servers) {
        match client(settings, server)?.lookup(name.clone(), family).await {
            Ok(found) => return Ok(found.answers().into()),
            Err(cause) if cause.is_no_records_found() => return Ok(Vec::new()),
            // A server that answers with an error says more than one that is away.
            Err(_) if matches!(failure, NetError::Dns(_)) => {}
            Err(cause) => failure = cause,
        }
    }
    Err(failure)
}

fn client(settings: &Settings, address: &SocketAddr) -> Result<TokioResolver, NetError> {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }
    let config = ResolverConfig::from_name_servers(vec![server]);
    let mut builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
    let options = builder.options_mut();
    options.timeout = settings.timeout;
    options.edns0 = settings.edns0;
    options.attempts = 0;
    options.cache_size = 0;
    options.use_hosts_file = ResolveHosts::Never;
    builder.build()
}
