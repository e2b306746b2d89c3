//! Paths are normalised, routed and stripped as a plain model has it, and as names of files they
//! stay below their root.

#![allow(clippy::unwrap_used, reason = "a panic is a finding")]

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};
use std::sync::LazyLock;

use http::Method;

use super::{Facts, Router, Spelling};
use crate::config::{Config, HostPattern, Route};
use crate::files::relative_path;
use crate::fuzz::percent_decoded;
use crate::path::{below_segments, normalise, path_segments, resolve, spelled, strip_segments};
use crate::wire::{FieldSink, Fields, Request};

const CONFIG: &str = "
listeners: [{address: '127.0.0.1:0'}]
pools: {p: {backends: ['127.0.0.1:1']}}
routes:
  - {pool: p, path: /a}
  - {pool: p, path: /a/b/c}
  - {pool: p, path: /a%2Fb}
  - {pool: p, host: '*.test', path: /b}
  - {pool: p, host: '*.x.test', path: /a}
  - {pool: p, host: x.test}
  - {pool: p, host: w.x.test, path: /a/b}
  - {pool: p, host: guarded.test}
  - {pool: p, host: guarded.test, path: /admin, deny: all}
";

static ROUTES: LazyLock<(Router, Vec<Route>)> = LazyLock::new(|| {
    let routes = Config::parse(CONFIG, Path::new("fuzz")).unwrap().routes;
    (Router::new(&routes), routes)
});

/// The input is an authority and then a path.
pub fn paths(input: &[u8]) {
    let Some((authority, path)) = memchr::memchr(b'/', input).map(|at| input.split_at(at)) else {
        return;
    };
    let segments = normalised(path);
    assert_eq!(path_segments(path).collect::<Vec<_>>(), segments);

    for count in 1..=segments.len().min(3) {
        let (stripped, below) = (strip_segments(path, count), below_segments(path, count));
        assert!(stripped.starts_with(b"/") && !stripped.starts_with(b"//"));
        for rest in [&*stripped, &*below] {
            assert_eq!(normalised(rest), segments[count..]);
            assert!(!decoded(rest).any(|segment| matches!(&*segment, b"." | b"..")));
        }
    }

    let (normal, resolved) = (normalise(path), resolve(path));
    assert_eq!(normalised(&normal), segments);
    assert_eq!(spelled(&resolved, 0..normal.len()), &*resolved);

    if let Some(file) = relative_path(path) {
        assert!(
            file.components()
                .all(|it| matches!(it, Component::Normal(_)))
        );
        assert!(
            file.iter()
                .map(|it| it.as_bytes())
                .eq(segments.iter().map(Vec::as_slice))
        );
        assert!(
            segments
                .iter()
                .all(|it| !it.starts_with(b".") || it == b".well-known")
        );
    }
    if let Some(host) = host_name(authority).filter(|_| !path.contains(&b'?')) {
        is_routed_plainly(authority, &host, path);
    }
}

fn is_routed_plainly(authority: &[u8], host: &str, path: &[u8]) {
    let ((router, routes), mut fields) = (&*ROUTES, Fields::default());
    fields.field(b"Host", authority);
    let request = Request::new(Method::GET, path, fields, 0);
    let facts = Facts::new(&request, None, false, None);
    let ranked = routes.iter().enumerate().filter_map(|(index, route)| {
        let own = normalised(route.matcher.path.literal());
        let rank = (closeness(&route.matcher.hosts[0], host)?, own.len(), index);
        normalised(path).starts_with(&own).then_some(rank)
    });
    let found = router.find(routes, &facts);
    assert_eq!(found, ranked.max().map(|(_, _, index)| index));

    let Some(open) = found.filter(|it| host == "guarded.test" && !routes[*it].is_guarded()) else {
        return;
    };
    match router.spelling(routes, open, &facts) {
        Spelling::Clear => assert!(!may_be_read_as_admin(path)),
        Spelling::Resolved(sent) => assert!(!may_be_read_as_admin(&sent)),
        Spelling::Ambiguous => {}
    }
}

/// By a backend that decodes first, takes `\` for `/`, drops parameters and ignores case, whether or
/// not it resolves `..`.
fn may_be_read_as_admin(path: &[u8]) -> bool {
    let (path, mut kept) = (percent_decoded(path), Vec::new());
    path.split(|b| b"/\\".contains(b)).any(|segment| {
        match segment.split(|&b| b == b';').next().unwrap() {
            b"" | b"." => {}
            b".." => drop(kept.pop()),
            name => kept.push(name),
        }
        kept.first()
            .is_some_and(|it| it.eq_ignore_ascii_case(b"admin"))
    })
}

fn decoded(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    path.split(|&b| b == b'/').map(percent_decoded)
}

fn normalised(path: &[u8]) -> Vec<Vec<u8>> {
    let mut kept = Vec::new();
    for segment in decoded(path) {
        match &*segment {
            b"" | b"." => {}
            b".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    kept
}

/// `None` unless it is a name of a length that DNS allows, with or without a port.
fn host_name(authority: &[u8]) -> Option<String> {
    let authority = str::from_utf8(authority).ok()?.to_ascii_lowercase();
    let (host, port) = authority.split_once(':').unwrap_or((&authority, ""));
    let host = host.strip_suffix('.').unwrap_or(host);
    (host.len() <= 253 && !host.contains('[') && port.bytes().all(|b| b.is_ascii_digit()))
        .then(|| host.into())
}

fn closeness(pattern: &HostPattern, host: &str) -> Option<usize> {
    match pattern {
        HostPattern::Any => Some(0),
        HostPattern::Wildcard(end) => host.ends_with(&format!(".{end}")).then_some(end.len()),
        HostPattern::Exact(name) => (name == host).then_some(usize::MAX),
    }
}
