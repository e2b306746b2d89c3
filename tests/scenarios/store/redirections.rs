//! A cluster whose nodes freeze, fail over, hand out slots, or do not know their own names.

use cirque::config::{self, Ack, Secret, Topology};
use cirque::store::{Access, RedisStore, Store};

use super::heard::{Heard, heartbeat};
use super::redialling::no_request_notices;
use super::replica::{A, B, HOUR, Replica, held, keys};
use crate::harness::redis::{Cluster, Redis, until};
use crate::harness::{LowPort, patiently};

/// A key of this primary, with its slot.
async fn key_on(node: usize, store: &RedisStore, cluster: &Cluster) -> (String, u16) {
    let mut keys = keys("pin", 100).into_iter();
    let key = keys.find(|key| store.shard_of(key) == node).unwrap();
    let question = format!("CLUSTER KEYSLOT cirque:{key}");
    (key, cluster.nodes[node].run(&question).await)
}

async fn set_slot(cluster: &Cluster, node: usize, slot: u16, state: &str, other: usize) {
    let command = format!("CLUSTER SETSLOT {slot} {state} {}", cluster.id(other).await);
    cluster.nodes[node].run::<()>(&command).await;
}

async fn configure(cluster: &Cluster, settings: &str) {
    for node in &cluster.nodes {
        node.run::<()>(&format!("CONFIG SET {settings}")).await;
    }
}

/// With a timeout of an hour, anything that waited for the frozen node would never end.
#[tokio::test]
async fn a_frozen_primary_holds_up_no_heartbeat_redial_or_redirection_of_the_others() {
    let cluster = Cluster::start().await;
    configure(&cluster, "cluster-require-full-coverage no").await;
    let patient = Replica::on_cluster(&cluster).with(|it| it.store.timeout = HOUR);
    let store = patient.bare().await;
    let (key, slot) = key_on(1, &store, &cluster).await;

    cluster.nodes[0].freeze();
    heartbeat(&cluster.nodes[1]).await;
    cluster.nodes[1].run::<()>("CLIENT KILL TYPE normal").await;
    assert_eq!(patiently(store.load(&key)).await, Ok(None));
    assert_eq!(patiently(store.check_shard(2, Access::Write)).await, Ok(()));

    set_slot(&cluster, 2, slot, "IMPORTING", 1).await;
    set_slot(&cluster, 2, slot, "NODE", 2).await;
    set_slot(&cluster, 1, slot, "NODE", 2).await;
    assert_eq!(patiently(store.store(&key, A, HOUR)).await, Ok(()));
    assert_eq!(held(&cluster.nodes[2], &key).await, Some(A));
    until("the slot's new owner is known", async || {
        store.shard_of(&key) == 2
    })
    .await;
}

#[tokio::test]
async fn a_process_that_starts_while_a_primary_is_frozen_uses_the_others() {
    let cluster = Cluster::start().await;
    configure(&cluster, "cluster-require-full-coverage no").await;
    cluster.nodes[2].freeze();
    let settings = Replica::on_cluster(&cluster).store;

    let redis = settings.redis.as_ref().unwrap();
    let store = RedisStore::open(redis, "cirque", settings.ack, HOUR).unwrap();

    assert_eq!(patiently(store.check_shard(1, Access::Write)).await, Ok(()));
}

#[tokio::test]
async fn keys_follow_a_slot_to_a_node_that_has_none_yet() {
    let mut cluster = Cluster::start().await;
    cluster.add_empty_node().await;
    let replica = Replica::on_cluster(&cluster);
    let (store, other) = (replica.bare().await, replica.bare().await);
    let heard = Heard::from(&*other);
    let (key, slot) = key_on(1, &store, &cluster).await;

    set_slot(&cluster, 3, slot, "IMPORTING", 1).await;
    set_slot(&cluster, 1, slot, "MIGRATING", 3).await;

    assert_eq!(store.add(&key, 2, HOUR).await, Ok(2));
    assert_eq!(other.load(&key).await, Ok(Some("2".into())));
    until("the write is announced", async || {
        heard.so_far().keys.contains(&key)
    })
    .await;
    set_slot(&cluster, 3, slot, "NODE", 3).await;
    set_slot(&cluster, 1, slot, "NODE", 3).await;
    assert_eq!(store.store(&key, B, HOUR).await, Ok(()));
    assert_eq!(held(&cluster.nodes[3], &key).await, Some(B));
}

#[tokio::test]
async fn a_counter_goes_on_counting_while_its_slot_waits_to_move() {
    let cluster = Cluster::start().await;
    let store = Replica::on_cluster(&cluster).bare().await;
    let (key, slot) = key_on(0, &store, &cluster).await;
    assert_eq!(store.add(&key, 1, HOUR).await, Ok(1));
    let question = format!("CLUSTER COUNTKEYSINSLOT {slot}");
    let with_its_receipt: usize = cluster.nodes[0].run(&question).await;
    assert_eq!(with_its_receipt, 2);

    set_slot(&cluster, 1, slot, "IMPORTING", 0).await;
    set_slot(&cluster, 0, slot, "MIGRATING", 1).await;

    assert_eq!(store.add(&key, 1, HOUR).await, Ok(2));
}

#[tokio::test]
async fn nodes_may_announce_no_host_an_unknown_one_or_a_name() {
    for settings in [
        "cluster-preferred-endpoint-type unknown-endpoint",
        "cluster-preferred-endpoint-type hostname",
        "cluster-preferred-endpoint-type hostname cluster-announce-hostname localhost",
    ] {
        let cluster = Cluster::start().await;
        configure(&cluster, settings).await;
        let store = Replica::on_cluster(&cluster).bare().await;
        let (key, slot) = key_on(1, &store, &cluster).await;

        set_slot(&cluster, 2, slot, "IMPORTING", 1).await;
        set_slot(&cluster, 1, slot, "MIGRATING", 2).await;

        assert_eq!(store.store(&key, A, HOUR).await, Ok(()), "{settings}");
        assert_eq!(store.load(&key).await, Ok(Some(A)), "{settings}");
    }
}

#[tokio::test]
async fn no_request_notices_a_planned_failover() {
    let mut cluster = Cluster::start().await;
    cluster.add_replica_of(0).await;
    let store = format!("cluster: {:?}", cluster.urls());

    no_request_notices(&store, async {
        cluster.nodes[3].run::<()>("CLUSTER FAILOVER").await;
        until("the old primary follows the new", async || {
            cluster.nodes[0].info("role").await.unwrap() == "slave"
        })
        .await;
        heartbeat(&cluster.nodes[3]).await;
    })
    .await;
}

/// Just after a failover, a node that has yet to hear of it names the old primary, now a replica.
#[tokio::test]
async fn a_write_outlasts_a_node_that_names_a_replica_as_the_primary() {
    let mut cluster = Cluster::start().await;
    cluster.add_replica_of(0).await;
    let (bus, replica) = (LowPort::reserve(), cluster.nodes[3].port());
    let behind = Redis::with(&format!(
        "cluster-enabled yes\ncluster-port {}\ncluster-announce-port {replica}",
        bus.number
    ))
    .await;
    behind.run::<()>("CLUSTER ADDSLOTSRANGE 0 16383").await;
    let redis = config::Redis {
        topology: Topology::Cluster(vec![Secret::new(behind.url())]),
        tls: None,
    };

    // A store may hear the truth before it has reached the replica, so several try.
    for key in keys("pin", 10) {
        let store = RedisStore::open(&redis, "cirque", Ack::Leader, HOUR).unwrap();

        assert_eq!(patiently(store.store(&key, A, HOUR)).await, Ok(()));
        let primary = &cluster.nodes[store.shard_of(&key)];
        assert_eq!(held(primary, &key).await, Some(A));
    }
}
