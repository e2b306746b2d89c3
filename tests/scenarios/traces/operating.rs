//! Tracing in reloads, the access log and the commands.

use serde_json::Value;
use tempfile::NamedTempFile;

use super::collector::Collector;
use super::{TRACE, traceparent};
use crate::harness::*;

async fn run(command: Command, config: &Config) -> Ran {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, config.to_string()).unwrap();
    command.config(file.path()).run().await
}

#[tokio::test]
async fn a_reload_turns_tracing_on_changes_its_collector_and_turns_it_off() {
    let (origin, first, second) = (Origin::start("a"), Collector::start(), Collector::start());
    let config = Config::of(Lane::Express, [&origin]);
    let cirque = Cirque::start(&config).await;
    let client = cirque.client();

    client.get("/before").await;
    for (collector, path) in [(&first, "/first"), (&second, "/second")] {
        cirque.reload(config.clone().top(collector.tracing())).await;
        client.get(path).await;
        collector.until_spans(2).await;
    }
    cirque.reload(&config).await;
    client.get("/after").await;
    drop(client);

    assert_eq!(origin.last_request().header("traceparent"), None);
    second.last_spans_of(&cirque).await;
    for (collector, path) in [(&first, "/first"), (&second, "/second")] {
        assert_eq!(collector.spans().requests::<1>()[0].text("url.path"), path);
    }
}

#[apply(on_both_lanes)]
async fn a_sampled_request_s_trace_id_is_in_the_log_and_in_a_variable(lane: Lane) {
    let (origin, collector) = (Origin::start("a"), Collector::start());
    let config = Config::of(lane, [&origin])
        .route("{pool: web, response_headers: {set: {X-Trace: '${trace.id}'}}}")
        .top("access_log: {format: json}");
    let cirque = Cirque::start(config.top(collector.tracing())).await;

    for (target, flags, id) in [("/sampled", "01", Some(TRACE)), ("/other", "00", None)] {
        let reply = cirque
            .get(target)
            .header("traceparent", &traceparent(flags))
            .await;

        assert_eq!(reply.header("x-trace"), id);
        let line: Value = serde_json::from_str(&cirque.stdout.line(target).await).unwrap();
        assert_eq!(line["trace_id"].as_str(), id);
    }
}

#[tokio::test]
async fn check_connect_posts_an_empty_export() {
    let collector = Collector::start();
    let config = Config::new(Lane::Express)
        .route("{respond: 200}")
        .top(collector.tracing_with("headers: {Authorization: Bearer hunter2}"));
    let connect = async |code: i32, verdict: &str| {
        let ran = run(Command::new("check").with(["--connect"]), &config).await;
        let says = |line: &str| line.starts_with(verdict) && line.contains("trace collector");
        assert!(ran.code == code && ran.stdout.lines().any(says), "{ran:?}");
        assert!(!format!("{ran:?}").contains("hunter2"), "{ran:?}");
    };

    run(Command::new("check"), &config).await.text();
    assert!(collector.server.requests().is_empty());

    connect(0, "ok").await;
    let export = collector.server.last_request();
    assert_eq!(export.header("authorization"), Some("Bearer hunter2"));
    assert!(collector.spans().0.is_empty());

    collector.server.handle(async |_| respond(401, ""));
    connect(3, "error").await;
    collector.server.kill();
    connect(3, "error").await;
}

#[tokio::test]
async fn explain_lists_tracing_and_exports_nothing() {
    let (origin, collector) = (Origin::dead("a"), Collector::start());
    let config = Config::of(Lane::Express, [&origin])
        .top(collector.tracing_with("headers: {Authorization: Bearer hunter2}"));

    let command = Command::new("explain").with(["--json", "/"]);
    let explanation = run(command, &config).await.json();

    assert!(explanation["options"].to_string().contains("\"tracing\""));
    assert!(!explanation.to_string().contains("hunter2"));
    assert!(collector.server.requests().is_empty());
}
