//! What a replica knows of the backends that a pool does not have: those that it saw removed, and
//! those that it has only heard of from a session.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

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

/// Those of `earlier` that are no longer members. The latest to leave come first, in both.
pub(super) fn removed<'a>(
    earlier: impl Iterator<Item = &'a str>,
    members: &[Member],
) -> Box<[String]> {
    let members: HashSet<_> = members.iter().map(Member::name).collect();
    let removed = earlier.filter(|name| !members.contains(name));
    removed.take(REMOVED_KEPT).map(Into::into).collect()
}

impl Pool {
    /// Of its members, and then of those that it saw removed.
    pub(super) fn known_names(&self) -> impl Iterator<Item = &str> {
        (self.members.iter().map(Member::name)).chain(self.removed.iter().map(String::as_str))
    }

    /// Whether a backend that answered to this name was seen removed.
    pub fn has_removed(&self, name: &str) -> bool {
        (self.removed.iter()).any(|it| [it, Member::configured_name(it)].contains(&name))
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

    /// Whether this replica would hear of a new backend.
    pub fn is_informed(&self) -> bool {
        self.source.as_ref().is_none_or(|source| source.is_up())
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
