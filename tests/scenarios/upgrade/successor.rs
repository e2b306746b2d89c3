//! What is started, and what happens when that fails.

use std::fs;

use nix::sys::signal::Signal::SIGUSR2;
use tokio::net::TcpStream;

use crate::harness::*;

fn replace_binary(cirque: &Cirque, script: &str) {
    fs::write(cirque.path("script"), format!("#!/bin/sh\n{script}\n")).unwrap();
    install(&cirque.path("script"), &cirque.path("cirque"));
}

/// Sends SIGUSR2, and returns the line that says why it failed.
async fn failed_upgrade(cirque: &Cirque) -> String {
    let failures = || cirque.stderr.matching("upgrade failed");
    let before = failures().len();
    cirque.signal(SIGUSR2);
    eventually(async || failures().len() > before).await;
    failures().remove(before)
}

#[tokio::test]
async fn the_binary_now_at_the_same_path_is_run_and_the_old_serves_on_if_that_fails() {
    let origin = Origin::start("a");
    let launch = Launch::run(Config::of(Lane::Express, [&origin])).installed();
    let cirque = Cirque::ready(launch.spawn()).await;
    let load = Load::on(&cirque).await;

    fs::remove_file(cirque.path("cirque")).unwrap();
    assert!(failed_upgrade(&cirque).await.contains("cannot start"));
    replace_binary(&cirque, "exit 3");
    assert!(failed_upgrade(&cirque).await.contains("exit status: 3"));
    load.finish().await;

    let binary = env!("CARGO_BIN_EXE_cirque");
    replace_binary(
        &cirque,
        &format!("echo the next release >&2; exec '{binary}' \"$@\""),
    );
    let _successor = cirque.replace().await;
    cirque.stderr.line("the next release").await;
    assert_eq!(cirque.get("/").await.origin(), "a");
}

#[apply(on_both_lanes)]
async fn a_successor_with_a_bad_config_or_a_taken_port_changes_nothing(lane: Lane) {
    let origin = Origin::start("a");
    let config = Config::of(lane, [&origin]).top("pid_file: pid");
    let cirque = Cirque::start(&config).await;
    let mut load = Load::on(&cirque).await;

    cirque.rewrite(config.clone().with("balanse: random"));
    failed_upgrade(&cirque).await;
    cirque.stderr.line("unknown key `balanse`").await;

    let taken = origin.address();
    cirque.rewrite(
        config
            .clone()
            .top(format!("listeners: [{{address: '{taken}'}}]")),
    );
    failed_upgrade(&cirque).await;
    cirque
        .stderr
        .line(&format!("cannot listen on {taken}"))
        .await;

    cirque.rewrite(config.clone().top("access_log: {to: missing/access.log}"));
    failed_upgrade(&cirque).await;

    load.more_replies(8).await;
    load.finish().await;
    assert_eq!(
        fs::read_to_string(cirque.path("pid")).unwrap(),
        format!("{}\n", cirque.pid())
    );
    cirque.reload(config).await;
}

#[tokio::test]
async fn listeners_are_kept_added_and_removed() {
    let origin = Origin::start("a");
    let on = |hosts: [u8; 2]| {
        let listeners = hosts
            .map(|host| format!("{{address: '127.0.2.{host}:0'}}"))
            .join(", ");
        Config::of(Lane::Express, [&origin]).top(format!("listeners: [{listeners}]"))
    };
    let cirque = Cirque::start(on([1, 2])).await;
    let (removed, kept) = (cirque.listeners[0], cirque.listeners[1]);

    cirque.rewrite(on([2, 3]));
    let _successor = cirque.replace().await;

    let line = cirque.stderr.line("listening on 127.0.2.3:").await;
    let added = line.rsplit(' ').next().unwrap().parse().unwrap();
    assert_eq!(Client::to(added).get("/").await.origin(), "a");
    assert_eq!(Client::to(kept).get("/").await.origin(), "a");
    assert!(TcpStream::connect(removed).await.is_err());
    assert_eq!(cirque.admin().get("/readyz").await.status, 200);
}

#[tokio::test]
async fn orders_are_refused_while_the_successor_gets_ready() {
    let (origin, slow) = (Origin::start("a"), Origin::start("slow"));
    let config = Config::of(Lane::Express, [&origin]);
    let cirque = Cirque::start(&config).await;
    let config = config
        .pool("slow", [&slow])
        .with("health: {path: /hold, timeout: 1m}");
    cirque.rewrite(config.route("{pool: web}"));

    let (_successor, ()) = tokio::join!(cirque.replace(), async {
        eventually(async || !slow.probes().is_empty()).await;
        let refusal = cirque.admin().post("/pools/web/backends/a/drain").await;
        assert_eq!(
            (refusal.status, refusal.header("retry-after")),
            (503, Some("1"))
        );
        assert_eq!(cirque.admin().get("/readyz").await.status, 200);
        assert_eq!(cirque.get("/").await.origin(), "a");
        slow.release();
    });

    cirque.order(&origin, "drain").await;
}

#[tokio::test]
async fn a_stop_during_an_upgrade_ends_both_processes() {
    let (origin, slow) = (Origin::start("a"), Origin::start("slow"));
    let config = Config::of(Lane::Express, [&origin]).top("pid_file: pid");
    let cirque = Cirque::start(&config).await;
    let config = config
        .pool("slow", [&slow])
        .with("health: {path: /hold, timeout: 1m}");
    cirque.rewrite(config.route("{pool: web}"));
    cirque.signal(SIGUSR2);
    eventually(async || !slow.probes().is_empty()).await;

    cirque.signal(SIGTERM);

    // This also waits for the end of the output, which the two share.
    assert!(cirque.exit().await.success());
    assert!(!cirque.path("pid").exists());
}
