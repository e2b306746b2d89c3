//! Guards that a request can get around by another route.

use super::sites::{Sites, wider_than};
use super::{Analysed, MAX_RIVALS, is_about_arrival, names_redirecting_listener};
use crate::config::error::Problem;
use crate::config::{HostPattern, Listener, Route};
use crate::path::PathPattern;

impl<'a> Sites<'a> {
    /// A warning if `open` lacks a guard of a route under which it can win a path.
    pub fn bypass_by(&self, open: &Analysed<'a>, listeners: &[Listener]) -> Option<Problem> {
        let ours = &open.route.matcher;
        // On such a listener it also serves the hosts that have routes of their own.
        let serves_narrower = names_redirecting_listener(ours, listeners);
        let on_host = |host: &'a HostPattern| {
            let outranked = self.guarded(host).filter(|guard| open.rank < guard.rank);
            let wider = wider_than(host)
                .into_iter()
                .flat_map(|it| self.guarded(&it));
            let narrower = serves_narrower
                .then(|| self.narrower(host))
                .into_iter()
                .flatten();
            let narrower = narrower.filter(|it| !it.route.matcher.is_as_specific_in_path_as(ours));
            let others = (wider.chain(narrower)).filter(|it| share_content(open, it));
            outranked.chain(others).find_map(|guard| {
                let closes_gap = |other: &Analysed| other.rank < open.rank && other.covers(guard);
                let key = (open.overlaps(guard)).then(|| missing_key(open, guard))??;
                (!self.guarded(host).any(closes_gap)).then_some((guard, key))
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
            for other in self.tried(host) {
                let is_reached = other.route.has_content() && other.overlaps(parent);
                match missing_key(other, parent) {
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

    /// A warning if the guard's path ends in a slash, and without that goes to an open pool. Many
    /// backends serve the same page for both.
    pub fn gap_before_slash(&self, guard: &Analysed<'a>) -> Option<Problem> {
        let literal = guard.route.matcher.path.literal();
        let short =
            (literal.strip_suffix(b"/")).filter(|it| guard.route.is_guarded() && !it.is_empty())?;
        let open = self.winner(guard, short)?;
        let has_pool = open.route.action.pools().next().is_some();
        missing_key(open, guard).filter(|_| has_pool && share_content(open, guard))?;
        let cause = "without its last slash, this path goes to a route that lacks its guard";
        let advice = "use `path`, which matches both";
        Some(Problem::new(cause).first_seen(open.spot).help(advice))
    }

    /// A warning if a listener redirects all the paths of a route that names it, because a guarded
    /// route for wider paths outranks that one.
    pub fn redirected_by_guard(
        &self,
        named: &Analysed<'a>,
        listeners: &[Listener],
    ) -> Option<Problem> {
        let ours = &named.route.matcher;
        if !names_redirecting_listener(ours, listeners) {
            return None;
        }
        let guard = self.ahead_of(named).take(MAX_RIVALS).find(|guard| {
            guard.route.guards_more_than(named.route)
                && guard.route.matcher.is_as_specific_in_path_as(ours)
                && guard.covers(named)
                && !named.paths.covers(&guard.paths)
        })?;
        let cause = "a guarded route outranks this one, so the listener redirects its requests";
        let advice = "give this one a higher `priority`";
        Some(Problem::new(cause).first_seen(guard.spot).help(advice))
    }
}

/// What `open` would write to say that it is meant to lack this guard. A key that both routes
/// inherit from one parent says nothing of that.
fn missing_key(open: &Analysed, guard: &Analysed) -> Option<&'static str> {
    let (ours, theirs) = (open.route, guard.route);
    if ours.access.admits_nobody() || hides_it_anyway(ours, &theirs.matcher.path) {
        return None;
    }
    let is_own = |place: &str| !theirs.place.starts_with(place);
    let (has_access, has_auth) = (
        is_own(&open.level.access_written_at),
        is_own(&open.level.auth_written_at),
    );
    if theirs.auth.is_some() && theirs.auth != ours.auth && !has_auth {
        return Some("auth: off");
    }
    let lacks_access = theirs.access.is_stricter_than(&ours.access);
    // The children of a refusal are written there to be its exceptions.
    let is_blocked = blocks(guard, open) && !ours.place.starts_with(&theirs.place);
    (!has_access && (lacks_access || (is_blocked && !has_auth))).then_some("allow: all")
}

/// Whether the guard is the usual one for dotfiles, which a route with only files never serves.
fn hides_it_anyway(open: &Route, guarded: &PathPattern) -> bool {
    let is_for_dotfiles = |regex: &str| {
        [r"/\.", "/[.]"].iter().any(|it| regex.starts_with(it)) && !regex.contains('|')
    };
    open.files.is_some()
        && open.action.pools().next().is_none()
        && open.rewrite.is_none()
        && guarded
            .regex()
            .is_some_and(|it| is_for_dotfiles(it.as_str()))
}

/// Whether `guard` is a refusal that is meant to hold for `open` too. A 405 or a 410 hides nothing.
fn blocks(guard: &Analysed, open: &Analysed) -> bool {
    let (matcher, status) = (&guard.route.matcher, guard.route.refusal().map(u16::from));
    let is_default_page = status == Some(404) && matcher.conditions.iter().all(is_about_arrival);
    // A refusal of any path is meant to have exceptions, which repeat its conditions.
    let is_exception =
        matcher.path.is_root() && (is_default_page || open.meets_conditions_of(guard));
    matches!(status, Some(401 | 403 | 404)) && !is_exception
}

/// Routes of different hosts are different sites, unless they lead to the same place.
fn share_content(open: &Analysed, guard: &Analysed) -> bool {
    let (ours, theirs) = (open.route, guard.route);
    let roots = ours.files.as_ref().zip(theirs.files.as_ref());
    (ours.action.pools()).any(|pool| theirs.action.pools().any(|other| other == pool))
        || roots.is_some_and(|(ours, theirs)| ours.root == theirs.root)
        || blocks(guard, open)
}
