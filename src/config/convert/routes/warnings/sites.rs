//! The routes of each host, for the warnings that compare one route with others.

use std::collections::HashMap;

use super::{Analysed, MAX_RIVALS};
use crate::config::{HostPattern, Route};

/// In the order of rank.
type ByHost<'a> = HashMap<&'a HostPattern, Vec<&'a Analysed<'a>>>;

pub struct Sites<'a> {
    all: ByHost<'a>,
    guarded: ByHost<'a>,
    /// For each pattern, the routes of the more specific ones that lie within it.
    narrower: HashMap<HostPattern, Vec<&'a Analysed<'a>>>,
}

impl<'a> Sites<'a> {
    pub fn of(listed: &'a [Analysed<'a>]) -> Self {
        let mut ranked: Vec<_> = listed.iter().collect();
        ranked.sort_by_key(|it| it.rank);
        let by_host = |is_wanted: fn(&Route) -> bool| {
            let mut lists = ByHost::new();
            for each in ranked.iter().filter(|it| is_wanted(it.route)) {
                (each.route.matcher.hosts.iter())
                    .for_each(|host| lists.entry(host).or_default().push(each));
            }
            lists
        };
        let mut narrower: HashMap<_, Vec<_>> = HashMap::new();
        for each in listed {
            (each.route.matcher.hosts.iter().flat_map(wider_than))
                .for_each(|wider| narrower.entry(wider).or_default().push(each));
        }
        Self {
            narrower,
            all: by_host(|_| true),
            guarded: by_host(Route::is_guarded),
        }
    }

    /// Those that are written for this very pattern.
    pub fn guarded(
        &self,
        host: &HostPattern,
    ) -> impl Iterator<Item = &'a Analysed<'a>> + use<'_, 'a> {
        self.guarded.get(host).into_iter().flatten().copied()
    }

    pub fn narrower(
        &self,
        host: &HostPattern,
    ) -> impl Iterator<Item = &'a Analysed<'a>> + use<'_, 'a> {
        self.narrower.get(host).into_iter().flatten().copied()
    }

    /// Those that come before `route` for some request to one of its hosts.
    pub fn ahead_of<'s>(
        &'s self,
        route: &'s Analysed<'a>,
    ) -> impl Iterator<Item = &'a Analysed<'a>> + use<'s, 'a> {
        route.route.matcher.hosts.iter().flat_map(|host| {
            let same = self.all.get(host).into_iter().flatten().copied();
            (same.take_while(|it| it.rank < route.rank)).chain(self.narrower(host))
        })
    }

    /// All that a request for this host is tried against, in that order.
    pub fn tried(
        &self,
        host: &HostPattern,
    ) -> impl Iterator<Item = &'a Analysed<'a>> + use<'_, 'a> {
        let hosts = [host.clone()].into_iter().chain(wider_than(host));
        hosts.filter_map(|it| self.all.get(&it)).flatten().copied()
    }

    /// The route that a request like one of `from`'s gets with this normal path instead. `None`
    /// also if that depends on more than `from` says.
    pub fn winner(&self, from: &Analysed, path: &[u8]) -> Option<&'a Analysed<'a>> {
        let mut tried = self
            .tried(from.route.matcher.hosts.first()?)
            .take(MAX_RIVALS);
        (tried.find(|it| it.route.matcher.path.matches(path)))
            .filter(|it| from.meets_conditions_of(it))
    }
}

/// The other patterns that match all the hosts that this one does.
pub fn wider_than(host: &HostPattern) -> Vec<HostPattern> {
    let (HostPattern::Exact(name) | HostPattern::Wildcard(name)) = host else {
        return Vec::new();
    };
    let suffixes = name
        .match_indices('.')
        .map(|(dot, _)| name[dot + 1..].into());
    suffixes
        .map(HostPattern::Wildcard)
        .chain([HostPattern::Any])
        .collect()
}
