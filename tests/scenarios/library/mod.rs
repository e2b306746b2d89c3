//! The public library, with no `cirque` binary running.

mod alone;
mod balancer;
mod everywhere;
#[allow(dead_code, reason = "its `main` uses fixed ports")]
#[path = "../../../examples/three_nodes.rs"]
mod example;
mod over_redis;

use std::time::Duration;

use cirque::cache::Store;
use serde::{Deserialize, Serialize};

use crate::harness::patiently;
use crate::harness::redis::Redis;

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Basket {
    items: u32,
}

async fn until_up(store: &Store, up: bool) {
    let mut health = store.health();
    patiently(health.wait_for(|health| health.up == up))
        .await
        .unwrap();
}

/// Patient, for a loaded machine.
async fn node_on(redis: &Redis, timeout: &str) -> Store {
    let settings = format!("{{url: '{}', timeout: {timeout}}}", redis.url());
    let store = Store::open(&settings).await.unwrap();
    until_up(&store, true).await;
    store
}
