//! Which route a request gets, and why each of the others lost.

use super::{ChosenRoute, Lost, Match};
use crate::config::{PathKind, Route};
use crate::routing::Facts;

/// The chosen route with those that it beats, and the routes that do not match. `over_https` is
/// the one that the request would get if its listener did not redirect.
pub fn considered(
    routes: &[Route],
    chosen: Option<usize>,
    over_https: Option<usize>,
    facts: &Facts,
) -> (Option<ChosenRoute>, Vec<Lost>) {
    let host = facts.request.host();
    let closeness = |route: &Route| {
        route
            .matcher
            .hosts
            .iter()
            .filter_map(|it| it.closeness(&host))
            .max()
    };
    let (mut beats, mut misses) = (Vec::new(), Vec::new());
    for (index, route) in routes
        .iter()
        .enumerate()
        .filter(|(it, _)| Some(*it) != chosen)
    {
        let lost = |nearness, why: &str| Lost {
            rule: rule(routes, index),
            why: why.into(),
            nearness,
        };
        if closeness(route).is_none() {
            misses.push(lost(0, "its host does not match"));
        } else if !route.matcher.path.matches(facts.path()) {
            misses.push(lost(1, "its path does not match"));
        } else if let Some(condition) = facts.unmet_condition(route) {
            misses.push(lost(
                2,
                &format!("this condition does not hold: {condition}"),
            ));
        } else if facts.is_redirected_past(route) {
            misses.push(lost(2, "it does not name this listener, which redirects"));
        } else if let Some(winner) = chosen.map(|chosen| &routes[chosen]) {
            beats.push(match closeness(route) < closeness(winner) {
                true => lost(2, "its host is less specific"),
                false => lost(2, disadvantage(route, winner)),
            });
        } else {
            let guard = over_https.map_or("another route", |it| &routes[it].place);
            let why = format!("{guard} guards this path, so the listener redirects");
            misses.push(lost(2, &why));
        }
    }
    let rule = chosen.map(|index| rule(routes, index));
    (rule.map(|rule| ChosenRoute { rule, beats }), misses)
}

fn disadvantage(loser: &Route, winner: &Route) -> &'static str {
    let (ours, theirs) = (loser.matcher.precedence(), winner.matcher.precedence());
    match theirs.kind {
        _ if ours.priority != theirs.priority => "its priority is lower",
        PathKind::Exact if ours.kind != theirs.kind => "an exact path comes first",
        PathKind::Regex if ours.kind != theirs.kind => "a regex comes before a prefix",
        _ if ours.length != theirs.length => "its path is shorter",
        _ if ours.conditions != theirs.conditions => "it has fewer conditions",
        _ => "it comes later in the file",
    }
}

fn rule(routes: &[Route], index: usize) -> Match {
    let Route {
        place,
        name,
        matcher,
        ..
    } = &routes[index];
    let hosts: Vec<_> = matcher.hosts.iter().map(ToString::to_string).collect();
    Match {
        index,
        place: place.clone(),
        name: name.clone(),
        host: hosts.join(" "),
        path_key: matcher.path.key(),
        path: matcher.path.to_string(),
        conditions: matcher.conditions.iter().map(ToString::to_string).collect(),
        priority: matcher.priority,
    }
}
