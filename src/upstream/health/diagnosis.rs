//! One connection to each backend and one probe of it, with no record kept and no lease taken.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use futures::future::join_all;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::probe::Probe;
use crate::config::{self, Address, Check, Config};
use crate::diagnosis::{Diagnosis, Severity};
use crate::dns::{Resolver, Watched};
use crate::telemetry::CacheMeter;
use crate::tls;
use crate::upstream::client::Connection;
use crate::upstream::discovery::list_once;
use crate::upstream::{Endpoint, Socket};

/// Well below the usual limit on open files.
const MAX_TRIALS: usize = 256;

struct Trials<'a> {
    tls: &'a tls::Contexts,
    names: HashMap<&'a str, Watched>,
    permits: Semaphore,
    deadline: Instant,
}

/// One for each source, and then one for each address of each backend, in the order of the
/// configuration.
pub async fn diagnose(config: &Config, tls: &tls::Contexts, deadline: Instant) -> Vec<Diagnosis> {
    let listed = join_all(config.pools.iter().map(|pool| list(pool, config, deadline))).await;
    let (of_sources, listings): (Vec<_>, Vec<_>) = listed.into_iter().unzip();
    let backends = (config.pools.iter().zip(&listings))
        .flat_map(|(pool, listing)| listing.iter().map(move |backend| (pool, backend)));
    let resolver = Arc::new(Resolver::default());
    resolver.use_servers(&config.dns_servers);
    let mut names = HashMap::new();
    for (_, backend) in backends.clone() {
        if let Address::Name { host, .. } = &backend.address {
            let watch = || Watched::start(host, &[], &resolver, &Arc::default());
            names.entry(host.as_str()).or_insert_with(watch);
        }
    }
    let trials = Trials {
        tls,
        names,
        permits: Semaphore::new(MAX_TRIALS),
        deadline,
    };
    let all = join_all(backends.map(|(pool, backend)| trials.backend(pool, backend))).await;
    (of_sources.into_iter().flatten())
        .chain(all.into_iter().flatten())
        .collect()
}

/// The pool's backends, and what there is to say of its source.
async fn list(
    pool: &config::Pool,
    config: &Config,
    deadline: Instant,
) -> (Option<Diagnosis>, Vec<config::Backend>) {
    let Some(settings) = &pool.discovery else {
        return (None, pool.backends.clone());
    };
    let mut diagnosis = Diagnosis::of(format!("discovery of pool {}", pool.name));
    let ask = async |found: &mut Diagnosis| {
        let listed = list_once(settings, &config.dns_servers).await;
        let backends = listed.map_err(|cause| cause.to_string())?;
        found.summary = format!("{} lists {} backends", settings.source, backends.len());
        if backends.is_empty() {
            found.warn(found.summary.clone());
        }
        Ok(backends)
    };
    let backends = diagnosis.by(deadline, ask).await.unwrap_or_default();
    (Some(diagnosis), backends)
}

impl Trials<'_> {
    async fn backend(&self, pool: &config::Pool, backend: &config::Backend) -> Vec<Diagnosis> {
        let subject = format!("backend {} of pool {}", backend.name, pool.name);
        let mut addresses = Vec::new();
        if let Address::Name { host, port } = &backend.address
            && let Some(name) = self.names.get(host.as_str())
        {
            match name.resolved(*port, self.deadline).await {
                Ok(found) => addresses = found,
                Err(cause) => {
                    let mut diagnosis = Diagnosis::of(subject);
                    diagnosis.error(format_args!("{host}: {cause}"));
                    return vec![diagnosis];
                }
            }
        }
        let endpoints = Endpoint::all(backend, pool, self.tls.client(pool), |_, _| addresses);
        let trials = endpoints.map(async |endpoint| {
            let mut diagnosis = Diagnosis::of(match endpoint.to_string() {
                address if address == backend.name => subject.clone(),
                address => format!("{subject} at {address}"),
            });
            let trial = async |found: &mut Diagnosis| self.endpoint(&endpoint, pool, found).await;
            diagnosis.by(self.deadline, trial).await;
            let is_ipv6 = matches!(endpoint.socket, Socket::Ip(SocketAddr::V6(_)));
            (is_ipv6, diagnosis)
        });
        excuse_an_unused_family(join_all(trials).await)
    }

    async fn endpoint(
        &self,
        endpoint: &Endpoint,
        pool: &config::Pool,
        found: &mut Diagnosis,
    ) -> Result<(), String> {
        let _permit = self.permits.acquire().await;
        // A probe may use another port, protocol or scheme than requests do.
        let opened = Connection::open(endpoint, None, pool.timeouts.connect).await;
        drop(opened.map_err(|cause| format!("cannot connect: {cause}"))?);
        let probe = Probe::new(endpoint, pool, Arc::new(CacheMeter::new("connection")));
        let is_only_connect = pool.health.check == Check::Connect;
        if !is_only_connect || probe.endpoint != *endpoint {
            let outcome = probe.run().await;
            outcome.map_err(|cause| format!("it connects, but fails its health check: {cause}"))?;
        }
        found.summary = match is_only_connect {
            true => "it accepts connections".into(),
            false => "it passes its health check".into(),
        };
        Ok(())
    }
}

/// A name often has an address in a family that the backend does not listen on, as `localhost` does.
fn excuse_an_unused_family(mut tried: Vec<(bool, Diagnosis)>) -> Vec<Diagnosis> {
    let passing = tried.iter().filter(|(_, it)| it.findings.is_empty());
    let working_families: Vec<_> = passing.map(|(is_ipv6, _)| *is_ipv6).collect();
    for (is_ipv6, diagnosis) in &mut tried {
        if !working_families.is_empty() && !working_families.contains(is_ipv6) {
            for (severity, text) in &mut diagnosis.findings {
                *severity = Severity::Warning;
                text.push_str(match is_ipv6 {
                    true => "; only IPv4 is used",
                    false => "; only IPv6 is used",
                });
            }
        }
    }
    tried.into_iter().map(|(_, diagnosis)| diagnosis).collect()
}
