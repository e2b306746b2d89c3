//! Watches end, tokens expire and the API fails, and the pool goes on serving.

use std::fs;

use super::cluster::{Cluster, FIRST_TOKEN, Replica, SECRETS, SLICES, is_watch};
use super::pod::Pod;
use super::stand_in::refusal;
use crate::cluster::pool::*;
use crate::cluster::tap::parameter;
use crate::cluster::twins::{Server, on_both_servers};
use crate::harness::*;

/// Of the two pods, only `a` is in a slice.
async fn watching(server: Server) -> (Cluster, [Pod; 2], Replica) {
    let cluster = Cluster::start(server).await;
    let pods: [Pod; 2] = cluster.pods().await;
    cluster.publish(&[pods[0].ready()]).await;
    let cirque = cluster.replica().await;
    cirque.until_watches(1).await;
    until_members(&cirque, "a").await;
    (cluster, pods, cirque)
}

#[apply(on_both_servers)]
async fn a_watch_that_ends_is_resumed_from_the_last_version(server: Server) {
    let (cluster, [a, b], cirque) = watching(server).await;
    let heard = cluster.publish(&[a.ready(), b.ready()]).await;
    until_members(&cirque, "a b").await;

    cirque.tap.hold();
    let missed = cluster.publish(&[b.ready()]).await;
    cirque.tap.end_streams();
    cirque.tap.release();

    until_members(&cirque, "b").await;
    let from = parameter(&cirque.watches()[1], "resourceVersion").concat();
    assert!((heard..missed).contains(&from.parse::<u64>().unwrap()));
    assert_eq!((cirque.lists(), errors(&cirque).await), (1, 0));
}

#[apply(on_both_servers)]
async fn an_expired_version_is_no_error_and_a_new_list_replaces_every_slice(server: Server) {
    let (mut cluster, [_a, b], cirque) = watching(server).await;
    // Once this has been heard, the watch is known to have reached the server.
    cluster.put(&cluster.slice("web-2", &[b.ready()])).await;
    until_members(&cirque, "a b").await;

    cirque.tap.hold();
    cluster.delete(&format!("{SLICES}/web-1")).await;
    cluster.stop();
    cluster.restart().await;
    cirque.tap.end_streams();
    cirque.tap.release();

    until_members(&cirque, "b").await;
    assert_eq!((cirque.lists(), errors(&cirque).await), (2, 0));
}

#[apply(on_both_servers)]
async fn so_it_is_when_410_is_the_status_of_the_response(server: Server) {
    let (cluster, [a, b], cirque) = watching(server).await;

    let mut once = Some(refusal(410, "Expired"));
    cirque
        .tap
        .substitute(move |request| once.take_if(|_| is_watch(request)));
    eventually(async || cirque.lists() == 2).await;

    cluster.publish(&[a.ready(), b.ready()]).await;
    until_members(&cirque, "a b").await;
    assert_eq!(errors(&cirque).await, 0);
}

#[apply(on_both_servers)]
async fn a_rotated_token_is_read_from_its_file(server: Server) {
    let (cluster, [_a, b], cirque) = watching(server).await;
    let next = cluster.issue_token("next").await;

    fs::write(cirque.path("token"), &next).unwrap();
    cluster.delete(&format!("{SECRETS}/{FIRST_TOKEN}")).await;
    cluster.until_answer(&cluster.token, SLICES, 401).await;
    cirque.tap.end_streams();
    cluster.publish(&[b.ready()]).await;

    until_members(&cirque, "b").await;
    until_working(&cirque).await;
    let (last, credential) = (cirque.tap.requests().pop(), format!("Bearer {next}"));
    assert_eq!(last.unwrap().header("authorization"), Some(&*credential));
}

#[apply(on_both_servers)]
async fn members_outlast_the_api_server(server: Server) {
    let (mut cluster, [a, b], cirque) = watching(server).await;

    cluster.stop();
    cirque.tap.close_connections();

    until_failing(&cirque).await;
    assert_eq!(reached(&cirque).await, "a");
    assert!(errors(&cirque).await > 0);
    let address = cirque.admin().address.to_string();
    let status = Command::new("status").with(["--admin", &address]);
    let status = status.run().await;
    let says_so = status.stdout.contains("discovery of pool web is failing");
    assert!(status.code == 3 && says_so, "{status:?}");

    cluster.restart().await;
    cluster.publish(&[a.ready(), b.ready()]).await;
    until_members(&cirque, "a b").await;
    until_working(&cirque).await;
    let recovery = "discovery of pool web works again";
    cirque.stderr.line(recovery).await;
}

#[apply(on_both_servers)]
async fn members_outlast_the_last_slice(server: Server) {
    let (cluster, [_a, b], cirque) = watching(server).await;

    cluster.delete(&format!("{SLICES}/web-1")).await;
    until_failing(&cirque).await;
    assert_eq!(reached(&cirque).await, "a");

    cluster.publish(&[b.ready()]).await;
    until_members(&cirque, "b").await;
    until_working(&cirque).await;
}

#[apply(on_both_servers)]
async fn members_outlast_nonsense_in_a_watch_and_in_a_list(server: Server) {
    let (_cluster, _pods, cirque) = watching(server).await;

    for body in ["<html>\n", "{\"items\": 7}\n"] {
        let before = errors(&cirque).await;
        cirque.tap.substitute(move |_| respond(200, body));
        eventually(async || errors(&cirque).await >= before + 2).await;
        until_failing(&cirque).await;
        assert_eq!(reached(&cirque).await, "a", "{body}");

        cirque.tap.stop_substituting();
        until_working(&cirque).await;
    }
}
