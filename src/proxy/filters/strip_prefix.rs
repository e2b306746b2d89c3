//! Takes the route's path off the front of the request's.

use std::borrow::Cow;

use super::Filter;
use crate::config::Route;
use crate::routing::strip_segments;
use crate::wire::Request;

pub struct StripPrefix;

impl Filter for StripPrefix {
    fn applies_to(&self, route: &Route, _: &Request) -> bool {
        route.strip_prefix && !route.path.is_empty()
    }

    fn upstream_target<'a>(&self, route: &Route, target: Cow<'a, [u8]>) -> Cow<'a, [u8]> {
        let (path, query) = target.split_at(memchr::memchr(b'?', &target).unwrap_or(target.len()));
        [&strip_segments(path, route.path.len()), query]
            .concat()
            .into()
    }
}
