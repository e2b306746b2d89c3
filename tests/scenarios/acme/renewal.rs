//! When the next order is placed.

use serde_json::Value;
use tempfile::TempDir;

use super::setting::*;

fn renews_at(report: &Value) -> i64 {
    report["renews_at"].as_i64().unwrap_or(0)
}

#[tokio::test]
async fn a_certificate_of_one_minute_is_renewed_at_a_third_with_no_failed_handshake() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    authority.state().validity = -32..28;
    let cirque = Cirque::start(site(&origin, authority.acme("domains: [a.test]"))).await;
    let first = authority.until_shown_by(&cirque, "a.test").await;
    authority.state().validity = 0..60;

    let handshakes = || {
        eventually(async || {
            let shown = authority.shown_by(&cirque, "a.test").await;
            shown.expect("every handshake to succeed") != first
        })
    };
    tokio::join!(handshakes(), handshakes(), handshakes());

    let [old, new] = authority.orders("a.test").try_into().unwrap();
    let left = old.expires_at - new.placed_at;
    assert!((12..=21).contains(&left), "{left} s were left");
    assert_eq!(new.request["replaces"], Value::Null);
    let is_planned = |it: &Value| renews_at(it).abs_diff(new.expires_at - 20) <= 1;
    let report = until_report(&cirque, "a.test", is_planned).await;
    assert_eq!(report["expires_at"], new.expires_at);
    cirque
        .until_metric("cirque_acme_orders_total", &["issued"], 2)
        .await;
}

#[tokio::test]
async fn it_orders_by_profile_and_renews_when_the_authority_advises() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    // A third is left after 100 s, and a hundredth of the life is the least time between questions.
    authority.state().validity = 0..150;
    authority.state().window = Some(70..80);
    let acme = authority.acme("domains: [a.test], profile: shortlived");
    let cirque = Cirque::start(site(&origin, acme)).await;
    let first = authority.until_shown_by(&cirque, "a.test").await;

    let window = authority.orders("a.test").remove(0).window;
    let is_in_window = |it: &Value| (window.start..=window.end).contains(&renews_at(it));
    until_report(&cirque, "a.test", is_in_window).await;

    // As before a mass revocation.
    authority.state().orders[0].window = unix_time() - 20..unix_time() - 10;
    eventually(async || authority.shown_by(&cirque, "a.test").await.unwrap() != first).await;

    let [old, new] = authority.orders("a.test").try_into().unwrap();
    assert_eq!(old.request["replaces"], Value::Null);
    assert_eq!(new.request["replaces"], old.certificate_id);
    assert_eq!(old.request["profile"], "shortlived");
    assert_eq!(new.request["profile"], "shortlived");
}

#[tokio::test]
async fn back_off_and_retry_after_hold_across_a_crash_loop() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    authority.state().failing = "broken.test";
    authority.state().limited = "limited.test";
    let disk = TempDir::new().unwrap();
    let config = |more: &str| {
        let settings = format!("domains: [broken.test, limited.test], {more}");
        site(&origin, authority.acme_in(disk.path(), settings))
    };
    let restart = async |cirque: Cirque| {
        cirque.crash().await;
        Cirque::start(config("")).await
    };
    let mut cirque = Cirque::start(config("")).await;
    until_report(&cirque, "broken.test", is_failing).await;
    let limited = until_report(&cirque, "limited.test", is_failing).await;
    assert_eq!(limited["error"]["kind"], "rate_limited");

    for _ in 0..3 {
        cirque = restart(cirque).await;
    }
    cirque.stderr.line("no certificate for broken.test").await;
    until_report(&cirque, "broken.test", |it| it["failures"] == 2).await;
    let [first, second] = authority.orders("broken.test").try_into().unwrap();
    assert!(second.placed_at - first.placed_at >= 4);
    let tried = [first.challenge.unwrap(), second.challenge.unwrap()];
    assert_eq!(tried, ["http-01", "tls-alpn-01"]);

    let cirque = restart(cirque).await;
    let is_far_off = |it: &Value| renews_at(it) >= second.placed_at + 18;
    until_report(&cirque, "broken.test", is_far_off).await;
    assert_eq!(authority.orders("broken.test").len(), 2);

    // New settings may have mended the fault, but they cannot lift the authority's limit.
    cirque.reload(config("email: ops@a.test")).await;
    until_report(&cirque, "broken.test", |it| !is_far_off(it)).await;
    let [refused] = authority.orders("limited.test").try_into().unwrap();
    let wait = renews_at(&report(&cirque, "limited.test").await) - refused.placed_at;
    assert!(wait >= StandIn::RETRY_AFTER - 1, "it waits {wait} s");
}

#[tokio::test]
async fn a_certificate_that_cannot_be_fetched_is_not_ordered_again() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    authority.state().loses_certificates = true;
    let cirque = Cirque::start(site(&origin, authority.acme("domains: [a.test]"))).await;
    until_report(&cirque, "a.test", is_failing).await;

    authority.state().loses_certificates = false;

    authority.until_shown_by(&cirque, "a.test").await;
    assert_eq!(authority.names_ordered(), ["a.test"]);
}

#[tokio::test]
async fn a_limit_on_accounts_holds_every_name() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    authority.state().limits_accounts = true;
    let (acme, began) = (
        authority.acme("domains: [a.test, b.test, c.test]"),
        unix_time(),
    );

    let cirque = Cirque::start(site(&origin, acme)).await;

    for name in ["a.test", "b.test", "c.test"] {
        let report = until_report(&cirque, name, is_failing).await;
        assert!(
            renews_at(&report) >= began + StandIn::RETRY_AFTER,
            "{report}"
        );
    }
    assert_eq!(authority.state().accounts_asked_for, 1);
}

#[tokio::test]
async fn an_authority_that_has_forgotten_the_account_gets_a_new_one() {
    let (origin, dns, disk) = (
        Origin::start("a"),
        Dnsmasq::start().await,
        TempDir::new().unwrap(),
    );
    let mut pebble = Pebble::start(dns.address()).await;
    let config = |pebble: &Pebble, name: &str| {
        let acme = pebble.acme_in(disk.path(), format!("domains: [{name}]"));
        let listener = format!("{{address: '{}', tls: {{{acme}}}}}", pebble.tls_address());
        site(&origin, "").top(format!("listeners: [{listener}]"))
    };
    let cirque = Cirque::start(config(&pebble, "a.test")).await;
    pebble.until_shown_by(&cirque, "a.test").await;

    pebble = pebble.restart(dns.address()).await;
    cirque.reload(config(&pebble, "b.test")).await;

    pebble.until_shown_by(&cirque, "b.test").await;
}
