//! Finds a request's route, at a cost that hardly grows with the number of routes.

use regex::bytes::RegexSet;

use super::Facts;
use super::guards::Guards;
use super::prefix_map::PrefixMap;
use crate::config::{HostPattern, Route};
use crate::path::{PathPattern, Regex};
use crate::worker::PerWorker;

type Map<T> = std::collections::HashMap<Box<[u8]>, T, ahash::RandomState>;

/// No name in DNS is longer, which bounds the search through wildcards.
const MAX_HOST: usize = 253;
/// The states of a larger set would outgrow the cache that makes it fast.
const REGEXES_PER_SET: usize = 128;

#[derive(Debug, Default)]
pub struct Router {
    exact: Map<Site>,
    wildcard: Map<Site>,
    any: Site,
    pub has_guards: bool,
}

/// The routes of one host pattern. Every list is in the order of rank.
#[derive(Debug, Default)]
pub(super) struct Site {
    /// Those for any path, which need no look at it.
    roots: Vec<Candidate>,
    literals: PrefixMap<Candidate>,
    regexes: Vec<RegexGroup>,
    pub guards: Option<Guards>,
}

/// Of two, the lesser wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    rank: usize,
    route: usize,
}

#[derive(Debug, Default)]
struct RegexGroup {
    members: Vec<Candidate>,
    /// A copy for each worker, since a search writes to it. `None` if it is too large to build.
    set: Option<PerWorker<RegexSet>>,
}

impl Router {
    pub fn new(routes: &[Route]) -> Self {
        let mut ranked: Vec<_> = (0..routes.len()).collect();
        ranked.sort_by_key(|&index| routes[index].matcher.precedence());
        let mut router = Self {
            has_guards: routes.iter().any(Route::is_guarded),
            ..Self::default()
        };
        for (rank, route) in ranked.into_iter().enumerate() {
            for host in &routes[route].matcher.hosts {
                router
                    .site_for(host)
                    .add(Candidate { rank, route }, &routes[route]);
            }
        }
        let sites = router
            .exact
            .values_mut()
            .chain(router.wildcard.values_mut());
        for group in sites
            .chain([&mut router.any])
            .flat_map(|site| &mut site.regexes)
        {
            let paths = group
                .members
                .iter()
                .map(|it| &routes[it.route].matcher.path);
            let set = Regex::set(paths.filter_map(PathPattern::regex)).ok();
            group.set = set.map(|set| PerWorker::new(|| set.clone()));
        }
        router
    }

    fn site_for(&mut self, host: &HostPattern) -> &mut Site {
        match host {
            HostPattern::Exact(name) => self.exact.entry(name.as_bytes().into()).or_default(),
            HostPattern::Wildcard(end) => self.wildcard.entry(end.as_bytes().into()).or_default(),
            HostPattern::Any => &mut self.any,
        }
    }

    /// An index into `routes`, which are those that the router was made from.
    pub fn find(&self, routes: &[Route], facts: &Facts) -> Option<usize> {
        let find = |facts: &Facts| self.search(facts, |site| site.find(routes, facts));
        let found = find(facts)?;
        if self.has_guards && facts.redirect_to_https().is_some() {
            // A route that names the listener must not serve a path that is guarded within it.
            let other = find(&facts.without_redirect())?;
            let (named, usual) = (&routes[found], &routes[other]);
            if other != found
                && usual.guards_more_than(named)
                && usual.matcher.is_as_specific_in_path_as(&named.matcher)
            {
                return None;
            }
        }
        Some(found)
    }

    /// Asks the sites of the request's host, the most specific first, until one has an answer.
    pub(super) fn search<T>(
        &self,
        facts: &Facts,
        mut ask: impl FnMut(&Site) -> Option<T>,
    ) -> Option<T> {
        if self.exact.is_empty() && self.wildcard.is_empty() {
            return ask(&self.any);
        }
        let host = facts.request.host();
        let host = if host.len() > MAX_HOST { b"" } else { &*host };
        let suffixes = memchr::memchr_iter(b'.', host).map(|dot| &host[dot + 1..]);
        let wildcards = suffixes.filter_map(|suffix| self.wildcard.get(suffix));
        let sites = self.exact.get(host).into_iter().chain(wildcards);
        sites.chain([&self.any]).find_map(ask)
    }
}

impl Site {
    fn add(&mut self, candidate: Candidate, route: &Route) {
        let path = &route.matcher.path;
        if route.is_guarded() {
            self.guards.get_or_insert_default().add(&route.matcher);
        }
        if path.is_root() {
            return self.roots.push(candidate);
        }
        if path.regex().is_none() {
            return self.literals.add(path.literal(), candidate);
        }
        if (self.regexes.last()).is_none_or(|group| group.members.len() == REGEXES_PER_SET) {
            self.regexes.push(RegexGroup::default());
        }
        if let Some(group) = self.regexes.last_mut() {
            group.members.push(candidate);
        }
    }

    fn find(&self, routes: &[Route], facts: &Facts) -> Option<usize> {
        let meets = |it: &Candidate| facts.meets_conditions_of(&routes[it.route]);
        let matches = |it: &Candidate| facts.matches(&routes[it.route]);
        let mut best = None;
        if !self.literals.is_empty() {
            for list in self.literals.starting(facts.path()) {
                improve(&mut best, list.iter(), matches);
            }
        }
        improve(&mut best, self.roots.iter(), meets);
        for RegexGroup { members, set } in &self.regexes {
            match set {
                _ if best.is_some_and(|best| best < members[0]) => break,
                Some(set) => {
                    let matching = set.local().matches(facts.path());
                    improve(&mut best, matching.iter().map(|at| &members[at]), meets);
                }
                None => improve(&mut best, members.iter(), matches),
            }
        }
        best.map(|best| best.route)
    }
}

/// Replaces `best` with the first candidate that outranks it and will do.
#[inline]
fn improve<'a>(
    best: &mut Option<Candidate>,
    ranked: impl Iterator<Item = &'a Candidate>,
    will_do: impl Fn(&Candidate) -> bool,
) {
    let mut better = ranked
        .copied()
        .take_while(|it| best.is_none_or(|best| *it < best));
    *best = better.find(will_do).or(*best);
}
