//! `status`, against a balancer and against what is none.

use std::fmt::Display;
use std::time::UNIX_EPOCH;

use serde_json::{Value, json};

use super::{COMMANDS_TO_A_TERMINAL, assert_inert, saved};
use crate::harness::redis::Redis;
use crate::harness::*;

fn status(address: impl Display) -> Command {
    Command::new("status").with(["--admin", &address.to_string(), "--timeout", "1m"])
}

fn config(backends: &[&Origin]) -> Config {
    Config::of(Lane::Express, backends).top("caches: {stats: {enabled: false}}")
}

/// The words of the line that begins with `first`.
#[track_caller]
fn row<'a>(report: &'a str, first: &str) -> Vec<&'a str> {
    let mut rows = report
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>());
    let found = rows.find(|row| row.first() == Some(&first));
    found.unwrap_or_else(|| panic!("no {first} in:\n{report}"))
}

#[track_caller]
fn assert_problem(ran: &Ran, words: &str) {
    assert_eq!((ran.code, &*ran.stderr), (3, ""), "{ran:?}");
    assert!(ran.stdout.contains(&format!("problem: {words}")), "{ran:?}");
}

/// Answers every request alike.
fn impostor(status: u16, body: impl Display) -> Origin {
    let (origin, body) = (Origin::start("impostor"), body.to_string());
    origin.handle(move |_| std::future::ready(respond(status, body.clone())));
    origin
}

#[tokio::test]
async fn it_shows_pools_backends_and_hit_rates() {
    let (a, b) = (Origin::start("a"), Origin::dead("b"));
    let cached = config(&[&a, &b]).route("{pool: web, cache: {default_ttl: 1h}}");
    let cirque = Cirque::start(cached).await;
    for _ in 0..4 {
        cirque.get("/").await;
    }
    cirque.until_metric("cirque_requests_total", &[], 4).await;

    let report = status(cirque.admin().address).run().await.text();

    assert!(
        report.contains("pool web: 1 of 2 up, requests 4, errors 0"),
        "{report}"
    );
    assert_eq!(row(&report, "a")[..6], ["a", "up", "1", "0", "1", "0"]);
    assert_eq!(row(&report, "a")[7..11], ["1", "0", "0", "0"]);
    assert_eq!(row(&report, "memory")[3], "of");
    assert!(!report.to_lowercase().contains("certificate"), "{report}");
    assert_eq!(row(&report, "b")[1], "down");
    assert!(row(&report, "b").contains(&"refused"), "{report}");
    assert_eq!(
        row(&report, "response"),
        ["response", "75.0%", "3", "1", "0", "1"]
    );

    let by_url = status(format!("http://{}/", cirque.admin().address));
    let page = by_url.with(["--json"]).run().await.json();
    assert_eq!(page["pools"]["web"]["backends"][1]["state"], "down");
    assert_eq!(page["problems"], json!([]));
}

#[tokio::test]
async fn it_exits_with_3_while_a_pool_a_reload_or_the_store_has_a_problem() {
    let (origin, mut redis) = (Origin::start("a"), Redis::start().await);
    let config = config(&[&origin]).top(format!("store: {{url: '{}', timeout: 10s}}", redis.url()));
    let cirque = Cirque::start(&config).await;
    let ask = || status(cirque.admin().address).run();

    cirque.order(&origin, "disable").await;
    assert_problem(&ask().await, "pool web has no backend that is up");
    cirque.order(&origin, "enable").await;

    cirque.try_reload(config.clone().top("thraeds: 1")).await;
    assert_problem(&ask().await, "the last reload failed: cirque.yaml:");
    cirque.reload(&config).await;
    assert_eq!(ask().await.code, 0);

    redis.stop();
    cirque.until_metric("cirque_store_up", &[], 0).await;
    assert_problem(&ask().await, "the store is down");
}

#[tokio::test]
async fn a_name_that_gets_no_certificate_is_a_problem_and_an_expired_file_is_a_warning() {
    let (origin, closed) = (Origin::start("a"), Port::reserve());
    let old = Certificate::authority().issue_until(&["old.test"], 1);
    let serving = |acme: &str| {
        let tls = format!("{{certificates: [{{{}}}], {acme}}}", old.settings());
        config(&[&origin]).top(format!(
            "listeners: [{{address: '127.0.0.1:0', tls: {tls}}}]"
        ))
    };
    let cirque = Cirque::start(serving("")).await;
    let ask = || status(cirque.admin().address).run();

    let report = ask().await.text();
    assert_eq!(row(&report, &old.cert_file())[1..3], ["file", "expired"]);
    let warning = format!("warning: certificate {} has expired", old.cert_file());
    assert!(report.contains(&warning), "{report}");

    let directory = format!("directory: 'http://{}/dir'", closed.address);
    let acme = format!("acme: {{accept_terms: true, {directory}, dir: acme, domains: [a.test]}}");
    cirque.reload(serving(&acme)).await;
    eventually(async || ask().await.code != 0).await;

    let ran = ask().await;
    assert_problem(
        &ran,
        "certificate a.test could not be obtained (unreachable)",
    );
    assert_eq!(row(&ran.stdout, "a.test")[1..4], ["acme", "failing", "-"]);
    assert!(
        row(&ran.stdout, "a.test").contains(&"unreachable:"),
        "{ran:?}"
    );
}

#[tokio::test]
async fn among_1000_certificates_problems_come_first_and_the_rest_are_counted() {
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
    let ask = async |last: &[(&str, Option<u64>)]| {
        let sound = vec![("valid", Some(now + 160 * 3600 + 1800)); 1000 - last.len()];
        let all = sound
            .iter()
            .chain(last)
            .zip(0..)
            .map(|((state, end), index)| {
                let error =
                    (*state == "failing").then(|| json!({"kind": "dns", "message": "refused"}));
                json!({"name": format!("{index}.test"), "source": "acme", "state": state,
                   "expires_at": end, "error": error})
            });
        let page = json!({"version": "1", "pools": {}, "certificates": Vec::from_iter(all)});
        let server = impostor(200, page);
        status(server.address()).run().await
    };

    let served = ask(&[("pending", None), ("failing", Some(now + 9000))]).await;
    let report = served.text();
    let rows = report
        .lines()
        .skip_while(|it| !it.starts_with("CERTIFICATE"));
    let names = Vec::from_iter(rows.filter_map(|it| it.split(' ').next()));
    assert_eq!(names[1..4], ["999.test", "998.test", "0.test"]);
    assert_eq!(
        row(&report, "0.test")[2..],
        ["valid", "in", "6d", "16h", "-"]
    );
    for words in [
        "certificates: 1 failing, 1 pending, 998 valid",
        "and 980 more, 980 of them valid",
        "warning: certificate 999.test could not be renewed (dns)",
    ] {
        assert!(report.contains(words), "{report}");
    }

    let lost = ask(&[("expired", Some(now - 9000)); 300]).await;
    assert_problem(&lost, "certificate 700.test has expired");
    assert_problem(&lost, "and 295 more of the certificates");
    assert!(lost.stdout.contains("and 950 more, 700 of them valid"));
    assert!(lost.stdout.lines().count() < 70, "{lost:?}");
}

#[tokio::test]
async fn a_balancer_that_is_stopping_is_not_ready() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(config(&[&origin]).top("shutdown_timeout: 5m")).await;
    let _held = cirque.get("/hold").begin();
    origin.until_requests(1).await;

    cirque.signal(SIGTERM);
    eventually(async || cirque.admin().get("/readyz").await.status == 503).await;

    let ran = status(cirque.admin().address).run().await;
    assert_problem(&ran, "the balancer is not ready");
}

#[tokio::test]
async fn the_token_comes_from_a_flag_the_environment_or_the_file() {
    let origin = Origin::start("a");
    let guarded = config(&[&origin]).top("admin: {address: '127.0.0.1:0', token: hunter2}");
    let cirque = Cirque::start(guarded).await;
    let address = cirque.admin().address;
    // Whoever asks may be unable to read the keys, and lack the other variables.
    let file = saved(format!(
        "admin: {{address: '0.0.0.0:{}', token: '${{IN_FILE}}'}}\n\
         store: {{url: '${{NOT_SET}}'}}\n\
         listeners: [{{tls: {{certificates: [{{cert: absent, key: absent}}]}}}}]",
        address.port()
    ));
    let by_file = || {
        Command::new("status")
            .config(file.path())
            .with(["--timeout", "1m"])
    };

    for command in [
        status(address).with(["--token", "hunter2"]),
        status(address).env("CIRQUE_ADMIN_TOKEN", "hunter2\n"),
        status(address).config(cirque.path("cirque.yaml")),
        by_file().env("IN_FILE", "hunter2"),
        by_file().env("CIRQUE_ADMIN_TOKEN", "hunter2"),
    ] {
        let report = command.run().await.text();
        assert!(report.contains("pool web") && !report.contains("hunter2"));
    }
    for (command, words) in [
        (status(address), "needs a token: set CIRQUE_ADMIN_TOKEN"),
        (
            status(address).with(["--token", "hunter3"]),
            "refused the token",
        ),
        (
            status(address).with(["--token", "hunter\r\nA: b"]),
            "printable ASCII",
        ),
        (by_file(), "`IN_FILE` is not set"),
    ] {
        let ran = command.run().await;
        ran.assert_failed(words);
        assert!(!ran.stderr.contains("hunter"), "{ran:?}");
    }
    let help = status(address)
        .env("CIRQUE_ADMIN_TOKEN", "hunter2")
        .with(["--help"]);
    assert!(!help.run().await.text().contains("hunter2"));
}

#[tokio::test]
async fn an_address_that_cannot_be_used_is_an_error_that_says_why() {
    let closed = Port::reserve();
    let (no_admin, any_port) = (
        saved("threads: 1"),
        saved("admin: {address: '127.0.0.1:0'}"),
    );

    for (command, words) in [
        (status(closed.address), "is Cirque running"),
        (
            status(format!("https://{}", closed.address)),
            "is Cirque running",
        ),
        (status("127.0.0.1"), "a host and a port"),
        (
            Command::new("status").config(no_admin.path()),
            "no `admin` section",
        ),
        (
            Command::new("status").config(any_port.path()),
            "give it with --admin",
        ),
    ] {
        command.run().await.assert_failed(words);
    }
}

#[tokio::test]
async fn a_server_that_never_answers_is_given_up_on() {
    let port = Port::reserve();
    let (_listener, address) = (port.listen(8), port.address.to_string());

    let command = Command::new("status").with(["--admin", &address, "--timeout", "50ms"]);

    command
        .run()
        .await
        .assert_failed("did not answer within 50ms");
}

#[tokio::test]
async fn another_kind_of_server_is_named_as_such() {
    for (code, body) in [(200, "<html>"), (200, "{}"), (200, "[]"), (404, "no")] {
        let server = impostor(code, body);
        let ran = status(server.address()).run().await;
        ran.assert_failed("is not Cirque's admin API");
    }
    for (bytes, words) in [
        ("-ERR unknown command\r\n", "is not Cirque's admin API"),
        (
            "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n{",
            "cannot read the answer",
        ),
    ] {
        let port = Port::reserve();
        let listener = port.listen(8);
        let answering = async {
            Wire::new(listener.accept().await.unwrap().0)
                .answer(bytes)
                .await
        };
        let (ran, ()) = tokio::join!(status(port.address).run(), patiently(answering));
        ran.assert_failed(words);
    }
}

#[tokio::test]
async fn an_answer_without_end_is_cut_off() {
    let port = Port::reserve();
    let listener = port.listen(8);
    let flooding = async {
        let mut wire = Wire::new(listener.accept().await.unwrap().0);
        wire.answer("HTTP/1.1 200 OK\r\n\r\n").await;
        let megabyte = vec![b' '; 1 << 20];
        while wire.try_send(&megabyte).await {}
    };

    let (ran, ()) = tokio::join!(status(port.address).run(), patiently(flooding));

    ran.assert_failed("larger than 64 MiB");
}

#[tokio::test]
async fn fields_of_another_version_are_ignored_and_its_text_stays_text() {
    let text = COMMANDS_TO_A_TERMINAL;
    let backend = json!({"name": text, "state": "napping", "mood": 1, "reason": text});
    let mut page = json!({
        "version": text,
        "weather": {"wind": [3]},
        "failures": {text: 1},
        "caches": {text: {"hits": 1, "colour": "red"}},
        "store": {"kind": "peers", "up": false, "last_error": text, "role": text, "term": {}},
        "reloads": {"error": text},
        "certificates": [
            {"name": text, "source": text, "state": text, "expires_at": u64::MAX, "issuer": 1},
            {"name": text, "source": "acme", "error": {"kind": text, "message": text.repeat(99)}},
        ],
        "pools": {text: {"depth": 2, "backends": [backend]}},
    });
    let (server, refusing) = (impostor(200, &page), impostor(403, json!({"error": text})));

    let report = status(server.address()).run().await;
    let as_json = status(server.address()).with(["--json"]).run().await;
    let refused = status(refusing.address()).run().await;

    assert_problem(&report, "the store is down: \\u{1b}[2J");
    assert!(report.stdout.contains("napping"), "{report:?}");
    refused.assert_failed("answered 403 Forbidden: \\u{1b}[2J");
    for output in [&report.stdout, &as_json.stdout, &refused.stderr] {
        assert_inert(output);
    }
    let printed: Value = serde_json::from_str(&as_json.stdout).unwrap();
    page["problems"] = printed["problems"].clone();
    assert_eq!((as_json.code, printed), (3, page));
}
