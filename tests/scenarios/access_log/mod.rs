//! One line for each request, which no client can forge and no reader can hold up.

mod outputs;

use std::fs::read_to_string;

use serde_json::{Value, json};

use crate::harness::*;

const AWKWARD: &[u8] = b"GET /a\"b\\c HTTP/1.1\r\nHost: h\r\n\
    User-Agent: x\" failure=forged\t\\ \xff\xc2\x9b\r\nReferer: \"}\r\n\r\n";

#[apply(on_both_lanes)]
async fn a_combined_line_tells_who_asked_for_what_and_who_answered(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    let call = cirque.post("/path?q=1").header("user-agent", "agent/1");
    call.body("hello").await;

    let line = cirque.stdout.line("POST").await;
    let middle = r#"] "POST /path?q=1 HTTP/1.1" 200 5 "-" "agent/1" pool=web backend=a lane="#;
    assert!(line.starts_with("127.0.0.1 - - ["), "{line}");
    assert!(
        line.contains(&format!("{middle}{} us=", lane.label())),
        "{line}"
    );
    assert!(line.ends_with(" failure=-"), "{line}");
}

#[apply(on_both_lanes)]
async fn the_combined_format_escapes_what_a_client_sent(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    cirque.send(AWKWARD).await.reply().await;

    let line = cirque.stdout.line("GET").await;
    assert!(line.contains(r#""GET /a\x22b\x5Cc HTTP/1.1""#), "{line}");
    let fields = r#""\x22}" "x\x22 failure=forged\x09\x5C \xFF\xC2\x9B""#;
    assert!(line.contains(fields), "{line}");
}

#[apply(on_both_lanes)]
async fn the_json_format_escapes_what_a_client_sent(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).top("access_log: {format: json}");
    let cirque = Cirque::start(config).await;

    cirque.send(AWKWARD).await.reply().await;

    let line = cirque.stdout.line("GET").await;
    let entry: Value = serde_json::from_str(&line).unwrap();
    let expected = json!({
        "client": "127.0.0.1", "method": "GET", "host": "h", "target": "/a\"b\\c",
        "user_agent": "x\" failure=forged\t\\ \u{fffd}\u{9b}", "referer": "\"}",
        "status": 200, "bytes": 0, "pool": "web", "backend": "a",
        "lane": lane.label(), "failure": null,
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(entry.get(key), Some(value), "{key}");
    }
}

#[apply(on_both_lanes)]
async fn every_request_has_exactly_one_line(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    let mut load = Load::on(&cirque).await;
    load.more_replies(200).await;
    let requests = load.finish().await;
    cirque.signal(SIGTERM);
    cirque.exit().await;

    assert_eq!(cirque.stdout.lines().len(), requests);
    assert_eq!(cirque.stdout.matching("failure=-").len(), requests);
}

#[tokio::test]
async fn a_file_is_appended_to_and_none_logs_nothing() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin]);
    let launch = Launch::run(config.clone().top("access_log: {to: access.log}"));
    let cirque = Cirque::ready(launch.file("access.log", "earlier\n").spawn()).await;
    let log = || read_to_string(cirque.path("access.log")).unwrap();

    cirque.get("/logged").await;
    eventually(async || log().contains("/logged")).await;
    cirque.reload(config.top("access_log: {to: none}")).await;
    cirque.get("/unlogged").await;
    cirque.signal(SIGTERM);
    cirque.exit().await;

    assert!(log().starts_with("earlier\n"));
    assert_eq!((log().lines().count(), cirque.stdout.lines().len()), (2, 0));
}

#[apply(on_both_lanes)]
async fn a_log_that_nobody_reads_holds_up_no_request_no_reload_and_no_exit(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]);
    let cirque = Cirque::ready(Launch::run(&config).stdout_unread().spawn()).await;
    let client = cirque.client();

    // Escaped, these make 12 MB of log: more than the pipe and a worker's buffers hold.
    let quotes = "\"".repeat(15_000);
    for _ in 0..200 {
        let reply = client.get("/").header("user-agent", &quotes).await;
        assert_eq!(reply.status, 200);
    }

    assert!(cirque.metric("cirque_access_log_dropped_total", &[]).await > 0);
    cirque.reload(config).await;
    assert_eq!(client.origins(2).await, "aa");
    cirque.signal(SIGTERM);
    assert!(cirque.exit().await.success());
}
