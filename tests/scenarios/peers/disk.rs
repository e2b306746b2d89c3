//! What a node keeps in its directory: when that fills, is cut down to a snapshot, or holds too much.

use std::cell::Cell;

use futures::future::join_all;
use nix::sys::signal::Signal::SIGKILL;

use super::setting::*;

const REBUILDS: &str = "starts again from its log";

#[tokio::test]
async fn a_follower_whose_disk_was_full_rebuilds_its_copy() {
    let (quorum, apps) = (Quorum::of(3), apps::<3>());
    let config = learning(Lane::Express, &apps);
    let replicas: [_; 3] = quorum.replicas(&config, REFUSING).await;
    let first = leader_of(&replicas).await;
    let [leader, follower, other] = [0, 1, 2].map(|after| &replicas[(first + after) % 3]);

    follower.set_disk_full(true);
    let sessions = open_many(leader, "/login", 30).await;
    follower.set_disk_full(false);
    follower.stderr.line(REBUILDS).await;
    leader_of(&replicas).await;

    // Beside a node that has missed a write, it alone can lead.
    leader.signal(SIGKILL);
    leader_of([follower, other]).await;
    open_many(follower, "/login", 1).await;
    other.signal(SIGKILL);
    let behind = quorum.start(first, &config, REFUSING).await;
    leader_of([follower, &behind]).await;
    assert_eq!(lost(follower, &sessions).await, 0);
}

#[tokio::test]
async fn a_leader_whose_disk_is_full_makes_way() {
    let (quorum, apps) = (Quorum::of(3), apps::<3>());
    let config = learning(Lane::Express, &apps);
    let mut replicas = Vec::from(quorum.replicas::<3>(&config, REFUSING).await);
    let leader = replicas.remove(leader_of(&replicas).await);
    let mut sessions = open_many(&leader, "/login", 20).await;

    leader.set_disk_full(true);
    leader_of(&replicas).await;
    sessions.extend(open_many(&replicas[0], "/login", 20).await);
    leader.stderr.line(REBUILDS).await;

    leader.set_disk_full(false);
    leader_of(replicas.iter().chain([&leader])).await;
    assert_eq!(lost(&leader, &sessions).await, 0);
}

#[tokio::test]
async fn after_a_snapshot_the_pins_outlast_a_crash_of_all_and_a_lost_directory() {
    let (quorum, apps) = (Quorum::of(3), apps::<3>());
    let config = learning(Lane::Express, &apps);
    let replicas: [_; 3] = quorum.replicas(&config, REFUSING).await;
    let mut sessions = open_many(&replicas[0], "/login", 50).await;
    let has_snapshot = |node| {
        let files = std::fs::read_dir(quorum.dir(node).join("state_machine/snapshots")).unwrap();
        (files.map(Result::unwrap)).any(|file| file.file_name().len() == 36)
    };
    let (leader, sent) = (&replicas[leader_of(&replicas).await], Cell::new(0));
    let write = async |client: Client| {
        while !(0..3).all(has_snapshot) {
            assert!(sent.replace(sent.get() + 1) < 1000, "no snapshot was made");
            for _ in 0..100 {
                client.post("/login").await;
            }
        }
    };
    join_all((0..8).map(|_| write(leader.client()))).await;
    leader_of(&replicas).await;
    sessions.extend(open_many(&replicas[1], "/login", 50).await);

    join_all(replicas.map(Cirque::crash)).await;
    std::fs::remove_dir_all(quorum.dir(2)).unwrap();
    let survivors: [_; 2] = quorum.replicas(&config, REFUSING).await;
    let emptied = quorum.start(2, &config, REFUSING).await;
    leader_of(survivors.iter().chain([&emptied])).await;
    eventually(async || has_snapshot(2)).await;

    for replica in survivors.iter().chain([&emptied]) {
        assert_eq!(lost(replica, &sessions).await, 0);
        assert_eq!(replica.stderr.matching(REBUILDS), [""; 0]);
    }
}

#[tokio::test]
async fn beyond_the_capacity_the_entries_written_longest_ago_go() {
    let quorum = Quorum::of(1);
    let store = cirque::cache::Store::open(&quorum.store(0, "timeout: 1m, capacity: 20")).await;
    let store = store.unwrap();
    store.health().wait_for(|health| health.up).await.unwrap();
    let hours = |hours: u64| std::time::Duration::from_secs(hours * 3600);
    let lasting = store.cache("lasting", 100, hours(2)).unwrap();
    let brief = store.cache("brief", 100, hours(1)).unwrap();

    for number in 0..30 {
        lasting.put(&number.to_string(), &number).await.unwrap();
    }
    brief.put("count", &1).await.unwrap();

    eventually(async || {
        lasting.clear_local();
        lasting.get("10").await == Ok(None)
    })
    .await;
    brief.clear_local();
    assert_eq!(brief.get("count").await, Ok(Some(1)));
    assert_eq!(lasting.get("11").await, Ok(Some(11)));
    store.close().await;
}
