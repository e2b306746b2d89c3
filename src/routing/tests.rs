//! The router against a plain reading of the rules, which tries every route in turn.

use std::cmp::Reverse;
use std::path::Path;

use proptest::prelude::*;
use proptest::sample::select;

use super::{Facts, Router, Spelling};
use crate::config::{Config, Route};
use crate::fuzz::seeded;
use crate::wire::Request;

const LISTENERS: &str =
    "[{name: plain, address: 81}, {name: redirecting, address: 80, redirect_to_https: true}]";

fn config(list: impl IntoIterator<Item: AsRef<str>>) -> Config {
    let list: Vec<_> = list
        .into_iter()
        .map(|it| format!("{{pool: p, {}}}", it.as_ref()))
        .collect();
    let text = format!(
        "listeners: {LISTENERS}\npools: {{p: {{backends: ['a:1']}}}}\nroutes: [{}]",
        list.join(", ")
    );
    Config::parse(&text, Path::new("test")).unwrap()
}

fn routes(list: impl IntoIterator<Item: AsRef<str>>) -> Vec<Route> {
    config(list).routes
}

fn request(method: &str, host: &str, target: &str, flag: bool) -> Request {
    let flag = if flag { "X-Flag: 1\r\n" } else { "" };
    let head = format!("{method} {target} HTTP/1.1\r\nHost: {host}\r\n{flag}\r\n");
    Request::parse(head.as_bytes()).unwrap().unwrap().0
}

#[test]
fn the_most_specific_host_wins_and_then_the_longest_path() {
    let routes = routes([
        "path: /api",
        "path: /api/v1/users",
        "host: '*.example.com'",
        "host: '*.eu.example.com', path: /shop",
        "host: www.eu.example.com, path: /api",
    ]);
    let router = Router::new(&routes);
    for (host, path, route) in [
        ("other", "/", None),
        ("other", "/apis", None),
        ("other", "/api/v1", Some(0)),
        ("other", "/api/v1/users/7", Some(1)),
        ("other", "//x/../%61pi/./v1/users", Some(1)),
        ("other", "/api/%2e%2e/admin", None),
        ("example.com", "/", None),
        ("a.b.example.com", "/api/v1/users", Some(2)),
        ("www.eu.example.com", "/", Some(2)),
        ("www.eu.example.com", "/shop", Some(3)),
        ("WWW.eu.Example.com.:8080", "/api", Some(4)),
        ("www.eu.example.com:1:2", "/api", Some(4)),
    ] {
        let request = request("GET", host, path, false);
        let facts = Facts::new(&request, None, false, None);
        assert_eq!(router.find(&routes, &facts), route, "{host}{path}");
    }
}

#[test]
fn regexes_keep_the_files_order_across_sets() {
    let routes = routes((0..300).map(|n| format!("path_regex: '^/{n}/|/any{}$'", n / 200)));
    let router = Router::new(&routes);
    for (path, route) in [
        ("/299/", 299),
        ("/299/any0", 0),
        ("/299/any1", 200),
        ("/130/any1", 130),
    ] {
        let request = request("GET", "a", path, false);
        let facts = Facts::new(&request, None, false, None);
        assert_eq!(router.find(&routes, &facts), Some(route), "{path}");
    }
}

#[test]
fn a_path_that_can_be_read_as_a_guarded_one_is_ambiguous() {
    let routes = routes([
        "path: /",
        "path: /admin, allow: 10.0.0.0/8",
        "path: /admin/public, allow: all",
        "path: /Billing, allow: 10.0.0.0/8",
        "path_exact: /metrics, allow: 10.0.0.0/8",
        "path_regex: '[.]sql$', allow: 10.0.0.0/8",
        "path: /ADMIN/open",
        "host: open.test",
        "path: /users, routes: [{path_exact: /users, deny: all}, {path_regex: '(?i)/root', deny: all}]",
        "path: /app, routes: [{when: {not: {path_regex: '[.]css$'}}, deny: all}]",
        "path: /closed, deny: all, routes: [{path_regex: '/\\d+/$', allow: all}]",
    ]);
    let router = Router::new(&routes);
    let spelling = |target: &str| {
        let request = request("GET", "a", target, false);
        let facts = Facts::new(&request, None, false, None);
        router.spelling(&routes, router.find(&routes, &facts).unwrap(), &facts)
    };
    let ambiguous = "/admin%2Fx /%2fadmin /admin%5Cx /admin\\x /admin;a/x /;a/admin /ADMIN /%41dmin/x \
        /billing /metrics/ /Metrics;a /metrics%20 /a.sql/ /a.sql;b /x/..%2Fy /x/..;/y /x/..\\y /\\x/y \
        /admin/public/..%2Fx /.%2Fadmin /users/ /users/;x /USERS/root /app/secret;.css";
    for target in ambiguous.split(' ') {
        assert_eq!(spelling(target), Spelling::Ambiguous, "{target}");
    }
    let clear = "/ /a%2Fb /a;b /a//b /Administrator /admin/x%2Fy /admin/public/Logo.png /ADMIN/open /a..b/... /?/admin /closed/7/";
    for target in clear.split(' ') {
        assert_eq!(spelling(target), Spelling::Clear, "{target}");
    }
    for (target, resolved) in [
        ("/admin/%2e%2e/a?b", "/a?b"),
        ("//x/admin", "/x/admin"),
        ("/admin//../x", "/x"),
    ] {
        assert_eq!(spelling(target), Spelling::Resolved(resolved.into()));
    }
}

#[test]
fn a_page_for_requests_with_no_route_guards_nothing() {
    for (last, expected) in [
        ("respond: 404", Spelling::Clear),
        ("respond: 403", Spelling::Ambiguous),
    ] {
        let routes = routes([&format!(
            "routes: [{{path_regex: '^/p/[^/]+$'}}, {{{last}}}]"
        )]);
        let request = request("GET", "a", "/p/a%2Fb", false);
        let facts = Facts::new(&request, None, false, None);
        assert_eq!(Router::new(&routes).spelling(&routes, 0, &facts), expected);
    }
}

#[derive(Clone, Debug)]
struct Rule {
    host: &'static str,
    kind: &'static str,
    path: String,
    method: Option<&'static str>,
    flag: Option<bool>,
    listener: Option<&'static str>,
    scheme: Option<&'static str>,
    priority: i16,
}

/// A request, and how it came.
#[derive(Clone, Debug)]
struct Asked {
    method: &'static str,
    host: &'static str,
    path: String,
    flag: bool,
    listener: &'static str,
    scheme: &'static str,
}

const HOSTS: &[&str] = &["*", "*", "*.test", "*.a.test", "a.test", "b.a.test"];
const REGEXES: &[&str] = &["^/a", "b$", "^/[ab]+/$", "(?i)/A/", "^/$"];

fn rule() -> impl Strategy<Value = Rule> {
    let literal = (
        select(&["path", "path_prefix", "path_exact"]),
        "/|(/(a|b|ab)){1,2}/?",
    );
    let path =
        prop_oneof![4 => literal, 1 => select(REGEXES).prop_map(|it| ("path_regex", it.into()))];
    let conditions = (
        select(&[None, None, Some("GET"), Some("POST")]),
        select(&[None, None, Some(true), Some(false)]),
        select(&[None, None, None, Some("plain"), Some("redirecting")]),
        select(&[None, None, None, Some("http"), Some("https")]),
    );
    (select(HOSTS), path, conditions, select(&[0, 0, 0, 1, -1])).prop_map(
        |(host, (kind, path), (method, flag, listener, scheme), priority)| Rule {
            host,
            kind,
            path,
            method,
            flag,
            listener,
            scheme,
            priority,
        },
    )
}

fn asked() -> impl Strategy<Value = Asked> {
    let head = (
        select(&["GET", "HEAD", "POST"]),
        select(&["a.test", "b.a.test", "c.a.test", "x"]),
        "/|(/(a|b|ab|A)){1,3}/?",
        any::<bool>(),
    );
    let arrival = (
        select(&["plain", "redirecting"]),
        select(&["http", "https"]),
    );
    (head, arrival).prop_map(|((method, host, path, flag), (listener, scheme))| Asked {
        method,
        host,
        path,
        flag,
        listener,
        scheme,
    })
}

impl Rule {
    /// `number` keeps any two routes from being the same, which is refused.
    fn keys(&self, number: usize) -> String {
        let Self {
            host,
            kind,
            path,
            priority,
            ..
        } = self;
        let key =
            |name, value: Option<&str>| value.map_or(String::new(), |it| format!("{name}: {it}, "));
        let own = key("method", self.method) + &key("listener", self.listener);
        let flag = self.flag.map(|it| format!("{{X-Flag: {{present: {it}}}}}"));
        let when = key("header", flag.as_deref()) + &key("scheme", self.scheme);
        format!(
            "host: '{host}', {kind}: '{path}', priority: {priority}, {own}when: {{{when}not: {{query: {{n: {number}}}}}}}"
        )
    }

    /// `None` unless it matches. The greatest wins.
    fn score(&self, asked: &Asked) -> Option<impl Ord + use<>> {
        let (host, path) = (asked.host, &asked.path);
        let host_score = match self.host.strip_prefix('*') {
            Some(end) => host.ends_with(end).then_some(end.len())?,
            None => (host == self.host).then_some(usize::MAX)?,
        };
        let segments = self.path.trim_end_matches('/');
        let (matches, kind, length) = match self.kind {
            "path_exact" => (*path == self.path, 2, 0),
            "path_regex" => (regex::Regex::new(&self.path).unwrap().is_match(path), 1, 0),
            "path_prefix" => (path.starts_with(&self.path), 0, self.path.len()),
            _ => (
                format!("{path}/").starts_with(&format!("{segments}/")),
                0,
                segments.len().max(1),
            ),
        };
        let method = asked.method.replace("HEAD", "GET");
        let conditions = [
            self.method.map(|it| it == method),
            self.flag.map(|it| it == asked.flag),
            self.listener.map(|it| it == asked.listener),
            self.scheme.map(|it| it == asked.scheme),
        ];
        let is_redirected =
            (asked.listener, asked.scheme, self.listener) == ("redirecting", "http", None);
        let holds = matches && !is_redirected && !conditions.contains(&Some(false));
        let count = conditions.iter().flatten().count();
        holds.then_some((
            host_score,
            self.priority,
            kind,
            length,
            if kind == 1 { 0 } else { count },
        ))
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_router_agrees_with_a_linear_matcher(
        rules in prop::collection::vec(rule(), 1..24),
        requests in prop::collection::vec(asked(), 16),
    ) {
        let Config { routes, listeners, .. } =
            config(rules.iter().enumerate().map(|(number, rule)| rule.keys(number)));
        let router = Router::new(&routes);
        for asked in requests {
            let scores = rules.iter().enumerate();
            let scores = scores.filter_map(|(index, it)| Some((it.score(&asked)?, Reverse(index))));
            let expected = scores.max().map(|(_, Reverse(index))| index);
            let listener = listeners.iter().find(|it| it.name.as_deref() == Some(asked.listener));
            let disguised = format!("/x/.././/{}", asked.path.replace('b', "%62"));
            for spelling in [&asked.path, &disguised] {
                let request = request(asked.method, asked.host, spelling, asked.flag);
                let facts = Facts::new(&request, None, asked.scheme == "https", listener);
                prop_assert_eq!(router.find(&routes, &facts), expected, "{:?} as {}", asked, spelling);
            }
        }
    }
}
