//! A StatefulSet gives a pod's name to the next pod, which is another backend all the same.

use std::pin::pin;

use http::Method;

use super::cluster::Cluster;
use crate::affinity::setting::*;
use crate::cluster::pool::{config, until_members};
use crate::cluster::twins::{Server, on_both_servers};

#[apply(on_both_servers)]
async fn the_next_pod_of_a_name_inherits_neither_pins_nor_a_drain(server: Server) {
    let cluster = Cluster::start(server).await;
    let (old, new) = (cluster.pod("a", 10).await, cluster.pod("a", 11).await);
    cluster.publish(&[old.ready()]).await;
    let config = config(Lane::Express).affinity(format!("{ASSIGN}, strict: true"));
    let cirque = cluster.replica_with(&config, "").await;
    let page = async || cirque.admin().get("/pools/web/backends/a").await.json();
    let session = cirque.bring("ada").await;
    cirque.order(&old.origin, "drain").await;
    until_members(&cirque, "a=draining").await;
    assert_eq!(page().await["sessions"], 1);
    let shown = cirque.about(Method::GET, "ada").await.json();
    assert_eq!(shown["backend"], "a");

    cluster.publish(&[new.ready()]).await;

    until_members(&cirque, "a").await;
    assert_eq!(page().await["sessions"], 0);
    assert_eq!(cirque.status_of(&session).await, 503);
    cirque.stdout.line("failure=session_lost").await;
    assert!(new.origin.requests().is_empty());
}

#[apply(on_both_servers)]
async fn a_replica_that_still_has_the_old_pod_leaves_the_new_ones_session_alone(server: Server) {
    let cluster = Cluster::start(server).await;
    let (old, new) = (cluster.pod("a", 10).await, cluster.pod("a", 11).await);
    cluster.publish(&[old.ready()]).await;
    let affinity = format!("{COOKIE}, unknown_backend: {{wait: 20s}}");
    let config = config(Lane::Express).affinity(affinity);
    let early = cluster.replica_with(&config, "").await;
    let late = cluster.replica_with(&config, "").await;
    // The end of this drain shows when the new pod has taken the name.
    early.order(&old.origin, "drain").await;
    late.tap.hold();
    cluster.publish(&[new.ready()]).await;
    until_members(&early, "a").await;
    let mut browser = Browser::default();
    browser.visit(&early, "/").await;

    let mut visit = pin!(browser.visit(&late, "/"));
    assert!(is_held_back(&mut visit).await);
    late.tap.release();

    assert_eq!(visit.await.set_cookies(), [""; 0]);
    assert_eq!([&old, &new].map(|pod| pod.origin.requests().len()), [0, 2]);
}
