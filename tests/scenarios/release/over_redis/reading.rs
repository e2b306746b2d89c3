//! The current binary and library act on what a release left in Redis.

use ::redis::AsyncTypedCommands;
use futures::StreamExt;

use super::*;

impl History {
    /// The recording, and a server that holds its state before the changes.
    async fn restored(recording: &Recording) -> (Self, Redis) {
        let (history, redis) = (recording.json::<Self>(FILE), Redis::start().await);
        history.before.restore(&redis).await;
        (history, redis)
    }

    async fn announce(&self, redis: &Redis) {
        let mut connection = dump::connect(redis).await;
        for Notice { channel, message } in &self.notices {
            connection.publish(channel, message).await.unwrap();
        }
    }
}

async fn replica(lane: Lane, origins: &[Origin], redis: &Redis) -> Cirque {
    start(current_binary(), config(lane, origins, redis)).await
}

/// Leaves the replica with copies that Redis no longer agrees with.
async fn change_pins_unannounced(cirque: &Cirque, history: &History, redis: &Redis) {
    let sessions = [session("moved", "b"), session("ended", "a")];
    assert_eq!(misrouted(cirque, &sessions).await, 0);
    history.after.restore(redis).await;
    assert_eq!(misrouted(cirque, &sessions).await, 0);
}

#[apply(on_both_lanes)]
async fn a_pin_routes_and_an_ended_one_does_not(lane: Lane) {
    for recording in Recording::all() {
        let ((history, redis), origins) = (History::restored(&recording).await, origins());
        history.after.restore(&redis).await;

        let cirque = replica(lane, &origins, &redis).await;

        assert!(cirque.honours(&session("kept", "c")).await);
        assert!(cirque.honours(&session("moved", "a")).await);
        assert!(cirque.balances(&session("ended", "a")).await);
    }
}

#[tokio::test]
async fn a_notice_drops_the_copy_of_a_pin() {
    for recording in Recording::all() {
        let ((history, redis), origins) = (History::restored(&recording).await, origins());
        let cirque = replica(Lane::Express, &origins, &redis).await;
        change_pins_unannounced(&cirque, &history, &redis).await;

        history.announce(&redis).await;

        eventually(async || cirque.honours(&session("moved", "a")).await).await;
        eventually(async || cirque.balances(&session("ended", "a")).await).await;
    }
}

#[tokio::test]
async fn the_marker_is_kept_and_a_new_token_in_it_has_copies_checked() {
    for recording in Recording::all() {
        let ((history, redis), origins) = (History::restored(&recording).await, origins());
        let mut keys = history.before.0.keys();
        let marker = keys.find(|key| key.contains(":marker:")).unwrap();
        let read_token = format!("HGET {marker} token");
        let token: String = redis.run(&read_token).await;
        let cirque = replica(Lane::Express, &origins, &redis).await;
        assert_eq!(redis.run::<String>(&read_token).await, token);
        change_pins_unannounced(&cirque, &history, &redis).await;

        redis.run::<()>(&format!("HSET {marker} token 1")).await;

        eventually(async || cirque.honours(&session("moved", "a")).await).await;
    }
}

#[tokio::test]
async fn the_journal_purges_what_it_names_and_no_more() {
    let purged = ["/site/a%20page", "/site/images/logo", "/site/tagged"];
    for recording in Recording::all() {
        let ((history, redis), origins) = (History::restored(&recording).await, origins());
        let cirque = replica(Lane::Express, &origins, &redis).await;
        for target in purged.into_iter().chain(["/site/kept"]) {
            cirque.fill_cache(target).await;
        }

        history.after.restore(&redis).await;

        for target in purged {
            eventually(async || !cirque.has(target).await).await;
        }
        // A journal that is not understood empties the whole cache.
        assert!(cirque.has("/site/kept").await);
    }
}

#[tokio::test]
async fn a_counter_counts_on_from_three_of_five() {
    for recording in Recording::all() {
        let ((_, redis), origins) = (History::restored(&recording).await, origins());
        let cirque = replica(Lane::Express, &origins, &redis).await;

        for status in [200, 200, 429] {
            assert_eq!(ask_limited(&cirque).await, status);
        }
    }
}

#[tokio::test]
async fn a_shared_probe_that_passed_brings_a_backend_up() {
    let (address, probed) = (FixedAddress::claim(PROBED_HOST).await, Origin::start("a"));
    let _relay = address.relay_to(&probed).await;
    probed.set_healthy(false);
    for recording in Recording::all() {
        let (history, redis) = (recording.json::<History>(FILE), Redis::start().await);
        let config = with_shared_health(Config::new(Lane::Express).store(&redis), &address);
        let cirque = start(current_binary(), config).await;
        assert_eq!(cirque.metric("cirque_backend_up", &[]).await, 0);

        // Again and again, since a probe that is under way overwrites the outcome.
        eventually(async || {
            history.before.restore(&redis).await;
            cirque.metric("cirque_backend_up", &[]).await == 1
        })
        .await;
    }
}

#[tokio::test]
async fn the_library_reads_its_values_and_follows_their_notices() {
    for recording in Recording::all() {
        let (history, redis) = History::restored(&recording).await;
        let baskets = baskets(&redis).await;
        let items = async |key| baskets.get(key).await.unwrap().map(|basket| basket.items);
        for key in ["kept", "moved", "ended"] {
            assert_eq!(items(key).await, Some(1));
        }
        let keys = baskets.changes().filter_map(async |change| match change {
            cirque::cache::Change::Key(key) => Some(key),
            _ => None,
        });

        history.after.restore(&redis).await;
        history.announce(&redis).await;

        let changed: Vec<_> = patiently(keys.take(2).collect()).await;
        assert_eq!(changed, ["moved", "ended"]);
        for (key, now) in [("kept", Some(1)), ("moved", Some(2)), ("ended", None)] {
            assert_eq!(items(key).await, now);
        }
    }
}
