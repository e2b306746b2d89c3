//! Tries every server that a configuration names, all at once, and without starting.

use std::collections::HashSet;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::Instant;

use crate::config::{self, Action, Config};
use crate::diagnosis::Diagnosis;
use crate::telemetry::trace::Collector;
use crate::upstream::health;
use crate::{http_cache, store, tls};

/// The store, the Redis for responses, the servers of `redis` routes, the trace collector, and
/// then the sources and the backends.
pub async fn diagnose(config: &Config, tls: &tls::Contexts, limit: Duration) -> Vec<Diagnosis> {
    let deadline = Instant::now() + limit;
    let mut seen = HashSet::new();
    let keyspaces = config
        .routes
        .iter()
        .filter_map(|route| match &route.action {
            Action::Redis { keyspace, .. } if seen.insert(keyspace) => {
                let name = route.name.as_ref().unwrap_or(&route.place);
                Some(store::diagnose_keyspace(name, keyspace, deadline))
            }
            _ => None,
        });
    let (store, responses, keyspaces, collector, backends) = tokio::join!(
        shared_store(&config.store, deadline),
        http_cache::diagnose(config, deadline),
        join_all(keyspaces),
        collector(config, deadline),
        health::diagnose(config, tls, deadline),
    );
    [
        store,
        Vec::from_iter(responses),
        keyspaces,
        Vec::from_iter(collector),
        backends,
    ]
    .into_iter()
    .flatten()
    .collect()
}

async fn collector(config: &Config, deadline: Instant) -> Option<Diagnosis> {
    let (settings, mut diagnosis) = (config.tracing.as_ref()?, Diagnosis::of("trace collector"));
    let export = async |found: &mut Diagnosis| {
        let failure = |cause| format!("{}: {cause}", settings.collector.url);
        let collector = Collector::new(settings, &config.dns_servers).map_err(failure)?;
        collector.export(Vec::new()).await.map_err(failure)?;
        found.summary = format!("{} takes spans", settings.collector.url);
        Ok(())
    };
    diagnosis.by(deadline, export).await;
    Some(diagnosis)
}

async fn shared_store(settings: &config::Store, deadline: Instant) -> Vec<Diagnosis> {
    #[cfg(feature = "peers")]
    if let Some(peers) = &settings.peers {
        return store::diagnose_peers(peers, deadline).await;
    }
    match &settings.redis {
        Some(redis) => store::diagnose_store(settings, redis, deadline).await,
        None => Vec::new(),
    }
}
