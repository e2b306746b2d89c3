//! What a route's rules take off a request, and what they add to its key.

use std::collections::{BTreeSet, HashSet};

use percent_encoding::percent_decode;

use super::key::Key;
use crate::config::{NamePatterns, QueryRules, Route, RouteCache, fold_header_byte};
use crate::path::split_query;
use crate::wire::{FieldSink, Fields, Known, Request};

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

/// Adds `key.headers` and `key.cookies`, as the backend gets them and under any name that it could take
/// for theirs. Otherwise a client could have one variant made, and stored as another.
pub fn add_chosen_fields(key: &mut Key, forwarded: &Fields, rules: &RouteCache) {
    for name in &rules.key_headers {
        let fields = forwarded.iter().filter(|field| field.may_pass_for(name));
        fields.for_each(|field| key.add_named("header", field.name, field.value));
    }
    let folded = |name: &[u8]| Vec::from_iter(percent_decode(name).map(fold_header_byte));
    for name in &rules.key_cookies {
        let (pairs, wanted) = (forwarded.all(Known::Cookie), folded(name.as_bytes()));
        // Some parsers also begin a new cookie after a comma or a space.
        let names_it = |pair: &&[u8]| {
            let mut words = pair.split(|b| b", \t".contains(b));
            words.any(|word| folded(name_in(word)) == wanted)
        };
        for pair in pairs
            .flat_map(|it| it.split(|&b| b == b';'))
            .filter(names_it)
        {
            key.add_named("cookie", name.as_bytes(), pair.trim_ascii());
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
