//! Routes that are valid, and probably do not do what was meant.

use std::collections::HashMap;

use super::Level;
use crate::config::error::{Problem, Spot};
use crate::config::scope::Scope;
use crate::config::{
    Action, Condition, HostPattern, Listener, Matcher, Page, Precedence, Rewrite, Route,
};
use crate::path::Paths;

/// How many routes one is compared with to see if they hide it, which bounds the time of a load.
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

/// The guarded routes of each host.
type Guarded<'a> = HashMap<HostPattern, Vec<&'a Analysed<'a>>>;

pub fn check(listed: &[Listed], listeners: &[Listener], is_behind_proxy: bool, scope: &Scope) {
    let all = listed.iter().enumerate().map(|(index, it)| Analysed {
        level: &it.level,
        route: &it.level.route,
        spot: it.spot,
        paths: Paths::of(&it.level.route.matcher.path),
        rank: (it.level.route.matcher.precedence(), index),
    });
    let all: Vec<_> = all.collect();
    let rivals = Rivals::among(&all);
    let mut guarded = Guarded::new();
    for each in all.iter().filter(|it| it.route.is_guarded()) {
        (each.route.matcher.hosts.iter())
            .for_each(|host| guarded.entry(host.clone()).or_default().push(each));
    }
    for each in &all {
        let problems = [
            (never_matches(each, listeners, is_behind_proxy))
                .or_else(|| rivals.hiding(each, listeners)),
            bypass_of(each, &guarded),
            splits_cache(each.route),
        ];
        (problems.into_iter().flatten()).for_each(|problem| scope.warn(problem.at(each.spot)));
    }
}

fn never_matches(
    route: &Analysed,
    listeners: &[Listener],
    is_behind_proxy: bool,
) -> Option<Problem> {
    let matcher = &route.route.matcher;
    let serves = |listener: &Listener| match matcher.listeners() {
        Some(names) => listener.name.as_ref().is_some_and(|it| names.contains(it)),
        None => listener.redirect_to_https.is_none(),
    };
    let scheme_fits = |listener: &Listener| {
        !(matcher.conditions).contains(&Condition::Secure(listener.tls.is_none()))
    };
    // Another proxy may say that its client used either scheme, and the library has no listeners.
    let is_reached = is_behind_proxy
        || listeners.is_empty()
        || listeners.iter().any(|it| serves(it) && scheme_fits(it));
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
        // Where `redirect_to_https` is set, only routes that name the listener take part.
        let has_own_listener = (listeners.iter().filter(|it| it.redirect_to_https.is_some()))
            .filter_map(|it| Some(matcher.listeners()?.contains(it.name.as_ref()?)))
            .any(|is_named| is_named);
        let hides = |rival: &&&Analysed| {
            let theirs = &rival.route.matcher;
            rival.rank < route.rank
                && (theirs.conditions.iter())
                    .all(|it| matcher.conditions.iter().any(|own| implies(own, it)))
                && (!has_own_listener || theirs.listeners().is_some())
                && rival.paths.covers(&route.paths)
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

/// A warning if `open` lacks a guard of a route under which it can win a path.
fn bypass_of(open: &Analysed, guarded: &Guarded) -> Option<Problem> {
    let ours = &open.route.matcher;
    let of_host = |host: &HostPattern| guarded.get(host).into_iter().flatten();
    let on_host = |host: &HostPattern| {
        let outranked = of_host(host).filter(|guard| open.rank < guard.rank);
        let wider = wider_than(host).into_iter().flat_map(|it| of_host(&it));
        let wider = wider.filter(|guard| share_content(open.route, guard.route));
        outranked.chain(wider).find_map(|guard| {
            let closes_gap = |other: &&Analysed| {
                other.rank < open.rank
                    && other.route.matcher.conditions.is_empty()
                    && other.paths.covers(&guard.paths)
            };
            let can_win =
                open.paths.overlaps(&guard.paths) && !contradict(ours, &guard.route.matcher);
            let key = can_win.then(|| missing_key(open.level, guard.route))??;
            (!of_host(host).any(closes_gap)).then_some((guard, key))
        })
    };
    let (guard, key) = ours
        .hosts
        .iter()
        .filter(|_| open.route.has_content())
        .find_map(on_host)?;
    let cause = "this route can win a path under a guarded route, and lacks its guard";
    let advice = format!(
        "guard this one too, or raise the other's `priority`; if it is meant to be open, write `{key}`"
    );
    Some(Problem::new(cause).first_seen(guard.spot).help(advice))
}

/// What `open` would write to say that it is meant to lack this guard. A key that both routes
/// inherit from one parent says nothing of that.
fn missing_key(open: &Level, guard: &Route) -> Option<&'static str> {
    let is_own = |place: &str| !guard.place.starts_with(place);
    let (has_access, has_auth) = (
        is_own(&open.access_written_at),
        is_own(&open.auth_written_at),
    );
    if guard.auth.is_some() && guard.auth != open.route.auth && !has_auth {
        return Some("auth: off");
    }
    let lacks_access = guard.access.is_stricter_than(&open.route.access);
    (!has_access && (lacks_access || (blocks_a_path(guard) && !has_auth))).then_some("allow: all")
}

/// A refusal of all that no other route serves is meant to have exceptions, and a 405 or a 410
/// hides nothing.
fn blocks_a_path(route: &Route) -> bool {
    let status = |page: &Page| page.status.map(|it| it.as_u16());
    matches!(&route.action, Action::Respond(page) if matches!(status(page), Some(401 | 403 | 404)))
        && !route.matcher.path.is_root()
}

/// The other patterns that match all the hosts that this one does.
fn wider_than(host: &HostPattern) -> Vec<HostPattern> {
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

/// Routes of different hosts are different sites, unless they lead to the same place.
fn share_content(open: &Route, guard: &Route) -> bool {
    let roots = open.files.as_ref().zip(guard.files.as_ref());
    (open.action.pools()).any(|pool| guard.action.pools().any(|other| other == pool))
        || roots.is_some_and(|(ours, theirs)| ours.root == theirs.root)
        || blocks_a_path(guard)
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
    route.cache?;
    let target = match &route.rewrite {
        Some(Rewrite::To(template)) => Some(template),
        _ => None,
    };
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
