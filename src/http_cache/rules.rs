//! What a route's rules take off a request, so that it shapes no response and splits no key.

use std::collections::{BTreeSet, HashSet};

use percent_encoding::percent_decode;

use crate::config::{NamePatterns, QueryRules, Route};
use crate::path::split_query;
use crate::wire::{FieldSink, Known, Request};

/// The target with its query as the rules spell it, if that is another.
pub fn respell(target: &[u8], rules: &QueryRules) -> Option<Vec<u8>> {
    if rules.is_empty() {
        return None;
    }
    let (path, query) = split_query(target);
    let pairs = query.strip_prefix(b"?")?.split(|&b| b == b'&');
    let named = pairs.map(|pair| (Vec::from_iter(percent_decode(name_in(pair))), pair));
    let mut kept: Vec<_> = named
        .filter(|(name, pair)| !pair.is_empty() && !rules.ignored.matches(name))
        .collect();
    if rules.is_sorted {
        // The sort is stable, since the order of one name's values may matter.
        kept.sort_by(|one, other| one.0.cmp(&other.0));
    }
    let mut respelled = path.to_vec();
    for (index, (_, pair)) in kept.into_iter().enumerate() {
        respelled.push(if index == 0 { b'?' } else { b'&' });
        respelled.extend_from_slice(pair);
    }
    (respelled != target).then_some(respelled)
}

/// The rules of all the routes. A purge names no route, so it must allow for each of them.
#[derive(Default)]
pub struct Spellings(HashSet<QueryRules>);

impl Spellings {
    pub fn new(routes: &[Route]) -> Self {
        let rules = routes
            .iter()
            .filter_map(|it| Some(&it.cache.as_ref()?.query));
        Self(rules.filter(|it| !it.is_empty()).cloned().collect())
    }

    /// A target or a URL, and whatever else it may be stored as.
    pub fn of(&self, target: &[u8]) -> BTreeSet<Vec<u8>> {
        let others = self.0.iter().filter_map(|rules| respell(target, rules));
        others.chain([target.into()]).collect()
    }
}

/// Each `name=value` that is not ignored.
pub fn kept_cookies<'a>(
    request: &'a Request,
    ignored: &'a NamePatterns,
) -> impl Iterator<Item = &'a [u8]> {
    let pairs = request.cookie_pairs().map(<[u8]>::trim_ascii);
    pairs.filter(|pair| !pair.is_empty() && !ignored.matches(name_in(pair).trim_ascii()))
}

pub fn write_kept_cookies(request: &Request, ignored: &NamePatterns, out: &mut impl FieldSink) {
    if request.fields.has(Known::Cookie) && !request.fields.lists(Known::Connection, b"cookie") {
        let kept: Vec<_> = kept_cookies(request, ignored).collect();
        if !kept.is_empty() {
            out.field(b"Cookie", &kept.join(&b"; "[..]));
        }
    }
}

fn name_in(pair: &[u8]) -> &[u8] {
    &pair[..memchr::memchr(b'=', pair).unwrap_or(pair.len())]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_loses_what_is_ignored_and_keeps_the_order_of_each_name() {
        let rules = QueryRules {
            ignored: NamePatterns(vec!["utm_*".into()]),
            is_sorted: true,
        };
        for (target, expected) in [
            ("/a", None),
            ("/a?b=1&c=2", None),
            ("/a?", Some("/a")),
            ("/a?utm_source=x&%75tm_term", Some("/a")),
            ("/a?c=2&utm_=1&b=9&&b=1", Some("/a?b=9&b=1&c=2")),
            ("/a?b=utm_x&xutm_=1", None),
        ] {
            let respelled = respell(target.as_bytes(), &rules);
            assert_eq!(respelled, expected.map(Vec::from), "{target}");
        }
    }
}
