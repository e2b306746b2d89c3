//! What a replica knows of the backends that a pool does not have: those that it saw removed, and
//! those that it has only heard of from a session.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::sync::{Arc, Weak};
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::backend::Backend;
use super::moment::Moment;
use super::{Member, Pool};
use crate::telemetry::Counters;

/// A name that has been forgotten costs its sessions only the grace period.
const REMOVED_KEPT: usize = 1024;
const UNKNOWN_KEPT: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// Sources and names have slower limits of their own. This one only spares requests the asking.
const BETWEEN_DOUBTS: Duration = Duration::from_millis(100);

/// What became of a request whose backend was unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnknownResult {
    Found,
    ServedElsewhere,
    Refused,
    Moved,
}

#[derive(Debug, Default)]
pub(super) struct UnknownBackends {
    /// When each was first met, by its name or by a token that stands for that.
    met: Mutex<Option<LruCache<Box<[u8]>, Instant>>>,
    doubted: Moment,
    results: Counters<4>,
}

#[derive(Clone)]
pub(super) struct Removed {
    pub id: String,
    /// It lasts for as long as a request or a connection may be on it.
    pub state: Weak<Backend>,
}

/// The former members of a pool that now has these. The latest to leave come first.
pub(super) fn removed(
    previous: Option<&Pool>,
    handed_over: &[String],
    members: &[Member],
) -> Box<[Removed]> {
    let members: HashSet<_> = members.iter().map(|it| &it.id).collect();
    let former = |id: &String, state| Removed {
        id: id.clone(),
        state,
    };
    let earlier = previous.into_iter().flat_map(|pool| {
        let members = pool
            .members
            .iter()
            .map(|it| former(&it.id, Arc::downgrade(&it.state)));
        members.chain(pool.removed.iter().cloned())
    });
    let all = earlier.chain(handed_over.iter().map(|id| former(id, Weak::new())));
    all.filter(|it| !members.contains(&it.id))
        .take(REMOVED_KEPT)
        .collect()
}

impl Pool {
    pub fn removed_ids(&self) -> impl Iterator<Item = &str> {
        self.removed.iter().map(|it| &*it.id)
    }

    /// Of its members, and then of those that it saw removed.
    pub(super) fn known_ids(&self) -> impl Iterator<Item = &str> {
        (self.members.iter().map(|it| &*it.id)).chain(self.removed_ids())
    }

    /// Whether a backend that answered to this name was seen removed.
    pub fn has_removed(&self, name: &str) -> bool {
        self.removed_ids()
            .any(|id| Member::names_for(id).contains(&name))
    }

    /// Takes note of a backend that it has never had, and gives the time when that was first met.
    pub fn meet_unknown(&self, alias: &[u8], now: Instant) -> Instant {
        let mut met = self.state.unknown.met.lock();
        let met = met.get_or_insert_with(|| LruCache::new(UNKNOWN_KEPT));
        *met.get_or_insert(alias.into(), || now)
    }

    /// Has its source asked again, and its host names looked up again.
    pub fn refresh_members(&self, now: Instant) {
        let doubted = &self.state.unknown.doubted;
        if doubted.age(now).is_none_or(|age| age >= BETWEEN_DOUBTS) {
            doubted.mark(now);
            self.source.iter().for_each(|source| source.doubt());
            self.dns.doubt(&self.listing);
        }
    }

    /// Whether it has had every backend that there is since `moment`, for at least `time`.
    pub fn is_complete_for(&self, time: Duration, moment: Instant, now: Instant) -> bool {
        let since = match &self.source {
            Some(source) => source
                .up_since()
                .filter(|_| source.listing() == self.listing),
            None => Some(moment),
        };
        self.awaited.is_empty() && since.is_some_and(|since| now >= since.max(moment) + time)
    }

    /// Whether its source, if it has one, has ever listed its backends.
    pub fn is_discovered(&self) -> bool {
        !self.listing.is_empty() || self.source.as_ref().is_none_or(|it| it.has_listed())
    }

    pub fn count_unknown(&self, result: UnknownResult) {
        self.state.unknown.results.add(result as usize, 1);
    }

    /// `None` without affinity.
    pub fn unknown_by_result(&self) -> Option<impl Iterator<Item = (&'static str, u64)> + use<>> {
        let labels = ["found", "served_elsewhere", "refused", "moved"].into_iter();
        (self.settings.affinity.as_ref()).map(|_| labels.zip(self.state.unknown.results.totals()))
    }
}
