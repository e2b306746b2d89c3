//! A pool follows a service in Consul.

mod agent;
mod stand_in;

use std::fs;

use http::Response;
use serde_json::json;

use self::agent::{Consul, TOKEN};
use super::pool::*;
use super::tap::parameter;
use super::twins::{Server, on_both_servers};
use crate::harness::*;

const WITH_TOKEN: &str = "token_file: token";

#[apply(on_both_servers)]
async fn instances_come_and_go_by_blocking_queries(server: Server) {
    let (consul, [a, b]) = (Consul::start(server).await, Origin::several());
    consul.register(&a).await;
    let cirque = consul.replica(&format!("token: {TOKEN}")).await;
    assert_eq!(reached(&cirque).await, "a");

    // With no address of its own, it is at its node's.
    consul.register_with(&b, json!({"Address": ""})).await;
    until_members(&cirque, "node:a node:b").await;
    assert_eq!(reached(&cirque).await, "ab");

    consul.deregister(&a).await;
    until_members(&cirque, "node:b").await;
    assert_eq!(reached(&cirque).await, "b");

    let queries = consul.tap.requests();
    assert!(parameter(&queries[0], "index").is_empty());
    for query in &queries[1..] {
        assert_eq!(parameter(query, "index").len(), 1);
        assert_eq!(parameter(query, "wait"), ["55s"]);
    }
    assert_eq!(discovery(&cirque).await["source"], "consul");
    assert_eq!(errors(&cirque).await, 0);
}

#[apply(on_both_servers)]
async fn checks_decide_weight_drain_and_membership(server: Server) {
    let (consul, [a, b]) = (Consul::start(server).await, Origin::several());
    for (origin, warning) in [(&a, 2), (&b, 0)] {
        let weights = json!({"Weights": {"Passing": 5, "Warning": warning}});
        consul.register_with(origin, weights).await;
    }
    let cirque = consul.replica(WITH_TOKEN).await;
    until_members(&cirque, "node:a node:b").await;
    assert_eq!(backends(&cirque).await[0]["weight"], 5);

    consul.set_check(&a, "warning").await;
    consul.set_check(&b, "warning").await;
    until_members(&cirque, "node:a node:b=draining").await;
    assert_eq!(backends(&cirque).await[0]["weight"], 2);
    assert_eq!(reached(&cirque).await, "a");

    consul.set_check(&b, "passing").await;
    consul.set_maintenance(&a, true).await;
    until_members(&cirque, "node:a=draining node:b").await;
    assert_eq!(reached(&cirque).await, "b");

    consul.set_check(&a, "critical").await;
    until_members(&cirque, "node:b").await;

    consul.set_check(&a, "passing").await;
    consul.set_maintenance(&a, false).await;
    until_members(&cirque, "node:a node:b").await;
}

#[apply(on_both_servers)]
async fn only_instances_with_every_tag_in_the_datacenter_are_members(server: Server) {
    let (consul, [a, b]) = (Consul::start(server).await, Origin::several());
    let (both, one) = (json!({"Tags": ["blue", "v2"]}), json!({"Tags": ["blue"]}));
    consul.register_with(&a, both).await;
    consul.register_with(&b, one).await;

    let settings = format!("{WITH_TOKEN}, tags: [blue, v2], datacenter: dc1");
    let cirque = consul.replica(&settings).await;

    until_members(&cirque, "node:a").await;
    assert_eq!(parameter(&consul.tap.requests()[0], "dc"), ["dc1"]);
}

#[apply(on_both_servers)]
async fn the_token_file_is_read_for_each_query(server: Server) {
    let (consul, [a, b, c]) = (Consul::start(server).await, Origin::several());
    consul.register(&a).await;
    let cirque = consul.replica(WITH_TOKEN).await;

    fs::write(cirque.path("next"), "a-wrong-token").unwrap();
    fs::rename(cirque.path("next"), cirque.path("token")).unwrap();
    consul.register(&b).await;
    let cause = until_failing(&cirque).await;
    assert!(cause.contains("403"), "{cause}");
    assert!(cirque.stderr.matching("a-wrong-token").is_empty());

    fs::write(cirque.path("token"), TOKEN).unwrap();
    consul.register(&c).await;
    until_members(&cirque, "node:a node:b node:c").await;
    until_working(&cirque).await;
}

#[apply(on_both_servers)]
async fn members_outlast_an_agent_that_comes_back_with_a_lower_index(server: Server) {
    let (mut consul, [a, b]) = (Consul::start(server).await, Origin::several());
    consul.register(&a).await;
    for status in ["warning", "passing"].repeat(10) {
        consul.set_check(&a, status).await;
    }
    let cirque = consul.replica(WITH_TOKEN).await;

    consul.stop();
    until_failing(&cirque).await;
    assert_eq!(reached(&cirque).await, "a");

    consul.restart_empty().await;
    consul.register(&b).await;
    until_members(&cirque, "node:b").await;
    let recovery = "discovery of pool web works again";
    cirque.stderr.line(recovery).await;
}

#[apply(on_both_servers)]
async fn members_outlast_a_service_that_has_nothing_registered(server: Server) {
    let (consul, a) = (Consul::start(server).await, Origin::start("a"));
    consul.register(&a).await;
    let cirque = consul.replica(WITH_TOKEN).await;

    consul.deregister(&a).await;

    until_failing(&cirque).await;
    assert_eq!(reached(&cirque).await, "a");
}

#[apply(on_both_servers)]
async fn members_outlast_nonsense(server: Server) {
    let (consul, a) = (Consul::start(server).await, Origin::start("a"));
    consul.register(&a).await;
    let cirque = consul.replica(WITH_TOKEN).await;

    for (status, header, body) in [
        (200_u16, "x-consul-index", "<html>"),
        (200, "x-consul-index", r#"[{"Service": 7}]"#),
        (200, "x-other", "[]"),
        (500, "x-consul-index", "No cluster leader"),
    ] {
        consul.tap.substitute(move |_| {
            let head = Response::builder().status(status).header(header, "1000");
            head.body(full(body)).ok()
        });
        until_failing(&cirque).await;
        assert_eq!(members(&cirque).await, "node:a", "{body}");

        consul.tap.stop_substituting();
        until_working(&cirque).await;
    }
    assert_eq!(reached(&cirque).await, "a");
}
