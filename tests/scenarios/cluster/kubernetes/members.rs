//! Which pods are members, and which of them get new clients.

use serde_json::{Value, json};

use super::cluster::{Cluster, SLICES, object};
use crate::affinity::setting::*;
use crate::cluster::pool::*;
use crate::cluster::tap::parameter;
use crate::cluster::twins::{Server, on_both_servers};

#[apply(on_both_servers)]
async fn ready_pods_are_listed_once_and_then_watched(server: Server) {
    let cluster = Cluster::start(server).await;
    let [a, b] = cluster.pods().await;
    cluster.publish(&[a.ready(), b.starting()]).await;
    let cirque = cluster.replica().await;
    assert_eq!(reached(&cirque).await, "a");

    cluster.publish(&[a.ready(), b.ready()]).await;
    until_members(&cirque, "a b").await;
    assert_eq!(reached(&cirque).await, "ab");

    cluster.publish(&[b.ready()]).await;
    until_members(&cirque, "b").await;
    assert_eq!(reached(&cirque).await, "b");

    cluster.publish(&[]).await;
    until_members(&cirque, "").await;
    assert_eq!(cirque.get("/").await.status, 503);

    assert_eq!((cirque.lists(), cirque.watches().len()), (1, 1));
    let selector = parameter(&cirque.watches()[0], "labelSelector");
    assert_eq!(selector, ["kubernetes.io/service-name=web"]);
    assert_eq!(discovery(&cirque).await["source"], "kubernetes");
    assert_eq!(errors(&cirque).await, 0);
}

#[apply(on_both_servers)]
async fn a_service_is_all_its_slices_and_a_pod_in_two_is_one_backend(server: Server) {
    let cluster = Cluster::start(server).await;
    let [a, b, c, d] = cluster.pods().await;
    let mut foreign = cluster.slice("other-1", &[d.ready()]);
    foreign["metadata"]["labels"]["kubernetes.io/service-name"] = json!("other");
    let mut ipv6 = cluster.slice("web-0", &[a.ready()]);
    ipv6["addressType"] = json!("IPv6");
    ipv6["endpoints"][0]["addresses"] = match server {
        Server::StandIn => json!(["::1"]),
        Server::Real => json!(["fd00::a"]),
    };
    for slice in [foreign, ipv6, cluster.slice("web-2", &[b.ready()])] {
        cluster.put(&slice).await;
    }
    cluster.publish(&[a.ready()]).await;
    let cirque = cluster.replica().await;
    until_members(&cirque, "a b").await;

    let third = cluster.slice("web-3", &[b.ready(), c.ready()]);
    cluster.put(&third).await;
    until_members(&cirque, "a b c").await;

    cluster.delete(&format!("{SLICES}/web-3")).await;
    until_members(&cirque, "a b").await;
    assert_eq!(reached(&cirque).await, "ab");
}

#[apply(on_both_servers)]
async fn a_new_pod_at_an_old_address_is_a_new_backend(server: Server) {
    let cluster = Cluster::start(server).await;
    let old = cluster.pod("a", 10).await;
    old.origin.set_healthy(false);
    cluster.publish(&[old.ready()]).await;
    let hourly = "health: {path: /healthz, interval: 1h, timeout: 1m, rise: 1, fall: 1}";
    let config = config(Lane::Express).with(hourly);
    let cirque = cluster.replica_with(&config, "").await;
    until_members(&cirque, "a=down").await;
    cirque.order(&old.origin, "disable").await;

    drop(old);
    let new = cluster.pod("b", 10).await;
    cluster.publish(&[new.ready()]).await;

    until_members(&cirque, "b").await;
    eventually(async || !new.origin.probes().is_empty()).await;
    assert_eq!(reached(&cirque).await, "b");
}

#[apply(on_both_servers)]
async fn a_terminating_pod_keeps_its_sessions_while_it_serves_and_gets_no_more(server: Server) {
    let cluster = Cluster::start(server).await;
    let [a, b] = cluster.pods().await;
    cluster.publish(&[a.ready()]).await;
    let config = config(Lane::Express).affinity(COOKIE);
    let cirque = cluster.replica_with(&config, "").await;
    let mut browser = Browser::default();
    assert_eq!(browser.visit(&cirque, "/").await.origin(), "a");

    cluster.publish(&[a.terminating(), b.ready()]).await;
    until_members(&cirque, "a=draining b").await;
    browser.assert_settled(&[&*cirque], "a").await;
    assert_eq!(reached(&cirque).await, "b");

    cluster.publish(&[a.finished(), b.ready()]).await;
    until_members(&cirque, "b").await;
    assert_eq!(browser.visit(&cirque, "/").await.origin(), "b");
    browser.assert_settled(&[&*cirque], "b").await;
}

#[apply(on_both_servers)]
async fn other_zones_serve_only_while_the_preferred_one_cannot(server: Server) {
    let cluster = Cluster::start(server).await;
    let [a, b, c] = cluster.pods().await;
    let endpoints = [a.ready_in("east"), b.ready_in("west"), c.ready()];
    cluster.publish(&endpoints).await;
    let config = config(Lane::Express);
    let cirque = cluster.replica_with(&config, "prefer_zone: east").await;
    until_members(&cirque, "a b c").await;
    assert_eq!(reached(&cirque).await, "a");

    a.origin.set_healthy(false);

    until_members(&cirque, "a=down b c").await;
    assert_eq!(reached(&cirque).await, "bc");
}

fn right_to_read_nodes() -> [Value; 2] {
    let (group, version) = ("rbac.authorization.k8s.io", "rbac.authorization.k8s.io/v1");
    let mut role = object(version, "ClusterRole", "nodes");
    role["rules"] = json!([{"apiGroups": [""], "resources": ["nodes"], "verbs": ["get"]}]);
    let mut binding = object(version, "ClusterRoleBinding", "nodes");
    binding["roleRef"] = json!({"apiGroup": group, "kind": "ClusterRole", "name": "nodes"});
    binding["subjects"] =
        json!([{"kind": "ServiceAccount", "name": "cirque", "namespace": "shop"}]);
    [role, binding]
}

#[apply(on_both_servers)]
async fn the_zone_of_a_node_is_preferred_if_the_node_can_be_read(server: Server) {
    let cluster = Cluster::start(server).await;
    let [a, b] = cluster.pods().await;
    let endpoints = [a.ready_in("east"), b.ready_in("west")];
    cluster.publish(&endpoints).await;
    let mut node = object("v1", "Node", "node-1");
    node["metadata"]["labels"] = json!({"topology.kubernetes.io/zone": "west"});
    cluster.put(&node).await;
    let (config, settings) = (config(Lane::Express), "prefer_zone_of: node-1");

    let forbidden = cluster.replica_with(&config, settings).await;
    until_members(&forbidden, "a b").await;
    assert_eq!(reached(&forbidden).await, "ab");
    forbidden.stderr.line("node-1").await;

    for right in right_to_read_nodes() {
        cluster.put(&right).await;
    }
    let path = "/api/v1/nodes/node-1";
    cluster.until_answer(&cluster.token, path, 200).await;
    let allowed = cluster.replica_with(&config, settings).await;
    until_members(&allowed, "a b").await;
    assert_eq!(reached(&allowed).await, "b");

    // The first replica asks again when it renews its watch.
    forbidden.until_watches(1).await;
    forbidden.tap.end_streams();
    eventually(async || reached(&forbidden).await == "b").await;
}

#[apply(on_both_servers)]
async fn one_of_several_ports_is_chosen_by_name_or_number(server: Server) {
    let (cluster, unused) = (Cluster::start(server).await, Port::reserve());
    let [a] = cluster.pods().await;
    let mut slice = cluster.slice("web-1", &[a.ready()]);
    let other = json!({"name": "metrics", "port": unused.address.port(), "protocol": "TCP"});
    slice["ports"].as_array_mut().unwrap().insert(0, other);
    cluster.put(&slice).await;
    let config = config(Lane::Express);

    for port in ["http".to_owned(), cluster.pod_port().to_string()] {
        let settings = format!("port: {port}");
        let cirque = cluster.replica_with(&config, &settings).await;
        assert_eq!(reached(&cirque).await, "a");
    }

    let mut only_http = slice.clone();
    only_http["ports"].as_array_mut().unwrap().remove(0);
    cluster.put(&only_http).await;
    let undecided = cluster.replica().await;
    cluster.put(&slice).await;
    let cause = until_failing(&undecided).await;
    let names_both = cause.contains("http") && cause.contains("metrics");
    assert!(names_both, "{cause}");
    assert_eq!(reached(&undecided).await, "a");
}
