//! Discovered members through a reload and an upgrade.

use std::fs;

use super::setting::*;

#[tokio::test]
async fn a_reload_changes_between_backends_and_sources_and_no_request_fails() {
    let [a, b, c] = Origin::several();
    let cirque = start_listing(&fixed(Lane::Express, [&a]), [&a, &b]).await;
    fs::write(cirque.path("other.yaml"), listing([&b, &c])).unwrap();
    let load = Load::on(&cirque).await;

    for (config, members) in [
        (discovered(Lane::Express, FROM_FILE), "a:up b:up"),
        (discovered(Lane::Express, "file: other.yaml"), "b:up c:up"),
        (fixed(Lane::Express, [&c]), "c:up"),
    ] {
        cirque.reload(config).await;
        until_states(&cirque, members).await;
    }

    load.finish().await;
    assert!(pool_stats(&cirque, "discovery").await.is_null());
}

#[tokio::test]
async fn the_members_of_a_failing_source_outlast_a_reload() {
    let [a, b] = Origin::several();
    let config = discovered(Lane::Express, FROM_FILE);
    let cirque = start_listing(&config, [&a]).await;
    write_file(&cirque, "[]");
    until_failing(&cirque).await;

    cirque.reload(config.with("retries: 1")).await;

    assert_eq!(taking_turns(&cirque).await, "a");
    until_failing(&cirque).await;
    list(&cirque, [&b]);
    until_states(&cirque, "b:up").await;
}

#[tokio::test]
async fn a_reload_to_a_source_that_fails_keeps_the_members_of_the_old_one() {
    let [a, b] = Origin::several();
    let cirque = start_listing(&discovered(Lane::Express, FROM_FILE), [&a]).await;

    cirque
        .reload(discovered(Lane::Express, "file: other.yaml"))
        .await;

    until_failing(&cirque).await;
    assert_eq!(taking_turns(&cirque).await, "a");
    fs::write(cirque.path("other.yaml"), listing([&b])).unwrap();
    until_states(&cirque, "b:up").await;
}

#[tokio::test]
async fn a_successor_serves_the_members_of_a_failing_source_and_then_follows_it() {
    let [a, b, c] = Origin::several();
    let backends = [a.to_string(), b.with("drain: true"), c.with("backup: true")];
    let cirque = start_listing(&discovered(Lane::Express, FROM_FILE), backends).await;
    fs::remove_file(cirque.path(FILE)).unwrap();

    let _successor = cirque.replace().await;

    assert_eq!(taking_turns(&cirque).await, "a");
    assert_eq!(states(&cirque).await, "a:up b:draining c:up");
    until_failing(&cirque).await;
    list(&cirque, [&b]);
    until_states(&cirque, "b:up").await;
}

#[tokio::test]
async fn a_probe_can_ask_that_every_source_has_listed_once_here_or_before_an_upgrade() {
    let a = Origin::start("a");
    let cirque = Cirque::start(discovered(Lane::Express, FROM_FILE)).await;
    let status = async |target: &str| cirque.admin().get(target).await.status;
    let is_discovered = async || status("/readyz?discovery=true").await == 200;
    until_failing(&cirque).await;
    assert_eq!(status("/readyz").await, 200);
    assert_eq!(status("/readyz?discovery=true").await, 503);

    list(&cirque, [&a]);
    until_states(&cirque, "a:up").await;
    assert!(is_discovered().await);

    fs::remove_file(cirque.path(FILE)).unwrap();
    until_failing(&cirque).await;
    assert!(is_discovered().await);
    let _successor = cirque.replace().await;
    assert!(is_discovered().await);
}

#[tokio::test]
async fn a_successor_keeps_the_priorities_of_records_that_have_been_withdrawn() {
    let [a, b, c] = Origin::several();
    let records = [(&a, 1), (&b, 2), (&c, 3)].map(|(it, priority)| srv_record(it, priority, 1));
    let mut dns = Dnsmasq::start(30, &records).await;
    let cirque = Cirque::start(dns.config(Lane::Express)).await;
    until_states(&cirque, "a:up b:up c:up").await;
    dns.publish(&[]).await;

    let _successor = cirque.replace().await;

    assert_eq!(taking_turns(&cirque).await, "a");
    let order = format!("/pools/web/backends/{}/disable", srv_name(&a));
    assert_eq!(cirque.admin().post(&order).await.status, 200);
    assert_eq!(taking_turns(&cirque).await, "b");
}
