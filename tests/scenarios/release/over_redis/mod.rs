//! What is kept in Redis, and what is announced there.

mod capture;
mod dump;
mod reading;
mod writing;

use std::time::Duration;

use cirque::cache::{Cache, Store};
use serde::{Deserialize, Serialize};

pub use self::capture::capture;
use self::dump::Dump;
use super::fixed_address::FixedAddress;
use super::setting::*;

pub const FILE: &str = "redis.json";

const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
const PROBED_HOST: u8 = 1;

/// Redis before and after some changes, and the notices of those.
#[derive(Serialize, Deserialize)]
pub struct History {
    before: Dump,
    notices: Vec<Notice>,
    after: Dump,
}

#[derive(Serialize, Deserialize)]
struct Notice {
    channel: String,
    message: String,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Basket {
    items: u32,
}

/// `/limited` allows five requests in each [`YEAR`].
fn config(lane: Lane, origins: &[Origin], redis: &Redis) -> Config {
    let limit = "{requests: 5, per: 365d, header: X-Api-Key, shared: true}";
    let route = format!("{{path: /limited, pool: site, rate_limit: {limit}}}");
    learning(lane, origins).store(redis).route(route)
}

fn with_shared_health(config: Config, backend: &FixedAddress) -> Config {
    let check = "path: /healthz, interval: 250ms, timeout: 1m, rise: 1, fall: 1, share: true";
    let config = config.pool("probed", [backend.address]);
    let config = config.with(format!("health: {{{check}}}"));
    config.route("{path: /probed, pool: probed}")
}

async fn ask_limited(cirque: &Cirque) -> u16 {
    cirque.get("/limited").header("x-api-key", "k").await.status
}

async fn baskets(redis: &Redis) -> Cache<Basket> {
    let settings = format!("{{url: '{}', {PATIENT}}}", redis.url());
    let store = Store::open(&settings).await.unwrap();
    let baskets = store.cache("baskets", 100, YEAR).unwrap();
    eventually(async || store.health().borrow().up).await;
    baskets
}
