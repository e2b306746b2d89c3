//! The way of a request that memory cannot answer at once: the disk, another request's fetch, the
//! other replicas, and at last a fetch of its own.

use std::sync::Arc;

use tokio::time::Instant;

use super::HttpCache;
use super::claim::Claim;
use super::locks::Turn;
use super::object::Object;
use super::query::{Found, Query, Verdict};
use super::report::Forward;
use super::shared::Answer;
use super::tiers::Tier;
use crate::wire::Fields;

/// One wait shows what a URL varies on, the next brings the variant, and one more allows for a
/// fetch that is dropped. After that a request fetches for itself.
const MAX_WAITS: usize = 3;

/// Each has the reason why the request would have gone to the origin, if it would.
pub enum Lookup {
    /// It may be stale, in place of a fetch that has failed for another request.
    Hit(Found, Option<Forward>),
    /// With the response that the fetch is to validate or replace.
    Fetch(Claim, Option<Arc<Object>>, Forward),
    /// The request allows no fetch.
    Absent(Forward),
}

impl HttpCache {
    /// `forwarded` gives the fields that a backend would get, and is called only for a `Vary`.
    pub fn find(&'static self, query: &Query, forwarded: impl FnOnce() -> Fields) -> Found {
        let variants = self.storage.variants(&query.key, query.began);
        query.choose(variants.as_deref().unwrap_or_default(), forwarded)
    }

    /// In memory or on disk.
    pub async fn find_here(&'static self, query: &Query, forwarded: impl Fn() -> Fields) -> Found {
        let found = self.find(query, &forwarded);
        match self.disk() {
            Some(disk) if !found.is_known => {
                disk.find(&self.storage, query, forwarded, found).await
            }
            _ => found,
        }
    }

    /// A part has no variants, and is never stale.
    pub async fn look_up_part(&'static self, query: &Query, deadline: Instant) -> Lookup {
        match self.find_here(query, Fields::default).await {
            found if found.object.is_some() => Lookup::Hit(found, None),
            found => {
                Box::pin(self.look_further(
                    query,
                    &Fields::default(),
                    (found, Forward::UriMiss),
                    deadline,
                ))
                .await
            }
        }
    }

    /// Call when what was `found` here will not do, with the reason why. It waits for the fetches of
    /// others until `deadline` at most.
    pub async fn look_further(
        &'static self,
        query: &Query,
        forwarded: &Fields,
        (mut found, mut reason): (Found, Forward),
        deadline: Instant,
    ) -> Lookup {
        let mut waits = 0;
        loop {
            let until = match waits < MAX_WAITS && !query.is_only_if_cached() {
                true => deadline,
                false => query.began,
            };
            let lock = self.locks.lock(query, &found);
            // An arriving body is kept whole in memory for as long as anyone could begin on it.
            drop(found);
            let turn = lock.acquire(until).await;
            let has_failed = matches!(turn, Turn::Failed);
            let claim = match turn {
                Turn::Fetch(permit) => Some(Claim::new(self, query, permit)),
                Turn::LookAgain | Turn::Failed => None,
            };
            found = self.find_here(query, || forwarded.clone()).await;
            let now = Instant::now();
            let Verdict::Forward(latest) = query.judge(&found, now) else {
                return Lookup::Hit(found, Some(reason));
            };
            reason = latest;
            match claim {
                Some(claim) => {
                    return match self.ask_fleet(query, forwarded, claim, until).await {
                        Ok((found, has_waited)) => Lookup::Hit(found, has_waited.then_some(reason)),
                        Err(_) if query.is_only_if_cached() => Lookup::Absent(reason),
                        Err(claim) => Lookup::Fetch(claim, found.into_whole(), reason),
                    };
                }
                None if has_failed && found.object.iter().any(|it| query.settles_for(it, now)) => {
                    return Lookup::Hit(found, Some(reason));
                }
                None => waits += 1,
            }
        }
    }

    /// A fresh response that another replica has fetched, and whether that meant a wait. Or else the
    /// claim, with the lease if this replica is to fetch for all.
    pub async fn ask_fleet(
        &'static self,
        query: &Query,
        forwarded: &Fields,
        mut claim: Claim,
        deadline: Instant,
    ) -> Result<(Found, bool), Claim> {
        let Some(shared) = self
            .shared()
            .filter(|_| query.is_shared && claim.is_exclusive() && claim.lease.is_none())
        else {
            return Err(claim);
        };
        match Box::pin(shared.ask(&self.storage, query, forwarded, deadline)).await {
            Answer::Stored(object, has_waited) if claim.ticket.admits(&object.metadata) => {
                claim.adopt(&object);
                return Ok((Found::in_tier(object, Tier::Shared), has_waited));
            }
            Answer::Lease(lease) => claim.lease = Some(lease),
            Answer::Stored(..) | Answer::Alone => {}
        }
        Err(claim)
    }

    /// For a fetch that no client waits for, unless another is under way.
    pub fn claim_if_first(&'static self, query: &Query, found: &Found) -> Option<Claim> {
        let permit = self.locks.lock(query, found).if_first()?;
        Some(Claim::new(self, query, permit))
    }
}
