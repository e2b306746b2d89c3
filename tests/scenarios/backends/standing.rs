//! Drain, disable, backup and slow start.

use super::share;
use crate::harness::*;

#[apply(on_both_lanes)]
async fn a_backend_drained_in_the_file_gets_no_new_work(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [a.with("drain: true"), b.to_string()]);
    let cirque = Cirque::start(config).await;

    assert_eq!(cirque.client().origins(4).await, "bbbb");
    assert_eq!(cirque.backend(&a).await["state"], "draining");
}

#[apply(on_both_lanes)]
async fn an_order_spares_work_under_way_and_holds_across_reloads(lane: Lane) {
    for (order, state) in [("drain", "draining"), ("disable", "disabled")] {
        let [a, b] = Origin::several();
        let cirque = Cirque::start(Config::of(lane, [&a])).await;
        let client = cirque.client();
        let held = cirque.get("/hold").begin();
        a.until_requests(1).await;

        cirque.order(&a, order).await;
        cirque.reload(Config::of(lane, [&a, &b])).await;

        assert_eq!(client.origins(4).await, "bbbb");
        assert_eq!(cirque.backend(&a).await["state"], state);
        a.release();
        assert_eq!(held.await.origin(), "a");
        cirque.order(&a, "enable").await;
        assert_eq!(share(&client.origins(4).await, "a"), 2);
    }
}

#[apply(on_both_lanes)]
async fn a_backup_serves_only_while_no_other_is_alive(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [a.to_string(), b.with("backup: true")]);
    let cirque = Cirque::start(config.with(PROBED_OFTEN)).await;
    let client = cirque.client();
    assert_eq!(client.origins(4).await, "aaaa");

    a.set_healthy(false);
    cirque.until_state(&a, "down").await;
    assert_eq!(client.origins(4).await, "bbbb");

    a.set_healthy(true);
    cirque.until_state(&a, "up").await;
    assert_eq!(client.origins(4).await, "aaaa");
}

#[apply(on_both_lanes)]
async fn slow_start_gives_a_recovered_backend_a_trickle_at_first(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [&a, &b]).with(PROBED_OFTEN);
    let cirque = Cirque::start(config.with("slow_start: 1h")).await;
    let client = cirque.client();
    assert_eq!(share(&client.origins(10).await, "b"), 5);

    b.set_healthy(false);
    cirque.until_state(&b, "down").await;
    b.set_healthy(true);
    cirque.until_state(&b, "up").await;

    let turns = client.origins(300).await;
    assert!((1..75).contains(&share(&turns, "b")), "{turns}");
}

#[apply(on_both_lanes)]
async fn slow_start_ends_at_the_full_weight(lane: Lane) {
    let [a, b] = Origin::several();
    let config = Config::of(lane, [&a]).with("slow_start: 200ms");
    let cirque = Cirque::start(&config).await;
    let client = cirque.client();

    cirque.reload(config.backends([&a, &b])).await;

    eventually(async || share(&client.origins(40).await, "b") == 20).await;
}

#[apply(on_both_lanes)]
async fn slow_start_holds_nothing_back_from_the_only_backend(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).with("slow_start: 1h")).await;

    cirque.order(&origin, "disable").await;
    cirque.order(&origin, "enable").await;

    assert_eq!(cirque.client().origins(8).await, "aaaaaaaa");
}
