//! A route's `rewrite_location` and `rewrite_cookie_path`, for a backend that does not know under
//! which name and path its clients see it.

use super::{BodyFilter, Filter};
use crate::config::Route;
use crate::proxy::exchange::Exchange;
use crate::template::{Encoding, Template};
use crate::wire::{Fields, Known, Request, Response};

pub struct BackendUrls;

impl Filter for BackendUrls {
    fn applies_to(&self, route: &Route, _: &Request) -> bool {
        route.rewrite_location.is_some() || route.rewrite_cookie_path.is_some()
    }

    fn response_filter(
        &self,
        exchange: &Exchange,
        route: &Route,
        _: &Response,
        fields: &mut Fields,
    ) -> Option<Box<dyn BodyFilter>> {
        if !exchange.is_from_backend() {
            return None;
        }
        fields.replace(|field| {
            let is_named = |name: &[u8]| field.name.eq_ignore_ascii_case(name);
            if field.known == Known::SetCookie {
                cookie(exchange, route.rewrite_cookie_path.as_ref()?, field.value)
            } else if is_named(b"location") || is_named(b"content-location") {
                location(
                    exchange,
                    route,
                    route.rewrite_location.as_ref()?,
                    field.value,
                )
            } else {
                None
            }
        });
        None
    }
}

/// A URL that names the backend, or the host that it was asked for, counts as its path alone.
fn location(
    exchange: &Exchange,
    route: &Route,
    prefixes: &[(String, Template)],
    url: &[u8],
) -> Option<Vec<u8>> {
    let replace = |url| replaced(exchange, prefixes, url);
    let Some((authority, target)) = split_authority(url) else {
        return replace(url);
    };
    replace(url).or_else(|| {
        let path = is_own(exchange, route, authority).then(|| joined(b"/", target))?;
        let path = replaced(exchange, prefixes, &path).unwrap_or(path);
        // As a path alone, a redirect to HTTPS would lead back to where the client is.
        let is_to_https = url[..url.len() - target.len()]
            .to_ascii_lowercase()
            .starts_with(b"https:");
        let keeps_host = is_to_https
            && !exchange.client().secure
            && is_same(exchange.request.authority(), authority);
        Some(if keeps_host {
            [b"https://", authority, &path].concat()
        } else {
            path
        })
    })
}

/// For an absolute URL.
fn split_authority(url: &[u8]) -> Option<(&[u8], &[u8])> {
    let starts: [&[u8]; 3] = [b"http://", b"https://", b"//"];
    let rest = starts.iter().find_map(|start| {
        let (found, rest) = url.split_at_checked(start.len())?;
        found.eq_ignore_ascii_case(start).then_some(rest)
    })?;
    Some(rest.split_at(memchr::memchr3(b'/', b'?', b'#', rest).unwrap_or(rest.len())))
}

/// Any member of the pool will do, since a stored response may have come from any.
fn is_own(exchange: &Exchange, route: &Route, authority: &[u8]) -> bool {
    let is_it = |name: &[u8]| is_same(name, authority);
    let mut members = exchange
        .dispatch()
        .into_iter()
        .flat_map(|it| &it.pool().members);
    let mut hosts = route.request_headers.values_of("host");
    is_it(exchange.request.authority())
        || hosts.any(|host| is_it(&host.render(&exchange.variables(), Encoding::Authority)))
        || members.any(|member| is_it(member.endpoint.authority.as_bytes()))
}

fn is_same(one: &[u8], other: &[u8]) -> bool {
    without_usual_port(one).eq_ignore_ascii_case(without_usual_port(other))
}

fn without_usual_port(authority: &[u8]) -> &[u8] {
    (authority
        .strip_suffix(b":80")
        .or(authority.strip_suffix(b":443")))
    .unwrap_or(authority)
}

/// A prefix matches whole segments, and a path never matches a URL with a host.
fn replaced(exchange: &Exchange, prefixes: &[(String, Template)], url: &[u8]) -> Option<Vec<u8>> {
    let (rest, to) = prefixes.iter().find_map(|(from, to)| {
        let rest = url.strip_prefix(from.trim_end_matches('/').as_bytes())?;
        let is_whole = matches!(rest, [] | [b'/' | b'?' | b'#', ..]);
        let is_same_kind =
            from.starts_with('/') == (url.starts_with(b"/") && !url.starts_with(b"//"));
        (is_whole && is_same_kind).then_some((rest, to))
    })?;
    Some(joined(&to.render_location(&exchange.variables())?, rest))
}

/// With one slash between them, so that `/` and `//host` do not make another host.
fn joined(start: &[u8], rest: &[u8]) -> Vec<u8> {
    let slashes = rest
        .iter()
        .take_while(|b| matches!(b, b'/' | b'\\' | b'\t'))
        .count();
    match start.strip_suffix(b"/") {
        _ if slashes == 0 => [start, rest].concat(),
        without_slash => [without_slash.unwrap_or(start), b"/", &rest[slashes..]].concat(),
    }
}

fn cookie(exchange: &Exchange, prefixes: &[(String, Template)], cookie: &[u8]) -> Option<Vec<u8>> {
    // A browser takes such a cookie only with the path `/`.
    if cookie
        .get(..7)
        .is_some_and(|it| it.eq_ignore_ascii_case(b"__Host-"))
    {
        return None;
    }
    let mut parts: Vec<_> = cookie.split(|&b| b == b';').map(Vec::from).collect();
    for attribute in &mut parts[1..] {
        let (name, path) =
            attribute.split_at(memchr::memchr(b'=', attribute).map_or(0, |at| at + 1));
        if name.trim_ascii().eq_ignore_ascii_case(b"path=")
            && let Some(mut path) = replaced(exchange, prefixes, path.trim_ascii())
        {
            // `/app/` would keep the cookie from `/app` itself.
            if path.len() > 1 && path.ends_with(b"/") {
                path.pop();
            }
            let is_plain = |b: &&u8| **b != b';';
            *attribute = name
                .iter()
                .chain(path.iter().take_while(is_plain))
                .copied()
                .collect();
        }
    }
    Some(parts.join(&b';'))
}
