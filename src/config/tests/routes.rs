//! What is refused in a route, and what is warned of.

use super::*;

/// A config with these routes, one on each line from the fourth on.
fn routes(list: &[&str]) -> String {
    top(&format!("routes:\n- {{{}}}", list.join("}\n- {")))
}

/// The line and the text of each warning.
#[track_caller]
fn warnings(list: &[&str]) -> Vec<(usize, String)> {
    let located = |text: String| (text.split(':').nth(1).unwrap().parse().unwrap(), text);
    valid(&routes(list))
        .warnings
        .into_iter()
        .map(located)
        .collect()
}

#[test]
fn a_key_that_cannot_work_is_refused() {
    for (keys, words) in [
        ("path: /a, path_regex: b", "only one of `path`"),
        ("path_regex: '(a'", "unclosed group"),
        ("path_regex: '^/(?!api)'", "use `when.not`"),
        ("path_regex: a, strip_prefix: true", "use `rewrite`"),
        ("listener: https", "no listener has this `name`"),
        ("method: GET|POST", "write several as a list"),
        ("when: {header: {A: }}", "`{present: true}`"),
        ("method: '*'", "leave `method` out"),
        (
            "response_headers: {set: {Location: 'a/${query.b}'}}",
            "expected a path",
        ),
        (
            "routes: [{path_prefix: /kv, redis: {url: 'redis://a'}}]",
            "keys follow its `path`",
        ),
        (
            "response_headers: {set: {Refresh: '0; https://a.test${query.b}'}}",
            "`SECONDS; url=LOCATION`",
        ),
        (
            "response_headers: {set: {Refresh: '0; url=\"${request.path}\"'}}",
            "without quotes",
        ),
        ("routes: [{files: {index: a.html}}]", "`root` is missing"),
        (
            "files: {root: /, extensions: ../a}",
            "expected an extension",
        ),
        (
            "routes: [{files: {root: /, fallback: /a}, routes: [{path: /b, pool: web, files: {index: off}}]}]",
            "the pool would get no GET",
        ),
        ("body_size: 0", "no limit"),
        ("when: {not: {}}", "`not` needs a condition"),
        ("rewrite: '/${request.pth}'", "did you mean `request.path`?"),
        ("rewrite: '/${match.1}'", "no `path_regex` for `match.1`"),
        (
            "path_regex: (a), rewrite: '/${match.2}'",
            "no group for `match.2`",
        ),
        ("rewrite: '/${response.status}'", "not known yet"),
        ("rewrite: '/${query.a|html}'", "only filter"),
        ("rewrite: /a/../b", "without `..`"),
        ("rewrite: //host/a", "starts with one `/`"),
        ("rewrite: /a, strip_prefix: true", "only one of"),
        ("name: '${client.ip}'", "takes no variables of the request"),
        ("request_headers: {add: {Host: a}}", "not added"),
        ("rewrite_cookie_path: true", "undoes `strip_prefix`"),
        ("allow: []", "the list is empty"),
        ("allow: off", "CIDR"),
        ("auth: {}", "one of `basic` and `forward`"),
        ("auth: true", "expected a mapping or `off` for `auth`"),
        ("auth: {basic: {file: missing}}", "cannot be read"),
        (
            "auth: {forward: {pool: web, copy_headers: [X-*]}}",
            "whole name",
        ),
        ("cors: {origins: '*', credentials: true}", "any site"),
        ("cors: {origins: app.test}", "expected an origin"),
        ("error_pages: {302: {}}", "from 400 to 599"),
        (
            "files: {root: /, fallback: /a}",
            "the pool would get no GET",
        ),
        ("mirror: {pool: web, percent: 101}", "from 0 to 100"),
        ("routes: []", "`routes` is empty"),
        (
            "routes: [{respond: 200, cache: {}}]",
            "no effect on a route with no pool",
        ),
        ("routes: [{respond: {status: 204, body: a}}]", "has no body"),
        ("routes: [{split: {web: 0}}]", "a weight above 0"),
        ("routes: [{redirect: {location: new}}]", "expected a path"),
        (
            "routes: [{redirect: {location: '${header.a}://b'}}]",
            "`${request.scheme}`",
        ),
        (
            "routes: [{method: get}, {method: [HEAD, GET]}]",
            "same host, path and conditions",
        ),
    ] {
        refused(&route(keys), 3, words);
    }
    refused(&routes(&["path: /a, deny: all"]), 4, "`respond: 403`");
    refused(
        &listeners("{address: 80, redirect_to_https: 301}"),
        2,
        "`{status: 301}`",
    );
}

#[test]
fn a_route_that_can_never_match_is_warned_of() {
    for (earlier, later) in [
        ("path_regex: ^/api", "path: /api/v1"),
        ("path_regex: '^/api/.*$'", "path_prefix: /api/v"),
        ("path_regex: a", "path_regex: a, method: GET"),
        ("path: /a, priority: 1", "path_exact: /a/b"),
        ("path: /", "path: /a, priority: -1"),
        ("path_prefix: /a", "path: /a"),
        ("method: [GET, PUT]", "method: PUT"),
        ("path: /b", "path_regex: ^api/"),
        ("path: /b", "when: {scheme: https}"),
        (
            "path: /b",
            "method: PUT, when: {not: {method: [PUT, POST]}}",
        ),
        ("path: /b", "path: /a, when: {path_regex: ^/c}"),
    ] {
        let found = warnings(&[
            &format!("pool: web, {earlier}"),
            &format!("pool: web, {later}"),
        ]);
        assert!(
            matches!(&found[..], [(5, text)] if text.contains("can never match")),
            "{later}: {found:?}"
        );
    }
    for (earlier, later) in [
        ("path_regex: '^/api/.*[.]json$'", "path: /api/v1"),
        ("path_regex: ^/api/", "path: /api"),
        ("path_regex: ^/api", "path_exact: /api"),
        ("path: /a", "path_prefix: /a"),
        ("path_regex: a, method: GET", "path_regex: a"),
        ("path_regex: ^/, host: a", "path: /b, host: [a, b]"),
    ] {
        let found = warnings(&[
            &format!("pool: web, {earlier}"),
            &format!("pool: web, {later}"),
        ]);
        assert_eq!(found, [], "{later}");
    }
}

#[test]
fn an_open_route_that_can_win_a_path_under_a_guard_is_warned_of() {
    const BY_ADDRESS: &str = "pool: web, path: /admin, allow: 10.0.0.0/8";
    const BY_AUTH: &str = "pool: web, path: /admin, auth: {forward: {pool: web}}";
    for (open, guarded) in [
        ("path_regex: '[.]php$'", BY_ADDRESS),
        ("path_regex: '(?i)^/ADMIN/A'", BY_AUTH),
        ("path: /admin/api", BY_AUTH),
        ("path: /admin/api, allow: 10.0.0.1", BY_AUTH),
        ("path_exact: /admin", BY_ADDRESS),
        ("path: /admin, method: POST", BY_ADDRESS),
        ("method: PUT, priority: 1", BY_ADDRESS),
        ("host: a.test", BY_ADDRESS),
        (
            "path_regex: '[.]css$'",
            "pool: web, path_regex: ^/private/, deny: all",
        ),
        ("path_regex: '[.]php$'", "path: /uploads, respond: 403"),
        ("path_regex: '[.]php$', deny: 192.0.2.1", BY_ADDRESS),
        (
            "path: /api",
            "when: {not: {client: 10.0.0.0/8}}, respond: 403",
        ),
        (
            "host: a.test",
            "when: {not: {client: 10.0.0.0/8}}, respond: 403",
        ),
        ("path_regex: '[.]js$'", r"path_regex: '/\.', respond: 403"),
    ] {
        let found = warnings(&[&format!("pool: web, {open}"), guarded]);
        assert!(
            matches!(&found[..], [(4, text)] if text.contains("under a guarded route") && text.contains("line 5")),
            "{open}: {found:?}"
        );
    }
    for (open, guarded) in [
        ("pool: web", BY_ADDRESS),
        ("pool: web, path: /administrator", BY_ADDRESS),
        ("pool: web, path_regex: '^/[a-z]+[.]css$'", BY_ADDRESS),
        ("pool: web, path: /admin/health, auth: off", BY_AUTH),
        ("pool: web, path: /admin/health, allow: all", BY_ADDRESS),
        ("respond: 200, path: /admin/health", BY_AUTH),
        ("files: /, host: other.test", BY_AUTH),
        (
            "pool: web, path_regex: '[.]php$'",
            &format!("{BY_AUTH}, priority: 1"),
        ),
        (
            "pool: web, path: /admin/a, method: GET",
            &format!("{BY_AUTH}, method: POST"),
        ),
        (
            "pool: web, path_regex: '[.]css$'",
            "pool: web, path_regex: '[.]sql$', deny: all",
        ),
        ("pool: web, path: /api", "respond: 404"),
        (
            "pool: web, path: /api, method: PUT",
            "method: PUT, respond: 403",
        ),
        ("pool: web, path: /admin/old, deny: all", BY_AUTH),
        (
            "files: /, path_regex: '[.]js$'",
            r"path_regex: '/\.', respond: 403",
        ),
        (
            "pool: web, path: /api, method: GET",
            "path: /api, respond: 405",
        ),
        (
            "pool: web, path: /a, deny: [192.0.2.1, 192.0.2.2]",
            "pool: web, deny: 192.0.2.1",
        ),
    ] {
        assert_eq!(warnings(&[open, guarded]), [], "{open}");
    }
}

#[test]
fn a_parent_that_guards_only_its_children_is_warned_of() {
    let parent =
        |keys| format!("{keys}, allow: 10.0.0.1, routes: [{{path: /admin/api, pool: web}}]");
    for keys in ["path: /admin", "host: a.test", "method: POST"] {
        let found = warnings(&[&parent(keys), "pool: web"]);
        assert!(
            matches!(&found[0], (4, text) if text.contains("only its children") && text.contains("line 5")),
            "{keys}: {found:?}"
        );
    }
    let admin = parent("path: /admin");
    for list in [
        &[&parent("name: group"), "pool: web"][..],
        &[&parent("path: /admin, respond: 404"), "pool: web"],
        &[&admin, "pool: web, allow: all"],
        &[&admin, "pool: web, path: /shop"],
        &[&admin, "respond: 200"],
        &[&admin, "path: /admin, respond: 404", "pool: web"],
    ] {
        assert_eq!(warnings(list), [], "{list:?}");
    }
}

#[test]
fn a_route_that_serves_a_guarded_host_over_plain_http_is_warned_of() {
    let warnings = |keys: &str| {
        let list = listeners("{name: http, address: 80, redirect_to_https: true}, 81");
        let guarded = "{host: a.test, pool: web, deny: all}";
        valid(&format!(
            "{list}routes: [{guarded}, {{listener: http, {keys}}}]"
        ))
        .warnings
    };
    assert!(
        matches!(&warnings("path: /a, pool: web")[..], [only] if only.contains("lacks its guard"))
    );
    for keys in [
        "path: /a, files: /",
        "path: /a, pool: web, allow: all",
        "pool: web",
    ] {
        assert_eq!(warnings(keys), [""; 0], "{keys}");
    }
}

#[test]
fn a_request_that_ends_up_at_another_route_than_was_meant_is_warned_of() {
    const LISTENERS: &str =
        "{name: http, address: 80, redirect_to_https: true}, {name: plain, address: 81}";
    const TO_HTTPS: &str = "redirect: {location: 'https://${request.host}${request.target}'}";
    const LOGIN: &str =
        "pool: web, auth: {forward: {pool: web, login: '/login?to=${request.target|url}'}}";
    const ACME: &str = "listener: http, path: /.well-known/acme-challenge, respond: 200";
    const APP: &str = "files: {root: /etc, fallback: /passwd}";
    for (list, words) in [
        (
            "{path: /a, redirect: {location: /a/}}".into(),
            Some("without end"),
        ),
        ("{path_exact: /a, redirect: {location: /a/}}".into(), None),
        (
            "{path: /a, redirect: {location: '/a/b#c'}}, {path_exact: /a/b, pool: web}".into(),
            None,
        ),
        (
            "{redirect: {location: /a/}}, {host: a.test, path: /a, pool: web}".into(),
            None,
        ),
        (
            format!(
                "{{listener: plain, {TO_HTTPS}}}, {{path: /.well-known/acme-challenge, files: /}}"
            ),
            None,
        ),
        (
            "{host: a.test, pool: web}, {listener: plain, respond: 404}".into(),
            None,
        ),
        (
            "{path: /a, method: POST, redirect: {location: /a/, status: 303}}".into(),
            None,
        ),
        (
            "{redirect: {location: /a}}, {path: /a, pool: web}".into(),
            None,
        ),
        (
            "{redirect: {location: '/a${request.path}'}}, {path: /a/b, pool: web}".into(),
            None,
        ),
        (format!("{{{LOGIN}}}"), Some("`auth: off`")),
        (
            format!("{{{LOGIN}, routes: [{{path: /login, auth: off}}]}}"),
            None,
        ),
        (
            format!("{{listener: plain, {TO_HTTPS}}}, {{host: a.test, pool: web}}"),
            Some("over plain HTTP"),
        ),
        (
            format!("{{when: {{scheme: http}}, {TO_HTTPS}}}, {{path: /api, pool: web}}"),
            Some("over plain HTTP"),
        ),
        (
            format!(
                "{{listener: plain, {TO_HTTPS}}}, {{pool: web}}, {{listener: plain, path: /a, pool: web}}"
            ),
            None,
        ),
        (
            format!("{{listener: http, {TO_HTTPS}}}, {{host: a.test, pool: web}}"),
            None,
        ),
        (
            format!(r"{{path_regex: '/\.', respond: 404}}, {{{ACME}}}"),
            Some("higher `priority`"),
        ),
        (
            format!("{{host: a.test, priority: 1, pool: web, deny: 10.0.0.1}}, {{{ACME}}}"),
            Some("higher `priority`"),
        ),
        (
            format!(r"{{path_regex: '/\.', respond: 404}}, {{{ACME}, priority: 1}}"),
            None,
        ),
        (
            "{path_prefix: /admin/, pool: web, allow: 10.0.0.1}, {pool: web}".into(),
            Some("its last slash"),
        ),
        (
            "{path_prefix: /admin/, pool: web, allow: 10.0.0.1}, {files: /}".into(),
            None,
        ),
        (
            format!(
                "{{{APP}, routes: [{{path_exact: /passwd, files: {{cache_control: no-store}}}}]}}"
            ),
            Some("the `fallback`"),
        ),
        (
            format!("{{{APP}, routes: [{{path: /assets, files: {{cache_control: immutable}}}}]}}"),
            None,
        ),
    ] {
        let found = valid(&format!("{}routes: [{list}]", listeners(LISTENERS))).warnings;
        let is_expected = found
            .iter()
            .all(|it| words.is_some_and(|words| it.contains(words)));
        assert!(
            is_expected && found.len() == words.iter().len(),
            "{list}: {found:#?}"
        );
    }
}

#[test]
fn a_file_that_will_not_do_its_job_is_warned_of() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (keys, content, words) in [
        (
            "error_pages: {503: FILE}",
            "HTTP/1.0 503 Service Unavailable\r\n\r\n",
            "status line",
        ),
        (
            "auth: {basic: {file: FILE}}",
            "a:{SHA}x\nb:$5$a_b$hash\n",
            "line 2 of this file",
        ),
    ] {
        std::fs::write(&file, content).unwrap();
        let found = valid(&route(&keys.replace("FILE", file.path().to_str().unwrap()))).warnings;
        assert!(
            matches!(&found[..], [only] if only.contains(words)),
            "{found:?}"
        );
    }
}

#[test]
fn a_header_may_have_a_value_that_yaml_takes_for_infinity() {
    for value in ["1234e567", ".inf", ".nan"] {
        let config = valid(&route(&format!("request_headers: {{set: {{A: {value}}}}}")));
        let (_, read) = &config.routes[0].request_headers.set[0];
        assert_eq!(read.as_literal(), Some(value));
    }
}

#[test]
fn other_likely_mistakes_are_warned_of() {
    for (keys, words) in [
        (
            "pool: web, path: /api, routes: [{path: /v1}]",
            "not under its parent's",
        ),
        ("files: /no/such/directory", "no such directory"),
        ("files: {root: /, fallback: /no-such-file}", "no such file"),
        ("files: {root: /, index: a.html b.html}", "as a list"),
        ("pool: web, path_regex: '^/a%20b'", "decoded path"),
        ("pool: web, path_regex: '/a\\?b'", "`when.query`"),
        (
            "pool: web, path_prefix: /pub, rewrite: '/d${path.rest}'",
            "lengthen",
        ),
        (
            "pool: web, strip_prefix: true, routes: [{path_regex: a}]",
            "inherited `strip_prefix`",
        ),
        (
            "pool: web, deny: 192.0.2.1, routes: [{path: /admin, allow: 10.0.0.1}, {path_regex: php$}]",
            "under a guarded route",
        ),
        (
            "pool: web, allow: all, routes: [{path: /admin, allow: 10.0.0.1}, {path_regex: php$}]",
            "under a guarded route",
        ),
        (
            "pool: web, cache: {}, request_headers: {set: {A: '${client.ip}'}}",
            "sends `${client.ip}`",
        ),
        (
            "pool: web, cache: {}, rewrite: '/${header.X-Api-Key}'",
            "sends `${header.x-api-key}`",
        ),
    ] {
        assert!(
            matches!(&warnings(&[keys])[..], [(4, text)] if text.contains(words)),
            "{keys}"
        );
    }
    let shared = "pool: web, cache: {}, request_headers: {set: {A: '${request.scheme}'}}, \
        response_headers: {set: {B: '${request.id}'}}";
    assert_eq!(warnings(&[shared]), []);
}

#[test]
fn an_include_that_brings_no_routes_or_other_keys_is_refused() {
    refused(&top("include: none/*.yaml"), 3, "no `routes`");
    refused(&top("include: none.yaml"), 3, "cannot be read");
    let file = tempfile::NamedTempFile::new().unwrap();
    refused(
        &top(&format!("include: {}", file.path().display())),
        3,
        "is empty",
    );
    std::fs::write(&file, "x-a: 1\nthreads: 2").unwrap();
    let error = parse(&top(&format!("include: {}", file.path().display()))).unwrap_err();
    let place = format!("{}:2:1: unknown key `threads`", file.path().display());
    assert!(error.to_string().starts_with(&place), "{error}");
}
