//! Keeps a request from passing a guard by spelling its path so that the router takes it for one
//! path, and the backend for another.

use super::prefix_map::PrefixMap;
use super::router::Site;
use super::{Facts, Router};
use crate::config::{Condition, Matcher, Route};
use crate::path::{self, PathPattern};

/// What becomes of a request for a host on which some route is guarded.
#[derive(Debug, PartialEq)]
pub enum Spelling {
    Clear,
    /// It has dot segments, or begins with two slashes, and so goes on with this target.
    Resolved(Vec<u8>),
    /// It can be read as a path whose guards it has not met.
    Ambiguous,
}

/// The literal paths of a site's guarded routes, by their lower case.
#[derive(Debug, Default)]
pub(super) struct Guards(PrefixMap<Box<[u8]>>);

impl Guards {
    pub fn add(&mut self, matcher: &Matcher) {
        let inherited = matcher
            .conditions
            .iter()
            .filter_map(|condition| match condition {
                Condition::Path(path) => Some(path),
                _ => None,
            });
        let literals = inherited.chain([&matcher.path]).map(PathPattern::literal);
        for literal in literals.filter(|it| !it.is_empty()) {
            self.0.add(&literal.to_ascii_lowercase(), literal.into());
        }
    }

    /// The path in the case of each guarded path that it starts with in another case. Many backends
    /// ignore case.
    fn respellings(&self, path: &[u8]) -> Vec<Vec<u8>> {
        let lower = path.to_ascii_lowercase();
        let literals = self.0.starting(&lower).flatten();
        let others = literals.filter(|literal| !path.starts_with(literal));
        others.map(|it| [it, &path[it.len()..]].concat()).collect()
    }
}

impl Router {
    /// `chosen` is the index of the request's route.
    pub fn spelling(&self, routes: &[Route], chosen: usize, facts: &Facts) -> Spelling {
        let chosen = &routes[chosen];
        if !chosen.has_content()
            || self
                .search(facts, |it| it.guards.as_ref().map(drop))
                .is_none()
        {
            return Spelling::Clear;
        }
        let (path, query) = path::split_query(facts.request.target());
        // A URL parser takes what follows `/\` or `//` for a host, and the path to begin after that.
        if path::climbs(facts.path())
            || facts.path().starts_with(b"/\\")
            || self.leads_to_guard(routes, chosen, facts, facts.path(), |_| true)
        {
            return Spelling::Ambiguous;
        }
        match path.starts_with(b"//") || path::has_dot_segments(path) {
            true => Spelling::Resolved([&path::strip_segments(path, 0), query].concat()),
            false => Spelling::Clear,
        }
    }

    /// Whether the request would get a route that `counts`, and has a guard that `chosen` lacks, if
    /// its path were some reading of this normal one.
    pub fn leads_to_guard(
        &self,
        routes: &[Route],
        chosen: &Route,
        facts: &Facts,
        normal: &[u8],
        counts: impl Fn(&Route) -> bool,
    ) -> bool {
        let is_guarded_in_any_case = |reading: &[u8]| {
            let is_guarded = |path: &[u8]| {
                path != facts.path()
                    && (self.stricter_route(routes, chosen, &facts.with_path(path)))
                        .is_some_and(&counts)
            };
            let respelled = |site: &Site| {
                site.guards
                    .as_ref()?
                    .respellings(reading)
                    .into_iter()
                    .find(|it| is_guarded(it))
            };
            is_guarded(reading) || self.search(facts, respelled).is_some()
        };
        let synonym = (chosen.rewrite.as_ref()).and_then(|it| it.synonym_of(normal));
        let names = [normal].into_iter().chain(synonym.as_deref());
        names.flat_map(path::readings).any(|reading| {
            // A route that asks for the trailing slash has set that path apart on purpose.
            let trimmed = path::trimmed(&reading).filter(|it| facts.with_path(it).matches(chosen));
            is_guarded_in_any_case(&reading) || trimmed.is_some_and(is_guarded_in_any_case)
        })
    }

    /// The route for these facts, if it has a guard that `chosen` lacks.
    fn stricter_route<'r>(
        &self,
        routes: &'r [Route],
        chosen: &Route,
        facts: &Facts,
    ) -> Option<&'r Route> {
        let over_https = || self.find(routes, &facts.without_redirect());
        let other = &routes[self.find(routes, facts).or_else(over_https)?];
        // Someone who writes a route for `/Admin` beside a guarded `/admin` means two places.
        let (theirs, ours) = (other.matcher.path.literal(), chosen.matcher.path.literal());
        let is_set_apart = !facts.path().starts_with(ours) && theirs.len() <= ours.len();
        (!is_set_apart && other.guards_more_than(chosen)).then_some(other)
    }
}
