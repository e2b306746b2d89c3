//! What `explain` says, and what it keeps to itself.

use std::net::TcpListener;

use serde_json::json;

use super::{assert_inert, saved};
use crate::harness::*;

async fn explain(config: &Config, arguments: &[&str]) -> Ran {
    let file = saved(config);
    let command = Command::new("explain").config(file.path());
    command.with(arguments).run().await
}

fn config() -> Config {
    Config::of(Lane::Express, ["127.0.0.1:1"])
}

#[tokio::test]
async fn the_example_in_the_manual_is_what_it_prints() {
    let root = env!("CARGO_MANIFEST_DIR");
    let manual = std::fs::read_to_string(format!("{root}/docs/commands.md")).unwrap();
    let (_, example) = manual.split_once("$ cirque explain -c ").unwrap();
    let (line, shown) = example
        .split("```")
        .next()
        .unwrap()
        .split_once('\n')
        .unwrap();
    let (file, arguments) = line.split_once(' ').unwrap();

    let command = Command::new("explain").config(format!("{root}/{file}"));

    assert_eq!(command.with(arguments.split(' ')).run().await.text(), shown);
}

#[tokio::test]
async fn it_says_why_each_other_route_that_matches_loses() {
    let config = config()
        .route("{pool: web, path: /a/b/c}")
        .route("{pool: web, host: '*.test'}")
        .route("{pool: web, host: '*.test', path: /a}")
        .route("{pool: web, host: other.test}");

    let said = explain(&config, &["--json", "x.test/a/b/c"]).await.json();

    let (route, beats) = (&said["route"], &said["route"]["beats"]);
    let found = [route, &beats[0], &beats[1], &beats[2]];
    assert_eq!(
        found.map(|it| json!(["index", "host", "path", "why"].map(|key| &it[key]))),
        [
            json!([2, "*.test", "/a", null]),
            json!([0, "*", "/a/b/c", "its host is less specific"]),
            json!([1, "*.test", "/", "its path is shorter"]),
            json!([null, null, null, null]),
        ]
    );
}

#[tokio::test]
async fn it_gives_the_reason_for_each_step() {
    let config = config()
        .with("affinity: {mode: mcp}")
        .with("balance: hash")
        .with("hash: {query: shard}")
        .top("trusted_proxies: [10.0.0.0/8]")
        .route("{pool: web, cache: {}, compress: true, rate_limit: {requests: 5, header: X-Team}}");

    for (arguments, words) in [
        (&["/"][..], "express: Cirque's own pipeline"),
        (&["/", "-H", "Expect: 100-continue"], "express: "),
        (&["/", "--http1.0"], "express: "),
        (&["/", "-H", "Content-Length: 99999"], "express: "),
        (
            &["/", "-X", "OPTIONS", "-H", "Max-Forwards: 0"],
            "answered by Cirque with ",
        ),
        (&["/", "-X", "POST"], "not consulted: only GET and HEAD"),
        (
            &["/", "-H", "Authorization: x"],
            "consulted: with credentials",
        ),
        (&["/", "-H", "Cookie: a=b"], "consulted: with a cookie"),
        (&["/"], "no id: balanced"),
        (&["/?sessionId=1"], "or gets 404 if there is none"),
        (&["/?sessionId=1"], "forwarded as"),
        (&["/"], "hash of the client's address"),
        (&["/?shard=1"], "hash of query parameter shard"),
        (
            &["/"],
            "5 per 1s, burst 5, on each replica; counted by header X-Team",
        ),
        (
            &["/", "-H", "Accept-Encoding: gzip, br"],
            "br, if the response",
        ),
        (&["https://a.test"], "X-Forwarded-Proto: https"),
        (&["/", "-H", "Host: b.test"], "GET b.test/ HTTP/1.1"),
        (
            &["a.test?next=http://b#part"],
            "GET a.test/?next=http://b HTTP",
        ),
        (&["/", "--from", "10.1.1.1"], "a trusted proxy sends it"),
    ] {
        let said = explain(&config, arguments).await.text();
        assert!(said.contains(words), "no {words:?} in:\n{said}");
    }
}

#[tokio::test]
async fn it_contacts_no_backend_store_or_name_server_and_writes_no_file() {
    let (names, logs) = (NameServer::start().await, tempfile::tempdir().unwrap());
    let everything = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = everything.local_addr().unwrap();
    let by_name = format!("{}:{}", NameServer::NAME, address.port());
    let config = Config::of(Lane::Express, [address.to_string(), by_name])
        .with("affinity: {mode: assign, header: X-User}")
        .with("health: {path: /, share: true}")
        .top(names.setting())
        .top(format!("listeners: [{{address: '{address}'}}]"))
        .top(format!("store: {{url: 'redis://{address}'}}"))
        .top(format!("access_log: {{to: {}/log}}", logs.path().display()))
        .route("{pool: web, cache: {}, rate_limit: {requests: 1, shared: true}}")
        .route(format!(
            "{{path: /kv, redis: {{url: 'redis://{address}'}}}}"
        ));

    for (url, kind) in [("/", "forward"), ("/kv/a", "redis")] {
        let said = explain(&config, &["--json", "-H", "X-User: 1", url]).await;
        assert_eq!(said.json()["outcome"]["kind"], kind);
    }

    everything.set_nonblocking(true).unwrap();
    assert!(everything.accept().is_err());
    assert_eq!(names.questions(), 0);
    assert_eq!(logs.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn it_shows_no_secret_of_the_file_or_of_the_request() {
    let edits = "{set: {X-Internal: hunter2}}";
    let config = config()
        .with("affinity: {mode: assign, header: X-User}")
        .pool("java", ["127.0.0.1:1"])
        .with("affinity: {mode: learn, cookie: sid}")
        .top("admin: {address: '127.0.0.1:0', token: hunter2}")
        .top("store: {url: 'redis://:hunter2@127.0.0.1:1'}")
        .route(format!(
            "{{pool: web, request_headers: {edits}, response_headers: {edits}}}"
        ))
        .route("{path: /java, pool: java, rate_limit: {requests: 1, header: X-Team}}")
        .route("{path: /old, redirect: {to: 'https://new.test'}}")
        .route("{path: /kv, redis: {url: 'redis://:hunter2@127.0.0.1:1'}}");
    let headers = [
        "Authorization: Bearer hunter2",
        "Cookie: a=hunter2",
        "X-User: hunter2",
        "X-Team: hunter2",
        "X-Api-Key: hunter2",
        "Mcp-Session-Id: hunter2",
        "Referer: http://a.test/?sid=hunter2",
    ];

    for path in ["", "/java", "/old", "/kv"] {
        for format in [None, Some("--json")] {
            let url = format!("{path}/./a;sid=hunter2?access_token=hunter2&sig=hunter2&page=7");
            let arguments = headers.iter().flat_map(|header| ["-H", header]);
            let arguments: Vec<_> = arguments.chain([&*url]).chain(format).collect();
            let said = explain(&config, &arguments).await.text();
            assert!(
                said.contains("page=7") && !said.contains("hunter2"),
                "{said}"
            );
        }
    }
}

#[tokio::test]
async fn what_a_url_or_a_header_holds_does_not_drive_the_terminal() {
    let config = config()
        .route("{pool: web}")
        .route("{path: /kv, redis: {url: 'redis://127.0.0.1:1'}}");

    for url in ["/", "/kv/%1B[2J%C2%9B%0D%7F%FF"] {
        for format in [&[][..], &["--json"]] {
            let arguments = [&[url, "-H", "X-Note: \u{9b}2J\u{202e}"], format].concat();
            let said = explain(&config, &arguments).await.text();
            assert!(said.contains("2J"), "{said}");
            assert_inert(&said);
        }
    }
}

#[tokio::test]
async fn what_is_no_request_is_an_error_that_quotes_nothing() {
    for (arguments, words) in [
        (&["ftp://hunter2/"][..], "http, https or tcp"),
        (&["http://me:hunter2@a.test/"], "not in the URL"),
        (&["/a hunter2"], "percent-encoded"),
        (&[""], "give a URL"),
        (&["/", "-H", "hunter2"], "'Name: value'"),
        (&["/", "-H", "A: b\r\nC: hunter2"], "on one line"),
        (&["/", "--http2", "-H", "Upgrade: hunter2"], "HTTP/2 has no"),
    ] {
        let ran = explain(&config(), arguments).await;
        ran.assert_failed(words);
        assert!(!ran.stderr.contains("hunter2"), "{ran:?}");
    }
    let misspelt = config().with("balanse: random");
    explain(&misspelt, &["/"])
        .await
        .assert_failed("did you mean `balance`?");
}

#[tokio::test]
async fn it_shows_the_cache_s_key_and_whether_an_answer_would_be_stored() {
    let rules = "ttl: {404: 1m}, key: {ignore_query: 'utm_*', cookies: plan}, bypass: {query: {preview: '1'}}";
    let config = config().route(format!("{{pool: web, cache: {{{rules}}}}}"));
    let asked = ["example.com/a?utm_x=1&b=2", "-H", "Cookie: plan=hunter2"];
    let lasting = "Cache-Control: max-age=60";

    for (answer, words) in [
        (
            &[][..],
            "key: url example.com/a?b=2, pool web, scheme http, cookie:plan\n",
        ),
        (
            &["--response-header", lasting],
            "this 200 is stored: it is fresh for 1m",
        ),
        (
            &["--response-status", "404"],
            "this 404 is not stored: the request has a cookie",
        ),
        (
            &["--response-header", "Cache-Control: private"],
            "not stored: it says `private`",
        ),
        (
            &[
                "--response-header",
                lasting,
                "--response-header",
                "Content-Length: 99999999",
            ],
            "too large",
        ),
    ] {
        let text = explain(&config, &[&asked, answer].concat()).await.text();
        assert!(
            text.contains(words) && text.contains("GET /a?b=2\n"),
            "{text}"
        );
        assert!(!text.contains("hunter2"));
    }
    let json = explain(&config, &["--json", "/", "--response-status", "404"])
        .await
        .json();
    assert_eq!(json["cache"]["response"]["stored"], true);
    let passing = explain(&config, &["/?preview=1"]).await.text();
    assert!(passing.contains("not consulted: the request meets the route's `bypass`"));
}

#[tokio::test]
async fn it_names_the_certificate_and_the_policy_of_the_handshake() {
    let authority = Certificate::authority();
    let site = authority.issue(&["*.shop.test"]);
    let acme = "acme: {accept_terms: true, dir: acme, directory: 'http://127.0.0.1:1/'}";
    let hosts = format!(
        "hosts: [{{host: staff.shop.test, client_ca: {}}}]",
        authority.cert_file()
    );
    let tls = format!(
        "{{certificates: [{{{}}}], {acme}, {hosts}}}",
        site.settings()
    );
    let config = config()
        .top(format!(
            "listeners: [80, {{address: 443, http3: true, tls: {tls}}}]"
        ))
        .route("{host: [a.test, staff.shop.test], pool: web}");
    let (file, none) = (json!(site.cert_file()), json!(null));

    for (host, certificate, acme, covers_host, client_auth) in [
        ("staff.shop.test", &file, &none, true, "required"),
        ("a.test", &none, &json!("a.test"), true, "none"),
        ("stranger.test", &file, &none, false, "none"),
    ] {
        let said = explain(&config, &["--json", &format!("https://{host}/")])
            .await
            .json();
        let expected = json!({"certificate": certificate, "acme": acme, "covers_host": covers_host,
            "client_auth": client_auth, "http3": true});
        assert_eq!(said["tls"], expected);
    }
    let text = explain(&config, &["https://stranger.test/"]).await.text();
    assert!(text.contains("no certificate covers this host"), "{text}");
    assert_eq!(
        explain(&config, &["--json", "a.test"]).await.json()["tls"],
        none
    );
}
