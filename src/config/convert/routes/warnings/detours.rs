//! Requests that one route leads to, or leaves to, another that was probably not meant.

use std::os::unix::ffi::OsStrExt;

use super::sites::Sites;
use super::{Analysed, is_on};
use crate::config::error::Problem;
use crate::config::{Action, Auth, Condition, Destination, Listener, Route};
use crate::path::{normalise, split_query};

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
        let (path, query) = split_query(start.as_bytes());
        let is_whole = !query.is_empty() || location.as_literal().is_some();
        // The second request may well differ in its method, its query or its cookies.
        let is_alike = (matcher.conditions.iter())
            .all(|it| matches!(it, Condition::Listener(_) | Condition::Secure(_)));
        let path = normalise(path);
        if location.is_absolute_url() || !is_whole || !is_alike || !matcher.path.matches(&path) {
            return None;
        }
        let is_loop = self.winner(route, &path)?.rank == route.rank;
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
        if !is_for_plain_http(redirect.route)
            || !redirects_to_https(redirect.route)
            || !plain.any(|it| is_on(ours, it))
        {
            return None;
        }
        let winner = self.ahead_of(redirect).find(|other| {
            other.route.has_content() && !is_for_plain_http(other.route) && other.overlaps(redirect)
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

/// Whether it tells requests apart by how they came, as a route for port 80 does.
fn is_for_plain_http(route: &Route) -> bool {
    (route.matcher.conditions.iter())
        .any(|it| matches!(it, Condition::Listener(_) | Condition::Secure(false)))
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
