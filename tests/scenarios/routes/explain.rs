//! What `explain` and `check` say of routes.

use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;

struct Site(TempDir);

impl Site {
    fn new(config: impl Display) -> Self {
        let directory = TempDir::new().unwrap();
        std::fs::write(directory.path().join("cirque.yaml"), config.to_string()).unwrap();
        Self(directory)
    }

    async fn run(&self, command: &str, arguments: &str) -> Ran {
        let command = Command::new(command).config(self.0.path().join("cirque.yaml"));
        command.with(arguments.split_whitespace()).run().await
    }

    async fn explain(&self, arguments: &str) -> Value {
        self.run("explain", &format!("--json {arguments}"))
            .await
            .json()
    }
}

#[tokio::test]
async fn each_route_that_lost_has_its_reason() {
    let site = Site::new(
        Config::of(Lane::Express, ["a:1"])
            .route("{pool: web, path: /a/b.php}")
            .route(
                "{host: a.test, pool: web, routes: [
            {path_regex: '[.]php$', name: scripts}, {path_regex: '^/a'}, {path: /a, priority: -1},
            {path: /c}, {when: {header: {X-Key: hunter2}}, priority: 1}, {host: b.test}]}",
            ),
    );

    let explained = site.explain("a.test/a/b.php").await;

    let reasons = |list: &Value| -> Vec<_> {
        let reason = |it: &Value| {
            format!(
                "{} {}",
                it["place"].as_str().unwrap(),
                it["why"].as_str().unwrap()
            )
        };
        list.as_array().unwrap().iter().map(reason).collect()
    };
    assert_eq!(explained["route"]["name"], "scripts");
    assert_eq!(
        reasons(&explained["route"]["beats"]),
        [
            "routes[0] its host is less specific",
            "routes[1].routes[1] it comes later in the file",
            "routes[1].routes[2] its priority is lower",
            "routes[1] a regex comes before a prefix",
        ]
    );
    assert_eq!(
        reasons(&explained["misses"]),
        [
            "routes[1].routes[3] its path does not match",
            "routes[1].routes[4] this condition does not hold: header x-key",
            "routes[1].routes[5] its host does not match",
        ]
    );
    let text = site.run("explain", "a.test/a/b.php").await.text();
    assert!(
        text.contains("routes[1].routes[0] (scripts): host a.test, path_regex [.]php$"),
        "{text}"
    );
    assert!(!text.contains("hunter2") && !explained.to_string().contains("hunter2"));
}

#[tokio::test]
async fn no_auth_server_or_mirror_is_called() {
    let server = Origin::start("a");
    let route = "{split: {web: 1, other: 9}, mirror: {pool: web}, allow: 127.0.0.0/8,
        auth: {forward: {pool: web, copy_headers: [X-User]}}, rewrite: '/v2${request.path}'}";
    let site = Site::new(
        Config::of(Lane::Express, [&server])
            .pool("other", [&server])
            .route(route),
    );

    let explained = site.explain("/a -H X-User:forged").await;

    assert_eq!(explained["outcome"]["target"], "/v2/a");
    assert!(!explained["outcome"].to_string().contains("X-User"));
    assert_eq!(explained["pool"]["name"], "other");
    assert_eq!(explained["guards"][1]["key"], "auth.forward");
    assert_eq!(
        site.explain("/a --from 192.0.2.1").await["outcome"]["failure"],
        "address_denied"
    );
    assert_eq!(
        server.connections_open() + server.requests().len() + server.probes().len(),
        0
    );
}

#[tokio::test]
async fn the_listener_and_the_file_are_named() {
    let config = Config::new(Lane::Express).route("{files: .}");
    let listeners =
        "listeners: [{address: 80, redirect_to_https: true}, {name: inner, address: 8080}]";
    let site = Site::new(config.top(listeners));
    let file = site.0.path().join("./cirque.yaml");

    let redirected = site.explain("a.test/cirque.yaml").await;
    assert_eq!(
        redirected["outcome"]["location"],
        "https://a.test/cirque.yaml"
    );
    assert_eq!(
        redirected["misses"][0]["why"],
        "it does not name this listener, which redirects"
    );
    for arguments in [
        "a.test:8080/cirque.yaml",
        "a.test/cirque.yaml --listener inner",
    ] {
        let explained = site.explain(arguments).await;
        assert_eq!(explained["request"]["listener"], "inner");
        assert_eq!(
            explained["outcome"],
            json!({"kind": "file", "status": 200, "path": file})
        );
    }
    site.run("explain", "/ --listener other")
        .await
        .assert_failed("no listener has the name");
}

#[tokio::test]
async fn what_a_route_does_is_told_in_the_words_of_its_keys() {
    let listeners = "listeners: [{name: http, address: 80, redirect_to_https: true}, 81]";
    let site = Site::new(
        (Config::of(Lane::Express, ["a:1"]).top(listeners))
            .route("{path_prefix: /b/, strip_prefix: true, pool: web, access_log: off, request_headers: {set: {Host: '${backend.address}'}}}")
            .route("{path: /app, files: {root: ., extensions: html, fallback: /cirque.yaml, cache_control: no-cache}}")
            .route("{path: /books, files: ., error_pages: {404: {body: none, status: 200}}}")
            .route("{path: /open/admin, pool: web, deny: all}")
            .route("{listener: http, path: /open, pool: web}"),
    );

    for (url, words) in [
        ("a:81/b/c", "strip_prefix: the route's path is taken off"),
        ("a:81/b/c", "Host: (depends on the backend)"),
        ("a:81/b/c", "access_log: the request is left out"),
        ("a:81/app/x?y", "files: /app/x is looked for in"),
        (
            "a:81/app/x",
            "also with .html; the fallback is /cirque.yaml; Cache-Control is no-cache",
        ),
        ("a:81/books/x", "refused with 200 (no_file)"),
        ("a:81/books/x", "the route's error page is sent"),
        ("a/open/admin", "routes[3] guards this path"),
        ("https://a/b/c", "no listener takes this URL's scheme"),
    ] {
        let text = site.run("explain", url).await.text();
        assert!(text.contains(words), "{words}: {text}");
    }
}

#[tokio::test]
async fn a_warning_is_given_by_check_and_at_the_start_and_fails_neither() {
    let config = Config::new(Lane::Express).route("{respond: 200}");
    let config = config.top("admin: {address: '127.0.0.1:0', token: $ADMIN_TOKEN}");

    let checked = Site::new(&config).run("check", "").await;
    let cirque = Cirque::start(&config).await;

    assert!(
        checked.code == 0 && checked.stdout.contains("is valid"),
        "{checked:?}"
    );
    assert!(checked.stderr.starts_with("warning: "), "{checked:?}");
    assert!(
        checked.stderr.contains("write `${ADMIN_TOKEN}`"),
        "{checked:?}"
    );
    assert!(
        cirque
            .stderr
            .line("`$ADMIN_TOKEN` is plain text")
            .await
            .contains("WARN")
    );
    cirque.stderr.line("write `${ADMIN_TOKEN}`").await;
}
