//! What a drained backend has left, and `cirque status --wait-drained`.

use http::Method;
use serde_json::{Value, json};

use super::setting::*;

const DRAINED: &str = "backend a of pool web is drained";

fn ask(cirque: &Cirque, backend: &str) -> Call {
    cirque
        .admin()
        .get(&format!("/pools/web/backends/{backend}"))
}

fn waiting(cirque: &Cirque, timeout: &str) -> Command {
    status_command(cirque).with(["--wait-drained", "web/a", "--timeout", timeout])
}

#[track_caller]
fn assert_ended(ran: &Ran, code: i32, words: &str) {
    let said = ran.stdout.contains(words) || ran.stderr.contains(words);
    assert!(ran.code == code && said, "no {words:?} in {ran:?}");
}

#[tokio::test]
async fn sessions_are_counted_in_the_whole_store_and_waited_for() {
    let (redis, apps) = (Redis::start().await, apps::<2>());
    let config = fixed(Lane::Express, &apps).affinity(MCP).store(&redis);
    let [opener] = Cirque::replicas(&config).await;
    let mut sessions = open_many(&opener, "/mcp/initialize", 4).await;
    sessions.retain(|session| session.home == "a");
    let [cirque] = Cirque::replicas(&config).await;

    cirque.order(&apps[0], "drain").await;

    assert_eq!(
        ask(&cirque, "a").await.json(),
        json!({
            "pool": "web", "backend": "a", "state": "draining", "in_flight": 0, "sessions": 2,
            "cookies_expire_in_ms": null, "busy_elsewhere": false, "drained": false,
        })
    );
    assert_ended(&waiting(&cirque, "1s").run().await, 3, "session");
    let ending = async {
        for session in &sessions {
            assert_eq!(opener.delete("/").session(session).await.origin(), "a");
        }
    };
    let (ran, ()) = tokio::join!(waiting(&cirque, "1m").run(), ending);
    assert_ended(&ran, 0, DRAINED);
    assert_eq!(ask(&cirque, "a").await.json()["sessions"], 0);
    assert_eq!(ask(&cirque, "b").await.json()["sessions"], 2);
}

#[tokio::test]
async fn sessions_are_counted_with_no_shared_store_too() {
    let [a] = apps();
    let cirque = Cirque::start(fixed(Lane::Express, [&a]).affinity(ASSIGN)).await;
    cirque.bring("ada").await;
    cirque.order(&a, "drain").await;
    assert_eq!(ask(&cirque, "a").await.json()["sessions"], 1);

    cirque.about(Method::DELETE, "ada").await;

    assert_ended(&waiting(&cirque, "1m").run().await, 0, DRAINED);
}

#[tokio::test]
async fn sessions_that_cannot_be_counted_are_not_taken_for_none() {
    let (mut redis, [a]) = (Redis::start().await, apps());
    let config = fixed(Lane::Express, [&a]).affinity(LEARN).store(&redis);
    let [cirque] = Cirque::replicas(&config).await;
    cirque.order(&a, "drain").await;

    redis.stop();

    cirque.until_store_is_down().await;
    assert_eq!(ask(&cirque, "a").await.status, 503);
    assert_ne!(waiting(&cirque, "1s").run().await.code, 0);
}

#[apply(on_both_lanes)]
async fn a_request_in_flight_is_waited_for(lane: Lane) {
    let a = Origin::start("a");
    let cirque = Cirque::start(fixed(lane, [&a])).await;
    assert_eq!(ask(&cirque, "a").await.json()["drained"], false);
    let held = cirque.get("/hold").begin();
    a.until_requests(1).await;
    cirque.order(&a, "disable").await;

    let page = ask(&cirque, "a").await.json();

    assert_eq!(
        json!(["in_flight", "sessions", "drained"].map(|key| page[key].clone())),
        json!([1, null, false])
    );
    a.release();
    assert_eq!(held.await.status, 200);
    let page = waiting(&cirque, "1m").with(["--json"]).run().await.json();
    assert_eq!(page["drained"], true);
}

#[apply(on_both_lanes)]
async fn cookies_are_waited_for_until_the_last_one_used_has_expired(lane: Lane) {
    let [a] = apps();
    let config = |ttl: &str| fixed(lane, [&a]).affinity(format!("{COOKIE}, ttl: {ttl}"));
    let lasting = Cirque::start(config("1000s")).await;
    let brief = Cirque::start(config("500ms")).await;

    for cirque in [&lasting, &brief] {
        cirque.open("/").await;
        cirque.order(&a, "drain").await;
    }

    let page = ask(&lasting, "a").await.json();
    let left = page["cookies_expire_in_ms"].as_u64().unwrap();
    assert!((1_050_000..1_110_000).contains(&left), "{page}");
    assert!(
        page["sessions"].is_null() && page["drained"] == false,
        "{page}"
    );
    assert_ended(&waiting(&brief, "1m").run().await, 0, DRAINED);
}

#[tokio::test]
async fn under_a_fleet_order_a_request_on_another_replica_is_waited_for() {
    let (redis, a) = (Redis::start().await, Origin::start("a"));
    let config = fixed(Lane::Express, [&a]).store(&redis);
    let [idle, busy] = Cirque::replicas(&config).await;
    let held = busy.get("/hold").begin();
    a.until_requests(1).await;

    order_fleet(&idle, "a/drain").await;

    // For the first three seconds it would wait in any case.
    let ran = waiting(&idle, "4s").with(["--json"]).run().await;
    assert_eq!(ran.code, 3, "{ran:?}");
    let page: Value = serde_json::from_str(&ran.stdout).unwrap();
    assert!(
        page["in_flight"] == 0 && page["busy_elsewhere"] == true,
        "{page}"
    );
    a.release();
    held.await;
    assert_ended(&waiting(&idle, "1m").run().await, 0, DRAINED);
}

/// One replica, on which `a` has been drained by an order to the fleet.
async fn drained_by_the_fleet(redis: &Redis, origins: &[Origin; 2]) -> Cirque {
    let [cirque] = Cirque::replicas(&fixed(Lane::Express, origins).store(redis)).await;
    order_fleet(&cirque, "a/drain").await;
    assert_ended(&waiting(&cirque, "1m").run().await, 0, DRAINED);
    cirque
}

#[track_caller]
fn assert_busy_elsewhere(page: &Value) {
    let is_awaited = page["busy_elsewhere"] == true && page["drained"] == false;
    assert!(is_awaited, "{page}");
}

#[tokio::test]
async fn after_any_change_of_the_orders_the_others_get_time_to_report() {
    let (redis, origins) = (Redis::start().await, Origin::several::<2>());
    let cirque = drained_by_the_fleet(&redis, &origins).await;

    order_fleet(&cirque, "b/drain").await;

    assert_busy_elsewhere(&ask(&cirque, "a").await.json());
}

#[tokio::test]
async fn after_an_outage_of_the_store_the_others_get_time_to_report() {
    let (mut redis, origins) = (Redis::start().await, Origin::several::<2>());
    let cirque = drained_by_the_fleet(&redis, &origins).await;

    redis.stop();
    cirque.until_store_is_down().await;
    assert_eq!(ask(&cirque, "a").await.status, 503);
    assert_eq!(order_fleet(&cirque, "b/drain").await.status, 202);
    assert_eq!(ask(&cirque, "b").await.status, 503);
    redis.restart_empty().await;

    eventually(async || ask(&cirque, "a").await.status == 200).await;
    assert_busy_elsewhere(&ask(&cirque, "a").await.json());
}

#[tokio::test]
async fn the_process_before_an_upgrade_is_waited_for() {
    let a = Origin::start("a");
    let cirque = Cirque::start(fixed(Lane::Express, [&a]).top("shutdown_timeout: 1h")).await;
    let held = cirque.get("/hold").begin();
    a.until_requests(1).await;
    cirque.order(&a, "drain").await;

    let _successor = cirque.upgrade().await;

    // Only the successor has nothing in flight.
    eventually(async || {
        let page = ask(&cirque, "a").await.json();
        assert_eq!(page["drained"], false, "{page}");
        page["in_flight"] == 0 && page["busy_elsewhere"] == true
    })
    .await;
    a.release();
    assert_eq!(held.await.status, 200);
    assert_ended(&waiting(&cirque, "1m").run().await, 0, DRAINED);
}

#[apply(on_both_lanes)]
async fn a_removed_backend_is_drained_when_its_requests_end_whatever_its_pins(lane: Lane) {
    let [a, b] = Origin::several();
    let cirque = start_listing(&discovered(lane, FROM_FILE).affinity(ASSIGN), [&a]).await;
    let held = cirque.get("/hold").header("x-session", "ada").begin();
    a.until_requests(1).await;

    list(&cirque, [&b]);

    until_states(&cirque, "b:up").await;
    let page = ask(&cirque, "a").await.json();
    assert_eq!(
        json!(["state", "in_flight", "drained"].map(|key| page[key].clone())),
        json!(["removed", 1, false])
    );
    a.release();
    assert_eq!(held.await.status, 200);
    assert_ended(&waiting(&cirque, "1m").run().await, 0, DRAINED);
}

#[tokio::test]
async fn a_backend_that_its_source_drains_or_removes_is_drained() {
    let [a, b] = Origin::several();
    let backends = [a.with("drain: true"), b.to_string()];
    let cirque = start_listing(&discovered(Lane::Express, FROM_FILE), backends).await;
    assert_eq!(ask(&cirque, "a").await.json()["drained"], true);

    list(&cirque, [&b]);

    until_states(&cirque, "b:up").await;
    assert_eq!(ask(&cirque, "a").await.json()["state"], "removed");
    assert_ended(&waiting(&cirque, "1m").run().await, 0, DRAINED);
}

#[tokio::test]
async fn waiting_fails_for_a_backend_never_seen_and_for_a_replica_that_cannot_be_asked() {
    let (b, closed) = (Origin::start("b"), Port::reserve());
    let cirque = Cirque::start(fixed(Lane::Express, [&b])).await;

    assert_eq!(ask(&cirque, "a").await.status, 404);
    assert_eq!(waiting(&cirque, "1m").run().await.code, 1);
    let unreachable = Command::new("status")
        .with(["--admin", &closed.address.to_string()])
        .with(["--wait-drained", "web/a"]);
    assert_eq!(unreachable.run().await.code, 1);
}
