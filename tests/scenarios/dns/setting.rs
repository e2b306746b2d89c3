//! A backend by name, and the addresses that Cirque has for it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::harness::{Cirque, Config, Lane};

/// A pool with one backend, `app`.
pub fn backend_at(host: &str) -> Config {
    Config::of(
        Lane::Express,
        [format!("{{name: app, address: '{host}:81'}}")],
    )
}

/// Those of the backends named `NAME@ADDRESS` in the pool `web`.
pub async fn addresses_of(cirque: &Cirque, name: &str) -> BTreeSet<IpAddr> {
    let stats = cirque.stats().await;
    let backends = stats["pools"]["web"]["backends"].as_array().unwrap().iter();
    let names = backends.filter_map(|backend| backend["name"].as_str()?.split_once('@'));
    let own = names.filter(|(backend, _)| *backend == name);
    own.map(|(_, address)| address.parse().unwrap()).collect()
}

/// From a list with spaces between.
pub fn addresses(list: &str) -> BTreeSet<IpAddr> {
    let words = list.split_whitespace();
    words.map(|word| word.parse().unwrap()).collect()
}
