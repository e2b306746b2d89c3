//! The fleet's orders, as the store has them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::unix_time;
use crate::upstream::{Member, Order};

const MAX_ORDERS: usize = 1024;
const LATEST_KEPT: usize = 256;

/// By pool, and then by backend.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record(BTreeMap<String, BTreeMap<String, Given>>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Given {
    /// Since 1970.
    pub at_ms: u64,
    pub order: Order,
}

impl Record {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn of(&self, pool: &str) -> impl Iterator<Item = (&String, Given)> + use<'_> {
        self.0
            .get(pool)
            .into_iter()
            .flatten()
            .map(|(name, given)| (name, *given))
    }

    /// For each name in this pool, when its order was given.
    pub fn times_in(&self, pool: &str) -> impl Iterator<Item = (String, u64)> + use<'_> {
        self.of(pool)
            .map(|(name, given)| (name.clone(), given.at_ms))
    }

    /// It is later than every other order in the pool, whatever the clocks say.
    pub fn give(&mut self, pool: &str, name: &str, order: Order) {
        let after_all = self
            .of(pool)
            .map(|(_, it)| it.at_ms.saturating_add(1))
            .max();
        let at_ms = (unix_time::since_epoch().as_millis() as u64).max(after_all.unwrap_or(0));
        let (orders, given) = (
            self.0.entry(pool.into()).or_default(),
            Given { at_ms, order },
        );
        let covered = orders
            .iter_mut()
            .filter(|(id, _)| Member::configured_name(id) == name);
        covered.for_each(|(_, earlier)| *earlier = given);
        orders.insert(name.into(), given);
    }

    /// Every replica drops the same ones for room: never the latest, and of the rest first those that
    /// enable, then those that drain, each from the oldest.
    pub fn merge(&mut self, other: &Self) {
        let mut latest = BTreeMap::new();
        for (pool, orders) in self.0.iter().chain(&other.0) {
            for (name, given) in orders {
                let kept = latest.entry((pool.clone(), name.clone())).or_insert(*given);
                *kept = (*kept).max(*given);
            }
        }
        let mut all = Vec::from_iter(latest);
        all.sort_by_key(|(_, it)| it.at_ms);
        let older = all.len().saturating_sub(LATEST_KEPT);
        all[..older].sort_by_key(|(_, it)| it.order);
        self.0.clear();
        for ((pool, name), given) in all.into_iter().rev().take(MAX_ORDERS) {
            self.0.entry(pool).or_default().insert(name, given);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The record outlives any release.
    #[test]
    fn a_record_of_version_one_is_read_whole() {
        let text = r#"{"web":{"a":{"at_ms":5,"order":"drain"}}}"#;
        let record: Record = serde_json::from_str(text).unwrap();
        assert_eq!(serde_json::to_string(&record).unwrap(), text);
    }

    #[test]
    fn replicas_agree_on_a_merge_and_keep_the_orders_that_matter() {
        let (mut first, mut second) = (Record::default(), Record::default());
        first.give("web", "old", Order::Disable);
        (0..MAX_ORDERS).for_each(|it| second.give("web", &it.to_string(), Order::Enable));
        let (mut one, mut other) = (first.clone(), second.clone());

        one.merge(&second);
        other.merge(&first);

        assert_eq!(one, other);
        assert_eq!(one.of("web").count(), MAX_ORDERS);
        assert_eq!(one.0["web"]["old"].order, Order::Disable);
    }

    #[test]
    fn a_full_record_takes_a_new_order_for_every_pod_of_its_name() {
        let mut record = Record::default();
        (0..MAX_ORDERS).for_each(|it| record.give("web", &format!("{it}@pod"), Order::Disable));

        record.give("web", "7", Order::Enable);
        record.merge(&Record::default());

        assert_eq!(
            ["7", "7@pod"].map(|it| record.0["web"][it].order),
            [Order::Enable; 2]
        );
    }
}
