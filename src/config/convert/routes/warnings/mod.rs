//! Routes that are valid, and probably do not do what was meant.

mod detours;
mod guards;
mod sites;

use std::collections::HashMap;

use self::sites::Sites;
use super::Level;
use crate::config::error::{Problem, Spot};
use crate::config::scope::Scope;
use crate::config::{Condition, HostPattern, Listener, Matcher, Precedence, Rewrite, Route};
use crate::path::Paths;

/// How many routes one is compared with to see which wins. That bounds the time of a load.
const MAX_RIVALS: usize = 1000;

pub struct Listed {
    pub level: Level,
    pub spot: Spot,
}

struct Analysed<'a> {
    level: &'a Level,
    route: &'a Route,
    spot: Spot,
    paths: Paths<'a>,
    /// The least wins.
    rank: (Precedence, usize),
}

impl Analysed<'_> {
    /// Whether it matches every request that `other` does, hosts aside.
    fn covers(&self, other: &Self) -> bool {
        other.meets_conditions_of(self) && self.paths.covers(&other.paths)
    }

    /// Whether every request that it matches does, hosts and paths aside.
    fn meets_conditions_of(&self, other: &Self) -> bool {
        let ours = &self.route.matcher.conditions;
        (other.route.matcher.conditions.iter())
            .all(|theirs| ours.iter().any(|it| implies(it, theirs)))
    }

    /// Whether a request may match both, hosts aside.
    fn overlaps(&self, other: &Self) -> bool {
        self.paths.overlaps(&other.paths) && !contradict(&self.route.matcher, &other.route.matcher)
    }
}

/// `parents` have guards and no action.
pub fn check(
    listed: &[Listed],
    parents: &[Listed],
    listeners: &[Listener],
    is_behind_proxy: bool,
    scope: &Scope,
) {
    let all = analyse(listed);
    let (rivals, sites) = (Rivals::among(&all), Sites::of(&all));
    for each in &all {
        let problems = [
            (never_matches(each, listeners, is_behind_proxy))
                .or_else(|| rivals.hiding(each, listeners))
                .or_else(|| sites.redirected_by_guard(each, listeners)),
            sites.bypass_by(each, listeners),
            sites.gap_before_slash(each),
            sites.redirect_loop(each),
            sites.plain_http_past(each, listeners),
            sites.fallback_past(each),
            splits_cache(each.route),
        ];
        (problems.into_iter().flatten()).for_each(|problem| scope.warn(problem.at(each.spot)));
    }
    for parent in analyse(parents) {
        let problem = sites.gap_under(&parent);
        (problem.into_iter()).for_each(|problem| scope.warn(problem.at(parent.spot)));
    }
}

fn analyse(listed: &[Listed]) -> Vec<Analysed<'_>> {
    let all = listed.iter().enumerate().map(|(index, it)| Analysed {
        level: &it.level,
        route: &it.level.route,
        spot: it.spot,
        paths: Paths::of(&it.level.route.matcher.path),
        rank: (it.level.route.matcher.precedence(), index),
    });
    all.collect()
}

/// Where `redirect_to_https` is set, only routes that name the listener take part.
fn names_redirecting_listener(matcher: &Matcher, listeners: &[Listener]) -> bool {
    (listeners.iter()).any(|it| it.redirect_to_https.is_some() && is_on(matcher, it))
}

/// Whether it asks how a request came, and not what it is for or whom it is from.
fn is_about_arrival(condition: &Condition) -> bool {
    matches!(condition, Condition::Listener(_) | Condition::Secure(_))
}

fn is_on(matcher: &Matcher, listener: &Listener) -> bool {
    match matcher.listeners() {
        Some(names) => listener.name.as_ref().is_some_and(|it| names.contains(it)),
        None => listener.redirect_to_https.is_none(),
    }
}

fn never_matches(
    route: &Analysed,
    listeners: &[Listener],
    is_behind_proxy: bool,
) -> Option<Problem> {
    let matcher = &route.route.matcher;
    let scheme_fits = |listener: &Listener| {
        !(matcher.conditions).contains(&Condition::Secure(listener.tls.is_none()))
    };
    // Another proxy may say that its client used either scheme, and the library has no listeners.
    let is_reached = is_behind_proxy
        || listeners.is_empty()
        || listeners
            .iter()
            .any(|it| is_on(matcher, it) && scheme_fits(it));
    let is_outside = |condition: &Condition| matches!(condition, Condition::Path(other) if !Paths::of(other).overlaps(&route.paths));
    let why = if route.paths.is_empty() {
        "every path starts with `/`, and its regex matches none"
    } else if matcher.conditions.iter().any(is_outside) {
        "no path matches both its own pattern and the other one that it has or inherits"
    } else if contradict(matcher, matcher) {
        "its conditions contradict each other"
    } else if !is_reached {
        "each listener redirects, or has another name or scheme"
    } else {
        return None;
    };
    Some(Problem::new(format!("this route can never match: {why}")))
}

/// The routes that could hide another, by host and then by path. Any that has a regex or a raised
/// priority is under no path, since it can hide a longer one.
struct Rivals<'a>(HashMap<(&'a HostPattern, Option<&'a [u8]>), Vec<&'a Analysed<'a>>>);

impl<'a> Rivals<'a> {
    fn among(all: &'a [Analysed<'a>]) -> Self {
        let mut rivals: HashMap<_, Vec<_>> = HashMap::new();
        for each in all {
            let matcher = &each.route.matcher;
            let is_usual = matcher.priority == 0 && matcher.path.regex().is_none();
            for host in &matcher.hosts {
                let path = is_usual.then(|| matcher.path.literal());
                rivals.entry((host, path)).or_default().push(each);
            }
        }
        Self(rivals)
    }

    fn hiding(&self, route: &Analysed<'a>, listeners: &[Listener]) -> Option<Problem> {
        let matcher = &route.route.matcher;
        let literal = matcher.path.literal();
        let has_own_listener = names_redirecting_listener(matcher, listeners);
        let hides = |rival: &&&Analysed| {
            let theirs = &rival.route.matcher;
            rival.rank < route.rank
                && (!has_own_listener || theirs.listeners().is_some())
                && rival.covers(route)
        };
        let on_host = |host| {
            // With a lowered priority, it also loses to every shorter path.
            let shortest = if matcher.priority < 0 {
                0
            } else {
                literal.len()
            };
            let paths = (shortest..=literal.len()).map(|length| Some(&literal[..length]));
            let lists = paths
                .chain([None])
                .filter_map(|path| self.0.get(&(host, path)));
            lists
                .flat_map(|list| list.iter().take(MAX_RIVALS))
                .find(hides)
        };
        let winners: Vec<_> = matcher.hosts.iter().map(on_host).collect::<Option<_>>()?;
        let cause = "this route can never match: another wins every request that it is for";
        let advice = "`cirque explain` says why; a higher `priority` wins over all else on a host";
        Some(
            Problem::new(cause)
                .first_seen(winners.first()?.spot)
                .help(advice),
        )
    }
}

fn implies(condition: &Condition, other: &Condition) -> bool {
    match (condition, other) {
        (Condition::Method(some), Condition::Method(all))
        | (Condition::Listener(some), Condition::Listener(all)) => {
            some.iter().all(|it| all.contains(it))
        }
        (Condition::Path(inner), Condition::Path(outer)) => {
            Paths::of(outer).covers(&Paths::of(inner))
        }
        _ => condition == other,
    }
}

/// Whether no request can meet the conditions of both.
fn contradict(one: &Matcher, other: &Matcher) -> bool {
    let excludes = |condition: &Condition, matcher: &Matcher| {
        let path = Condition::Path(matcher.path.clone());
        let mut theirs = matcher.conditions.iter().chain([&path]);
        match condition {
            Condition::Not(all) => all
                .iter()
                .all(|it| theirs.clone().any(|own| implies(own, it))),
            _ => theirs.any(|theirs| match (condition, theirs) {
                (Condition::Secure(one), Condition::Secure(other)) => one != other,
                (Condition::Method(one), Condition::Method(other))
                | (Condition::Listener(one), Condition::Listener(other)) => {
                    !one.iter().any(|it| other.contains(it))
                }
                _ => false,
            }),
        }
    };
    (one.conditions.iter()).any(|it| excludes(it, other))
        || other.conditions.iter().any(|it| excludes(it, one))
}

fn splits_cache(route: &Route) -> Option<Problem> {
    route.cache.as_ref()?;
    let target = route.rewrite.as_ref().and_then(Rewrite::template);
    let sent = route
        .request_headers
        .written()
        .map(|(_, value)| value)
        .chain(target);
    let variable = (sent.flat_map(|it| it.variables())).find(|it| it.differs_by_client())?;
    let cause =
        format!("this cached route sends `${{{variable}}}`, so clients will share no responses");
    let advice = "all that a variable puts into a request is part of the cache's key; \
        backends get `X-Forwarded-For` and `X-Request-Id` without that";
    Some(Problem::new(cause).help(advice))
}
