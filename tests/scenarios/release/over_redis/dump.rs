//! All that a Redis server holds, in a form that can be read in a diff and put back at any time.

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use redis::AsyncTypedCommands;
use redis::aio::MultiplexedConnection;
use serde::{Deserialize, Serialize};

use super::YEAR;
use crate::harness::redis::Redis;

/// A key that was about to expire is put back with this, so that it lasts for the scenario.
const SHORTEST_TTL_MS: i64 = 3_600_000;

#[derive(Serialize, Deserialize)]
pub struct Dump(pub BTreeMap<String, Stored>);

#[derive(Serialize, Deserialize)]
pub struct Stored {
    pub value: Contents,
    pub ttl_ms: Option<i64>,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum Contents {
    Text(String),
    Hash(BTreeMap<String, String>),
}

pub async fn connect(redis: &Redis) -> MultiplexedConnection {
    let patient = redis::AsyncConnectionConfig::new()
        .set_connection_timeout(None)
        .set_response_timeout(None);
    let client = redis::Client::open(redis.url()).unwrap();
    let connecting = client.get_multiplexed_async_connection_with_config(&patient);
    crate::harness::patiently(connecting).await.unwrap()
}

impl Dump {
    pub async fn of(redis: &Redis) -> Self {
        let mut keys = BTreeMap::new();
        for key in redis.run::<Vec<String>>("KEYS *").await {
            let value = match &*redis.run::<String>(&format!("TYPE {key}")).await {
                "hash" => Some(Contents::Hash(redis.run(&format!("HGETALL {key}")).await)),
                _ => (redis.run::<Option<_>>(&format!("GET {key}")).await).map(Contents::Text),
            };
            // It may have expired since it was listed.
            if let (Some(value), ttl @ -1..) = (value, redis.run(&format!("PTTL {key}")).await) {
                let ttl_ms = Some::<i64>(ttl).filter(|ttl| *ttl >= 0);
                keys.insert(key, Stored { value, ttl_ms });
            }
        }
        Self(keys)
    }

    /// Announces nothing.
    pub async fn restore(&self, redis: &Redis) {
        let mut connection = connect(redis).await;
        for (key, Stored { value, ttl_ms }) in &self.0 {
            let key = in_this_window(key);
            match value {
                Contents::Text(text) => connection.set(&key, text).await.unwrap(),
                Contents::Hash(fields) => {
                    let fields = Vec::from_iter(fields);
                    connection.hset_multiple(&key, &fields).await.unwrap();
                }
            }
            if let Some(ttl) = *ttl_ms {
                let ttl = ttl.max(SHORTEST_TTL_MS);
                connection.pexpire(&key, ttl).await.unwrap();
            }
        }
    }
}

/// A counter's key ends in the number of its window, which is the time over the window's length.
pub fn in_this_window(key: &str) -> String {
    match key.rsplit_once(':') {
        Some((counter, _)) if key.starts_with("cirque:rate:") => {
            let window = UNIX_EPOCH.elapsed().unwrap().as_secs() / YEAR.as_secs();
            format!("{counter}:{window}")
        }
        _ => key.into(),
    }
}
