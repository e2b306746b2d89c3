//! A file that lists a pool's backends.

use std::fs;

use futures::future::join_all;
use serde_json::json;

use super::setting::*;

#[apply(on_both_lanes)]
async fn traffic_follows_the_file_and_no_request_fails(lane: Lane) {
    let [a, b, c] = Origin::several();
    let cirque = start_listing(&discovered(lane, FROM_FILE), [&a]).await;
    assert_eq!(taking_turns(&cirque).await, "a");
    let load = Load::on(&cirque).await;

    list(&cirque, [&a, &b, &c]);
    until_states(&cirque, "a:up b:up c:up").await;
    list(&cirque, [&c, &b]);
    until_states(&cirque, "b:up c:up").await;

    load.finish().await;
    assert_eq!(taking_turns(&cirque).await, "bc");
    cirque
        .stderr
        .line("pool web has 2 backends from file")
        .await;
    assert_eq!(cirque.metric("cirque_reloads_total", &[]).await, 0);
}

#[tokio::test]
async fn it_takes_what_backends_takes_also_under_that_key() {
    let ([a, b, c, d], dns) = (Origin::several(), NameServer::start().await);
    dns.load("app.test A 127.0.0.1");
    let config = discovered(Lane::Express, FROM_FILE).top(dns.setting());
    let cirque = start_listing(&config, [a.address()]).await;
    assert_eq!(taking_turns(&cirque).await, "a");

    let backends = listing([
        a.with("weight: 3"),
        format!("{{name: b, address: 'app.test:{}'}}", b.address().port()),
        c.with("drain: true"),
        d.with("backup: true"),
    ]);
    // In place, as some editors write.
    fs::write(cirque.path(FILE), format!("backends:\n{backends}")).unwrap();

    until_states(&cirque, "a:up b:up c:draining d:up").await;
    assert_eq!(taking_turns(&cirque).await, "ab");
    assert_eq!(cirque.client().origins(8).await.matches('a').count(), 6);
    let named = cirque.metric("cirque_backend_up", &["b@127.0.0.1"]).await;
    assert_eq!(named, 1);
}

#[tokio::test]
async fn its_path_is_relative_to_the_config_file() {
    let [a, b] = Origin::several();
    let config = discovered(Lane::Express, FROM_FILE).to_string();
    let launch = Launch::command("run -c etc/cirque.yaml")
        .file("etc/cirque.yaml", config)
        .file("etc/web.yaml", listing([&a]))
        .file(FILE, listing([&b]));

    let cirque = Cirque::ready(launch.spawn()).await;

    assert_eq!(taking_turns(&cirque).await, "a");
}

#[tokio::test]
async fn a_file_that_is_missing_or_nonsense_leaves_the_members_serving() {
    let [a, b] = Origin::several();
    let config = discovered(Lane::Express, FROM_FILE);
    let after = async |text: Option<String>| {
        let launch = Launch::run(&config).file(FILE, listing([&a]));
        let cirque = Cirque::ready(launch.env("OTHER", b.address()).spawn()).await;

        match &text {
            Some(text) => write_file(&cirque, text),
            None => fs::remove_file(cirque.path(FILE)).unwrap(),
        }

        until_failing(&cirque).await;
        assert_eq!(taking_turns(&cirque).await, "a", "{text:?}");
        list(&cirque, [&b]);
        until_states(&cirque, "b:up").await;
    };

    join_all([
        after(None),
        after(Some(String::new())),
        after(Some("[]".into())),
        after(Some(format!("[{b}, "))),
        after(Some(listing([&b, &b]))),
        after(Some(listing(["'${OTHER}'"]))),
        after(Some(format!("backends: [{b}]\nbalance: random"))),
    ])
    .await;
}

#[tokio::test]
async fn a_failure_and_its_end_show_in_the_log_the_metrics_the_stats_and_status() {
    let [a, b, c] = Origin::several();
    let cirque = start_listing(&discovered(Lane::Express, FROM_FILE), [&a, &b]).await;
    let metric = async |name: &str| {
        let name = format!("cirque_discovery_{name}");
        cirque.metric(&name, &["web", "file"]).await
    };
    let source = pool_stats(&cirque, "discovery").await;
    assert_eq!(
        json!(["source", "up", "error", "backends", "errors"].map(|key| source[key].clone())),
        json!(["file", true, null, 2, 0])
    );
    assert!(source["target"].as_str().unwrap().ends_with(FILE));
    let report = status_command(&cirque).run().await.text();
    assert!(report.contains("discovery: file "), "{report}");
    let updates = metric("updates_total").await;

    list(&cirque, [a.to_string(), b.to_string(), c.with("wieght: 2")]);

    let cause = until_failing(&cirque).await;
    let names_the_line = cause.contains("web.yaml:3") || cause.contains("line 3");
    assert!(names_the_line && cause.contains("wieght"), "{cause}");
    assert!(cirque.stderr.line(FAILED).await.contains("WARN"));
    assert_eq!([metric("up").await, metric("backends").await], [0, 2]);
    assert!(metric("errors_total").await > 0);
    assert_eq!(metric("updates_total").await, updates);
    let ran = status_command(&cirque).run().await;
    assert_eq!(ran.code, 3, "{ran:?}");
    let problem = "problem: discovery of pool web is failing: ";
    assert!(ran.stdout.contains(problem), "{ran:?}");
    assert_eq!(cirque.admin().get("/readyz").await.status, 200);

    list(&cirque, [&a, &b, &c]);

    until_states(&cirque, "a:up b:up c:up").await;
    cirque.stderr.line(RECOVERED).await;
    assert_eq!([metric("up").await, metric("backends").await], [1, 3]);
    assert_eq!(metric("updates_total").await, updates + 1);
    assert!(pool_stats(&cirque, "discovery").await["error"].is_null());
    assert_eq!(status_command(&cirque).run().await.code, 0);
    assert_eq!(cirque.stderr.matching(FAILED).len(), 1);
}

#[tokio::test]
async fn members_are_probed_and_ejected_and_a_change_keeps_the_verdicts() {
    let [a, b, c, d] = Origin::several();
    let config = discovered(Lane::Express, FROM_FILE)
        .with(PROBED_OFTEN.replace("rise: 1", "rise: 100000"))
        .with("eject: {after: 1, for: 1h, statuses: [500]}");
    let cirque = start_listing(&config, [&a, &b, &c]).await;
    b.set_healthy(false);
    c.handle(|request| {
        let status = if request.is_probe() { 200 } else { 500 };
        std::future::ready(respond(status, ""))
    });
    eventually(async || {
        cirque.client().origins(3).await;
        states(&cirque).await == "a:up b:down c:ejected"
    })
    .await;
    b.set_healthy(true);

    list(&cirque, [&d, &c, &b, &a]);

    until_states(&cirque, "a:up b:down c:ejected d:up").await;
    assert_eq!(taking_turns(&cirque).await, "ad");
}

#[tokio::test]
async fn an_order_holds_when_its_backend_leaves_and_comes_back() {
    let [a, b, c] = Origin::several();
    let cirque = start_listing(&discovered(Lane::Express, FROM_FILE), [&a, &b, &c]).await;
    cirque.order(&b, "drain").await;
    cirque.order(&c, "disable").await;

    list(&cirque, [&a]);
    until_states(&cirque, "a:up").await;
    list(&cirque, [&a, &b, &c]);

    until_states(&cirque, "a:up b:draining c:disabled").await;
    assert_eq!(taking_turns(&cirque).await, "a");
}

#[apply(on_both_lanes)]
async fn a_request_in_flight_outlasts_its_backends_removal(lane: Lane) {
    let [a, b] = Origin::several();
    let cirque = start_listing(&discovered(lane, FROM_FILE), [&a]).await;
    let held = cirque.put("/hold").body("kept").begin();
    a.until_requests(1).await;

    list(&cirque, [&b]);
    until_states(&cirque, "b:up").await;
    a.release();

    assert_eq!(held.await.text(), "kept");
}

#[tokio::test]
async fn a_slow_first_probe_holds_up_no_other_change() {
    let [a, b, slow] = Origin::several();
    let config = discovered(Lane::Express, FROM_FILE).with(PROBED_ON_RELEASE);
    a.release();
    b.release();
    let cirque = start_listing(&config, [&a, &b]).await;
    list(&cirque, [&a, &b, &slow]);
    eventually(async || slow.connections_open() > 0).await;

    list(&cirque, [&b, &slow]);

    until_states(&cirque, "b:up").await;
    assert_eq!(taking_turns(&cirque).await, "b");
    slow.release();
    until_states(&cirque, "b:up c:up").await;
}

#[tokio::test]
async fn a_change_that_would_leave_no_backend_waits_for_a_slow_first_probe() {
    let [a, slow] = Origin::several();
    let config = discovered(Lane::Express, FROM_FILE).with(PROBED_ON_RELEASE);
    a.release();
    let cirque = start_listing(&config, [&a]).await;

    list(&cirque, [&slow]);

    eventually(async || slow.connections_open() > 0).await;
    assert!(is_held_back(eventually(async || states(&cirque).await != "a:up")).await);
    assert_eq!(taking_turns(&cirque).await, "a");
    slow.release();
    until_states(&cirque, "b:up").await;
}

#[tokio::test]
async fn a_file_that_has_failed_is_read_again_though_it_has_not_changed() {
    let a = Origin::start("a");
    let cirque = start_listing(&discovered(Lane::Express, FROM_FILE), [&a]).await;

    write_file(&cirque, "[]");

    let errors = "cirque_discovery_errors_total";
    eventually(async || cirque.metric(errors, &["web"]).await >= 2).await;
    assert_eq!(cirque.stderr.matching(FAILED).len(), 1);
}
