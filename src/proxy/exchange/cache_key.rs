//! A request as the cache knows it: its key, who it is from, and what the route's rules take off it.

use super::request::is_forwarded;
use super::{Exchange, Purpose};
use crate::affinity::Rule;
use crate::config::{Route, RouteCache};
use crate::http_cache::{
    Forward, Key, Query, Report, Requester, add_chosen_fields, kept_cookies, respell,
};
use crate::wire::{Field, Known};

/// Frameworks take these in place of a request's host, scheme, path or method, from any client.
const OVERRIDES: [&str; 11] = [
    "front-end-https",
    "x-host",
    "x-http-host-override",
    "x-http-method",
    "x-http-method-override",
    "x-method-override",
    "x-original-host",
    "x-original-url",
    "x-rewrite-url",
    "x-scheme",
    "x-url-scheme",
];

impl Exchange {
    /// `None` if the cache has no part in this request, which then goes on as it came.
    pub fn cache_query(&mut self, pool: usize) -> Option<Query> {
        let (route, config) = (self.route()?, &self.snapshot.config);
        let rules = (route.cache.as_deref()).filter(|_| config.caches.response.enabled)?;
        let respelled = |target| respell(target, &rules.query);
        let target = respelled(self.request.target());
        let rewritten = self.rewritten.as_deref().and_then(respelled);
        let mut key = Key::new(
            self.request.authority(),
            target.as_deref().unwrap_or(self.request.target()),
        );
        key.add(b"pool", config.pools[pool].name.as_bytes());
        if let Some(rewritten) = rewritten.as_deref().or(self.rewritten.as_deref()) {
            key.add(b"rewrite", rewritten);
        }
        self.add_to_key(route, rules, &mut key);
        let affinity = self.snapshot.affinity(pool);
        let requester = self.requester(rules, affinity.as_deref().map(|rule| &**rule));
        let is_met = |conditions: &Vec<_>| self.facts().meets_all(conditions, route);
        let query = Query::new(&self.request, key, requester, rules, self.outcome.began);
        match query {
            Ok(_) if rules.bypass.iter().any(is_met) => self.pass_cache(Forward::Rule),
            Err(reason) => self.pass_cache(reason),
            Ok(query) => {
                self.ignores_cookies = !rules.ignored_cookies.0.is_empty();
                let for_backend = if self.rewritten.is_some() {
                    rewritten
                } else {
                    target
                };
                if let Some(target) = for_backend {
                    self.rewritten = Some(target.into());
                }
                if self.purpose == Purpose::DryRun {
                    self.explained = Some(Box::new(query.clone()));
                }
                return Some(query);
            }
        }
        None
    }

    pub(super) fn pass_cache(&mut self, reason: Forward) {
        self.report = Some(Report::forwarded(reason));
    }

    pub(super) fn cache_rules(&self) -> Option<&RouteCache> {
        self.route()?.cache.as_deref()
    }

    /// All else that the backend is told and may go by. The client's address is left out, or nothing
    /// would be shared.
    fn add_to_key(&self, route: &Route, rules: &RouteCache, key: &mut Key) {
        let scheme = self.trusted(Known::XForwardedProto);
        key.add(b"scheme", scheme.unwrap_or(self.peer().scheme()));
        if let Some(host) = self.trusted(Known::XForwardedHost) {
            key.add_named("header", b"x-forwarded-host", host);
        }
        let is_trusted = self.forwarded_for.is_some();
        for field in self.request.fields.end_to_end() {
            let mut add = |value: &[u8]| key.add_named("header", field.name, value);
            match field.known {
                Known::Forwarded if is_trusted => add(&without_addresses(field.value)),
                Known::Other if (is_trusted && is_forwarded(&field)) || is_override(&field) => {
                    add(field.value);
                }
                _ => {}
            }
        }
        (self.filters).for_each(|filter| filter.cache_key(self, route, key));
        if !(rules.key_headers.is_empty() && rules.key_cookies.is_empty()) {
            add_chosen_fields(key, &self.upstream_fields(), rules);
        }
    }

    fn requester(&self, rules: &RouteCache, affinity: Option<&Rule>) -> Requester {
        let fields = &self.request.fields;
        if fields.has(Known::Authorization)
            || fields.has(Known::ClientCert)
            || self.identity.is_some()
            || self.peer.certificate.is_some()
            || self.peer.private.get().is_some()
        {
            return Requester::Authorised;
        }
        let mut cookies = kept_cookies(&self.request, &rules.ignored_cookies);
        let has_cookie = cookies.any(|pair| !affinity.is_some_and(|rule| rule.owns_cookie(pair)));
        match has_cookie || affinity.is_some_and(|rule| rule.id_in(&self.request).is_some()) {
            true => Requester::Recognised,
            false => Requester::Anonymous,
        }
    }
}

fn is_override(field: &Field<'_>) -> bool {
    matches!(field.name.first(), Some(b'x' | b'X' | b'f' | b'F'))
        && OVERRIDES.iter().any(|name| field.may_pass_for(name))
}

/// A value of `Forwarded`, without its `for` and `by` (RFC 7239).
fn without_addresses(forwarded: &[u8]) -> Vec<u8> {
    let is_address = |pair: &[u8]| {
        let pair = pair.trim_ascii().to_ascii_lowercase();
        // A backend that is lax about the syntax may find another pair in this one.
        let is_one_pair = memchr::memchr_iter(b'=', &pair).count() == 1;
        is_one_pair && (pair.starts_with(b"for=") || pair.starts_with(b"by="))
    };
    let pairs = forwarded.split_inclusive(|b| b",;".contains(b));
    let kept = pairs.map(|pair| match pair {
        [address @ .., b','] if is_address(address) => b",",
        address if is_address(address) => &[][..],
        other => other,
    });
    kept.flatten().copied().collect()
}
