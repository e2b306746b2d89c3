//! Which names are ordered, and what an operator sees of each.

use serde_json::{Value, json};

use super::setting::*;

#[tokio::test]
async fn a_failing_name_holds_up_no_other_and_is_reported() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    authority.state().failing = "broken.test";
    let acme = authority.acme("domains: [broken.test, sound.test]");
    let cirque = Cirque::start(site(&origin, acme)).await;

    authority.until_shown_by(&cirque, "sound.test").await;
    let sound = until_report(&cirque, "sound.test", is_valid).await;
    let broken = until_report(&cirque, "broken.test", is_failing).await;

    let expires_at = authority.orders("sound.test")[0].expires_at;
    assert_eq!(
        ["source", "names", "expires_at", "failures", "error"].map(|key| sound[key].clone()),
        [
            json!("acme"),
            json!(["sound.test"]),
            json!(expires_at),
            json!(0),
            Value::Null
        ]
    );
    assert_eq!(broken["expires_at"], Value::Null);
    assert_eq!(broken["error"]["kind"], "validation");
    let message = broken["error"]["message"].as_str().unwrap();
    assert!(message.contains(StandIn::COMPLAINT), "{broken}");
    let logged = cirque.stderr.line("no certificate for broken.test: ").await;
    assert!(logged.contains(StandIn::COMPLAINT), "{logged}");
    cirque
        .stderr
        .line("obtained a certificate for sound.test")
        .await;

    for (metric, labels) in [
        (
            "cirque_certificate_state",
            &["sound.test", "acme", "valid"][..],
        ),
        ("cirque_certificate_state", &["broken.test", "failing"]),
        ("cirque_acme_last_error", &["broken.test", "validation"]),
        ("cirque_acme_failures", &["broken.test"]),
        ("cirque_acme_orders_total", &["issued"]),
        ("cirque_acme_orders_total", &["failed"]),
    ] {
        eventually(async || cirque.metric(metric, labels).await > 0).await;
    }
    let expiry = "cirque_acme_certificate_expiry_timestamp_seconds";
    let expiry = cirque.metric(expiry, &["sound.test"]).await;
    assert_eq!(expiry.cast_signed(), expires_at);

    let admin = cirque.admin().address.to_string();
    let status = Command::new("status").with(["--admin", &admin, "--timeout", "1m"]);
    let ran = status.run().await;
    assert!(ran.stdout.contains("broken.test"), "{ran:?}");
    assert!(ran.stdout.contains(StandIn::COMPLAINT), "{ran:?}");
}

#[tokio::test]
async fn only_configured_names_are_ordered_and_once_across_an_upgrade_and_a_reload() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    let issuer = Certificate::authority();
    let on_file = issuer.issue(&["file.test"]);
    let acme = authority.acme("domains: [kept.test]");
    let tls = format!("{acme}, certificates: [{{{}}}]", on_file.settings());
    let config = |host: &str| {
        let never = "file.test, '*.wild.test', intranet, app.localhost, 127.0.0.1";
        let route = format!("{{host: [{host}, {never}], pool: web}}");
        site(&origin, &tls).route(route).route("{pool: web}")
    };
    let cirque = Cirque::start(config("old.test")).await;
    let kept = authority.until_shown_by(&cirque, "kept.test").await;
    authority.until_shown_by(&cirque, "old.test").await;

    let _successor = cirque.replace().await;
    let at_once = authority.shown_by(&cirque, "kept.test").await;
    assert_eq!(at_once.as_ref(), Some(&kept));

    for stranger in ["stranger.test", "any.wild.test"] {
        assert_eq!(authority.shown_by(&cirque, stranger).await, None);
        let hello = authority.hello().name("kept.test");
        let client = hello.client(https(&cirque)).await.naming(stranger);
        assert_eq!(client.get("/").await.status, 200);
    }

    cirque.reload(config("new.test")).await;
    assert_eq!(authority.shown_by(&cirque, "kept.test").await, Some(kept));
    authority.until_shown_by(&cirque, "new.test").await;
    until_report(&cirque, "old.test", Value::is_null).await;
    assert_eq!(authority.shown_by(&cirque, "old.test").await, None);
    assert_eq!(
        authority.names_ordered(),
        ["kept.test", "new.test", "old.test"]
    );
}
