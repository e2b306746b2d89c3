//! Requests that one route leads to, or leaves to, another that was probably not meant.

use std::os::unix::ffi::OsStrExt;

use super::sites::Sites;
use super::{Analysed, MAX_RIVALS, is_about_arrival, is_on};
use crate::config::error::Problem;
use crate::config::{Action, Auth, Condition, Destination, Listener, Route};
use crate::path::normalise;

impl<'a> Sites<'a> {
    /// A warning if the route sends a client to a path that it serves itself.
    pub fn redirect_loop(&self, route: &Analysed<'a>) -> Option<Problem> {
        let (location, advice) = match (&route.route.action, &route.route.auth) {
            (_, Some(Auth::Forward(forward))) => (
                forward.login.as_ref()?,
                "add a route for the `login` path, with `auth: off`",
            ),
            (
                Action::Redirect {
                    to: Destination::Location(location),
                    ..
                },
                _,
            ) => (
                location,
                "use `path_exact`, or add a route for the new path",
            ),
            _ => return None,
        };
        let (matcher, start) = (&route.route.matcher, location.leading_text()?);
        let path = start.split(['?', '#']).next()?;
        let is_whole = path != start || location.as_literal().is_some();
        // The second request may well differ in its method, its query or its cookies.
        let is_alike = matcher.conditions.iter().all(is_about_arrival);
        let path = normalise(path.as_bytes());
        if location.is_absolute_url() || !is_whole || !is_alike || !matcher.path.matches(&path) {
            return None;
        }
        let is_loop = !(self.ahead_of(route)).any(|other| other.route.matcher.path.matches(&path));
        is_loop.then(|| {
            Problem::new("this route redirects to a path of its own, without end").help(advice)
        })
    }

    /// A warning if plain HTTP is served although this route is there to redirect it.
    pub fn plain_http_past(
        &self,
        redirect: &Analysed<'a>,
        listeners: &[Listener],
    ) -> Option<Problem> {
        let ours = &redirect.route.matcher;
        let mut plain = listeners
            .iter()
            .filter(|it| it.tls.is_none() && it.redirect_to_https.is_none());
        if !ours.conditions.iter().any(is_about_arrival)
            || ours.conditions.contains(&Condition::Secure(true))
            || !redirects_to_https(redirect.route)
            || !plain.any(|it| is_on(ours, it))
        {
            return None;
        }
        let winner = self.ahead_of(redirect).take(MAX_RIVALS).find(|other| {
            let theirs = &other.route.matcher;
            // A route that names a listener or a scheme, or is for ACME, has been thought of.
            let is_meant = theirs.conditions.iter().any(is_about_arrival)
                || theirs.path.literal().starts_with(b"/.well-known");
            other.route.has_content() && !is_meant && other.overlaps(redirect)
        })?;
        let cause = "another route wins some of these requests, and serves them over plain HTTP";
        let advice = "set `redirect_to_https` on the listener instead";
        Some(Problem::new(cause).first_seen(winner.spot).help(advice))
    }

    /// A warning if the fallback's own path has a route with other headers, which nginx would send.
    pub fn fallback_past(&self, route: &Analysed<'a>) -> Option<Problem> {
        let ours = route.route.files.as_deref()?;
        let path = [b"/", ours.fallback.as_ref()?.as_os_str().as_bytes()].concat();
        let other = self.winner(route, &path)?;
        let theirs = other.route.files.as_deref()?;
        let is_for_that_file =
            other.route.matcher.path.literal() == path && theirs.root == ours.root;
        let has_own_headers = theirs.cache_control != ours.cache_control
            || other.route.response_headers != route.route.response_headers;
        let cause = "the `fallback` is sent with this route's headers, and not with those of the route for its path";
        let advice = "set them here, and give the files that need others a route of their own";
        (is_for_that_file && has_own_headers)
            .then(|| Problem::new(cause).first_seen(other.spot).help(advice))
    }
}

fn redirects_to_https(route: &Route) -> bool {
    let start = match &route.action {
        Action::Redirect {
            to: Destination::Base(base),
            ..
        } => Some(&**base),
        Action::Redirect {
            to: Destination::Location(location),
            ..
        } => location.leading_text(),
        _ => None,
    };
    route.matcher.path.is_root() && start.is_some_and(|it| it.starts_with("https://"))
}
