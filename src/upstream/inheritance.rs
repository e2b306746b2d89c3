//! What a process knows of its pools, as it is handed to its successor.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::health::Verdicts;
use super::orders::Orders;
use super::{Pool, Pools, Upstreams, fleet};
use crate::config;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Inheritance {
    pub(super) verdicts: Verdicts,
    pub(super) orders: HashMap<String, Orders>,
    pub(super) addresses: HashMap<String, Vec<IpAddr>>,
    /// For each pool that has a source, what that last listed.
    #[serde(skip_serializing_if = "HashMap::is_empty")]
    pub(super) listings: HashMap<String, Vec<config::Backend>>,
    /// For each pool, the ids of its members and then of those that it saw removed.
    #[serde(skip_serializing_if = "HashMap::is_empty")]
    pub(super) names: HashMap<String, Vec<String>>,
    #[serde(skip_serializing_if = "fleet::Record::is_empty")]
    pub(super) fleet_orders: fleet::Record,
}

impl Upstreams {
    pub fn export(&self, pools: &Pools) -> Inheritance {
        let orders = pools
            .iter()
            .map(|p| (p.name().to_owned(), p.state.orders.lock().clone()));
        let discovered = pools.iter().filter(|it| it.source.is_some());
        let names = |pool: &Arc<Pool>| {
            (
                pool.name().into(),
                pool.known_ids().map(Into::into).collect(),
            )
        };
        Inheritance {
            listings: discovered
                .map(|it| (it.name().into(), it.listing.to_vec()))
                .collect(),
            names: pools.iter().map(names).collect(),
            fleet_orders: self.fleet_orders.export(),
            verdicts: self.health.export(),
            orders: orders.collect(),
            addresses: self.discovery.dns.export(),
        }
    }
}
