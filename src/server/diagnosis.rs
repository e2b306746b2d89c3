//! Tries every server that a configuration names, all at once, and without starting.

use std::collections::HashSet;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::Instant;

use crate::config::{self, Action, Config};
use crate::diagnosis::Diagnosis;
use crate::upstream::health;
use crate::{http_cache, store, tls};

/// The store, the Redis for responses, the servers of `redis` routes, and then the backends.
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
    let (store, responses, keyspaces, backends) = tokio::join!(
        shared_store(&config.store, deadline),
        http_cache::diagnose(config, deadline),
        join_all(keyspaces),
        health::diagnose(config, tls, deadline),
    );
    [store, Vec::from_iter(responses), keyspaces, backends]
        .into_iter()
        .flatten()
        .collect()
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
