//! DNS SRV records, from dnsmasq.

use std::collections::BTreeSet;

use super::setting::*;

/// What `/stats` says of the member that an origin's record gives.
async fn member(cirque: &Cirque, origin: &Origin) -> serde_json::Value {
    let name = format!("{}@127.0.0.1", srv_name(origin));
    let backends = pool_stats(cirque, "backends").await;
    let mut members = backends.as_array().unwrap().iter();
    let found = members.find(|it| it["name"] == name).cloned();
    found.unwrap_or_else(|| panic!("no {name} in {backends}"))
}

#[apply(on_both_lanes)]
async fn a_priority_serves_only_while_no_lower_one_has_a_live_backend(lane: Lane) {
    let [a, b, c, d] = Origin::several();
    let records = [(&d, 300), (&a, 10), (&c, 20), (&b, 10)];
    let records = records.map(|(origin, priority)| srv_record(origin, priority, 1));
    let dns = Dnsmasq::start(30, &records).await;
    let cirque = Cirque::start(dns.config(lane).with(PROBED_OFTEN)).await;
    until_states(&cirque, "a:up b:up c:up d:up").await;

    for (origin, is_backup) in [(&a, false), (&b, false), (&c, true), (&d, true)] {
        assert_eq!(member(&cirque, origin).await["backup"], is_backup);
    }
    assert_eq!(taking_turns(&cirque).await, "ab");
    for (origin, is_healthy, members, turns) in [
        (&a, false, "a:down b:up c:up d:up", "b"),
        (&b, false, "a:down b:down c:up d:up", "c"),
        (&c, false, "a:down b:down c:down d:up", "d"),
        (&c, true, "a:down b:down c:up d:up", "c"),
        (&a, true, "a:up b:down c:up d:up", "a"),
    ] {
        origin.set_healthy(is_healthy);
        until_states(&cirque, members).await;
        assert_eq!(taking_turns(&cirque).await, turns);
    }
}

#[tokio::test]
async fn traffic_is_divided_by_weight_and_evenly_if_all_weights_are_0() {
    let [a, b] = Origin::several();
    for (of_a, of_b, turns_of_a) in [(3, 1, 30), (0, 0, 20)] {
        let dns = Dnsmasq::start(30, &[srv_record(&a, 0, of_a), srv_record(&b, 0, of_b)]).await;
        let cirque = Cirque::start(dns.config(Lane::Express)).await;
        until_states(&cirque, "a:up b:up").await;

        let turns = cirque.client().origins(40).await;

        assert_eq!(turns.matches('a').count(), turns_of_a, "{turns}");
    }
}

#[tokio::test]
async fn large_weights_are_scaled_down_and_a_weight_of_0_gets_a_very_small_share() {
    let [a, b, c] = Origin::several();
    let records = [(&a, 60_000), (&b, 20_000), (&c, 0)];
    let records = records.map(|(origin, weight)| srv_record(origin, 0, weight));
    let dns = Dnsmasq::start(30, &records).await;

    let cirque = Cirque::start(dns.config(Lane::Express)).await;

    until_states(&cirque, "a:up b:up c:up").await;
    let weight = async |origin: &Origin| member(&cirque, origin).await["weight"].as_u64().unwrap();
    let (of_a, of_b, of_c) = (weight(&a).await, weight(&b).await, weight(&c).await);
    assert!(
        of_a <= 1000 && of_a.abs_diff(3 * of_b) <= 3,
        "{of_a}:{of_b}"
    );
    assert!(of_c > 0 && 100 * of_c <= of_a, "{of_a}:{of_c}");
}

#[tokio::test]
async fn traffic_follows_the_records_when_their_ttl_ends_and_no_request_fails() {
    let [a, b, c] = Origin::several();
    let mut dns = Dnsmasq::start(1, &[srv_record(&a, 0, 1), srv_record(&b, 1, 1)]).await;
    let cirque = Cirque::start(dns.config(Lane::Express)).await;
    until_states(&cirque, "a:up b:up").await;
    let load = Load::on(&cirque).await;

    dns.publish(&[srv_record(&b, 1, 1), srv_record(&c, 1, 1)])
        .await;

    until_states(&cirque, "b:up c:up").await;
    load.finish().await;
    assert_eq!(taking_turns(&cirque).await, "bc");
    assert_eq!(member(&cirque, &b).await["backup"], false);
    let source = pool_stats(&cirque, "discovery").await;
    assert_eq!(source["source"], "srv");
    assert_eq!(source["target"], SERVICE);
}

#[tokio::test]
async fn the_members_serve_while_the_name_is_withdrawn_or_has_no_records() {
    let [a, b] = Origin::several();
    let after = async |records: Vec<String>| {
        let mut dns = Dnsmasq::start(1, &[srv_record(&a, 0, 1)]).await;
        let cirque = Cirque::start(dns.config(Lane::Express)).await;
        until_states(&cirque, "a:up").await;

        dns.publish(&records).await;

        until_failing(&cirque).await;
        assert_eq!(taking_turns(&cirque).await, "a");
        let up = cirque.metric("cirque_discovery_up", &["web", "srv"]).await;
        assert_eq!(up, 0);

        dns.publish(&[srv_record(&b, 0, 1)]).await;

        until_states(&cirque, "b:up").await;
        cirque.stderr.line(RECOVERED).await;
    };

    let only_text = vec![format!("--txt-record={SERVICE},text")];
    tokio::join!(after(Vec::new()), after(only_text));
}

#[tokio::test]
async fn the_lone_target_dot_empties_the_pool_and_is_no_failure() {
    let a = Origin::start("a");
    let mut dns = Dnsmasq::start(1, &[srv_record(&a, 0, 1)]).await;
    let cirque = Cirque::start(dns.config(Lane::Express)).await;
    until_states(&cirque, "a:up").await;

    dns.publish(&[format!("--srv-host={SERVICE}")]).await;

    until_states(&cirque, "").await;
    assert_eq!(cirque.get("/").await.status, 503);
    cirque.stdout.line("failure=no_backend").await;
    assert_eq!(pool_stats(&cirque, "discovery").await["up"], true);
}

#[tokio::test]
async fn a_server_that_keeps_failing_is_asked_again_and_each_cause_is_logged_once() {
    let (a, dns) = (Origin::start("a"), NameServer::start().await);
    dns.load("* * SERVFAIL");
    let config = discovered(Lane::Express, FROM_FILE).top(dns.setting());
    let cirque = start_listing(&config, [&a]).await;

    cirque.reload(with_source(config, FROM_SRV)).await;

    eventually(async || cirque.metric("cirque_discovery_errors_total", &[]).await >= 3).await;
    assert_eq!(taking_turns(&cirque).await, "a");
    let lines = cirque.stderr.matching(FAILED);
    let causes = BTreeSet::from_iter(lines.iter().filter_map(|it| it.split(FAILED).nth(1)));
    assert!(
        !lines.is_empty() && causes.len() == lines.len(),
        "{lines:?}"
    );
}

#[tokio::test]
async fn a_silent_server_delays_the_start_and_costs_only_its_own_pool() {
    let (other, dns) = (Origin::start("other"), NameServer::start().await);
    dns.set_silent(true);
    let config = discovered(Lane::Express, FROM_SRV)
        .top(dns.setting())
        .pool("other", [&other])
        .route("{pool: web}")
        .route("{path: /other, pool: other}");

    let cirque = Cirque::start(config).await;

    assert_eq!(cirque.get("/").await.status, 503);
    cirque.stdout.line("failure=no_backend").await;
    assert_eq!(cirque.get("/other").await.origin(), "other");
    assert!(cirque.stats().await["pools"]["other"]["discovery"].is_null());
}
