//! What operators have asked of a pool's backends through the admin API.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::Member;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Order {
    #[default]
    Enable,
    Drain,
    Disable,
}

/// By name. An order to a host name covers all its addresses, also those that it gets later.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Orders(HashMap<String, Order>);

impl Orders {
    pub(super) fn give(&mut self, name: &str, order: Order) {
        self.0
            .retain(|given, _| Member::configured_name(given) != name);
        self.0.insert(name.to_owned(), order);
    }

    pub(super) fn of(&self, name: &str) -> Order {
        let given = self
            .0
            .get(name)
            .or(self.0.get(Member::configured_name(name)));
        given.copied().unwrap_or_default()
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        self.0.retain(|name, _| keep(name));
    }
}
