//! Chooses among the pools of a `split`.

use futures::future::join_all;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::affinity::Membership;
use crate::proxy::exchange::{Exchange, Purpose};

/// The pool that has the request's session, or else one by weight.
pub async fn choose(exchange: &Exchange, shares: &[(usize, u32)]) -> Option<usize> {
    let (snapshot, request) = (&exchange.snapshot, &exchange.request);
    let client = &*exchange.client().address;
    let rules = shares
        .iter()
        .filter_map(|&(pool, _)| Some((pool, snapshot.affinity(pool)?)));
    let rules: Vec<_> = rules.collect();
    // Memory is asked first, so that a session of the last pool waits for no store.
    let mut memberships: Vec<_> = rules
        .iter()
        .map(|(_, it)| it.membership(request, client))
        .collect();
    if !memberships.contains(&Membership::Pinned) && memberships.contains(&Membership::Unknown) {
        let loading =
            (rules.iter()).map(|(_, it)| it.load_membership(request, client, &exchange.wrapped));
        memberships = join_all(loading).await;
    }
    let pool_with = |wanted| Some(rules[memberships.iter().position(|it| *it == wanted)?].0);
    pool_with(Membership::Pinned).or_else(|| {
        // A cookie for a backend that has gone tells the pool, if no other pool takes it for its own.
        let orphans = memberships.iter().filter(|it| **it == Membership::Orphaned);
        let by_cookie = pool_with(Membership::Orphaned).filter(|_| orphans.count() == 1);
        // By its key, the first requests of a new session go to one pool, on every replica.
        let id = rules
            .iter()
            .find_map(|(_, rule)| rule.id_of(request, client));
        by_cookie.or_else(|| by_weight(exchange, shares, id.as_deref()))
    })
}

/// A pool with no backend alive gets no share, unless all are so.
fn by_weight(exchange: &Exchange, shares: &[(usize, u32)], id: Option<&[u8]>) -> Option<usize> {
    let weighted = shares.iter().copied().filter(|(_, weight)| *weight > 0);
    if exchange.purpose == Purpose::DryRun && id.is_none() {
        return weighted
            .rev()
            .max_by_key(|(_, weight)| *weight)
            .map(|(pool, _)| pool);
    }
    let is_alive = |(pool, _): &(usize, u32)| exchange.snapshot.pools[*pool].has_alive();
    let mut open: Vec<_> = weighted.clone().filter(is_alive).collect();
    if open.is_empty() {
        open.extend(weighted);
    }
    let total: u64 = open.iter().map(|(_, weight)| u64::from(*weight)).sum();
    // The seed keeps this from deciding what `balance: hash` does with the same key.
    let lot = id.map_or_else(|| fastrand::u64(..), |id| xxh3_64_with_seed(id, 1));
    let mut point = ((u128::from(lot) * u128::from(total)) >> 64) as u64;
    open.into_iter()
        .find_map(|(pool, weight)| match point.checked_sub(weight.into()) {
            Some(rest) => {
                point = rest;
                None
            }
            None => Some(pool),
        })
}
