//! Guards that a request can get around by another route.

use std::collections::HashMap;

use super::{Analysed, Level, names_redirecting_listener};
use crate::config::error::Problem;
use crate::config::{Action, HostPattern, Listener, Page, Route};

/// The routes of each host, in the order of rank.
type ByHost<'a> = HashMap<&'a HostPattern, Vec<&'a Analysed<'a>>>;

pub struct Sites<'a> {
    listed: &'a [Analysed<'a>],
    all: ByHost<'a>,
    guarded: ByHost<'a>,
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
        Self {
            listed,
            all: by_host(|_| true),
            guarded: by_host(Route::is_guarded),
        }
    }

    /// A warning if `open` lacks a guard of a route under which it can win a path.
    pub fn bypass_by(&self, open: &Analysed<'a>, listeners: &[Listener]) -> Option<Problem> {
        let ours = &open.route.matcher;
        let of_host = |host: &HostPattern| self.guarded.get(host).into_iter().flatten().copied();
        // On such a listener it also serves the hosts that have routes of their own.
        let serves_narrower = names_redirecting_listener(ours, listeners);
        let on_host = |host: &HostPattern| {
            let outranked = of_host(host).filter(|guard| open.rank < guard.rank);
            let wider = wider_than(host).into_iter().flat_map(|it| of_host(&it));
            let narrower = self.listed.iter().take_while(|_| serves_narrower);
            let narrower = narrower.filter(|guard| {
                let theirs = &guard.route.matcher;
                (theirs.hosts.iter()).any(|it| wider_than(it).contains(host))
                    && !theirs.is_as_specific_in_path_as(ours)
            });
            let others = (wider.chain(narrower)).filter(|it| share_content(open.route, it.route));
            outranked.chain(others).find_map(|guard| {
                let closes_gap = |other: &Analysed| other.rank < open.rank && other.covers(guard);
                let key =
                    (open.overlaps(guard)).then(|| missing_key(open.level, guard.route))??;
                (!of_host(host).any(closes_gap)).then_some((guard, key))
            })
        };
        let mut hosts = ours.hosts.iter().filter(|_| open.route.has_content());
        let (guard, key) = hosts.find_map(on_host)?;
        let cause = "this route can win a path under a guarded route, and lacks its guard";
        let advice = format!(
            "guard this one too, or raise the other's `priority`; if it is meant to be open, write `{key}`"
        );
        Some(Problem::new(cause).first_seen(guard.spot).help(advice))
    }

    /// A warning if an open route gets the requests that the children of `parent` leave.
    pub fn gap_under(&self, parent: &Analysed<'a>) -> Option<Problem> {
        let on_host = |host: &HostPattern| {
            let hosts = [host.clone()].into_iter().chain(wider_than(host));
            for other in hosts.filter_map(|it| self.all.get(&it)).flatten() {
                let is_reached = other.route.has_content() && other.overlaps(parent);
                match missing_key(other.level, parent.route) {
                    Some(key) if is_reached => return Some((other, key)),
                    _ if other.covers(parent) => break,
                    _ => {}
                }
            }
            None
        };
        let (open, key) = parent.route.matcher.hosts.iter().find_map(on_host)?;
        let cause = "this route has no action, so it guards only its children, and an open route serves the rest";
        let advice = format!(
            "give it a `pool`, or `respond: 404`; if the rest is meant to be open, write `{key}` in the other"
        );
        Some(Problem::new(cause).first_seen(open.spot).help(advice))
    }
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
    // The children of a refusal are written there to be its exceptions.
    let is_blocked = blocks_a_path(guard) && !open.route.place.starts_with(&guard.place);
    (!has_access && (lacks_access || (is_blocked && !has_auth))).then_some("allow: all")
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
