//! Every pod is replaced in turn, under load, and one of two replicas hears of each step late.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::cluster::{Cluster, Replica};
use super::pod::Pod;
use crate::affinity::setting::*;
use crate::cluster::pool::{config, until_members};
use crate::cluster::twins::{Server, on_both_servers};

/// Longer than a slow machine may take to let the late replica hear.
const WAIT: &str = "unknown_backend: {wait: 20s}";
/// Leaves the machine some time for what the scenario does meanwhile.
const PAUSE: Duration = Duration::from_millis(10);

#[apply(on_both_servers)]
async fn no_request_fails_and_no_cookie_leaves_a_pod_that_serves(server: Server) {
    for lane in [Lane::Express, Lane::General] {
        let config = config(lane).affinity(format!("{COOKIE}, {WAIT}"));
        let outcome = replace_every_pod(server, &config).await;
        println!("cookies, {} lane: {outcome}", lane.label());
    }
}

#[apply(on_both_servers)]
async fn no_request_fails_and_no_pin_leaves_a_pod_that_serves(server: Server) {
    for lane in [Lane::Express, Lane::General] {
        let redis = Redis::start().await;
        let config = config(lane).store(&redis);
        let config = config.affinity(format!("{ASSIGN}, {WAIT}"));
        let outcome = replace_every_pod(server, &config).await;
        println!("pins in Redis, {} lane: {outcome}", lane.label());
    }
}

async fn replace_every_pod(server: Server, config: &Config) -> String {
    let cluster = Cluster::start(server).await;
    let [a, b, c, d, e, f] = cluster.pods().await;
    let mut pods = vec![a, b, c];
    let all: Vec<_> = pods.iter().map(Pod::ready).collect();
    cluster.publish(&all).await;
    let early = cluster.replica_with(config, "").await;
    let late = cluster.replica_with(config, "").await;
    let mut load = Sessions::default();
    for replica in [&early, &late] {
        replica.until_store_is_up().await;
        until_members(replica, "a b c").await;
    }
    for name in ["a", "b", "c"].repeat(3) {
        let session = load.open_on(name, &early).await;
        load.keep_busy(session, [&early, &late]);
    }

    for new in [d, e, f] {
        let (old, name) = (pods.remove(0), new.origin.name);
        pods.push(new);
        let names: Vec<_> = pods.iter().map(|pod| pod.origin.name).collect();
        let names = names.join(" ");
        let others: Vec<_> = pods.iter().map(Pod::ready).collect();

        late.tap.hold();
        let draining = [others.clone(), vec![old.terminating()]].concat();
        cluster.publish(&draining).await;
        let members = format!("{}=draining {names}", old.origin.name);
        until_members(&early, &members).await;
        load.more_rounds().await;
        let mut session = load.open_on(name, &early).await;
        {
            let client = late.client();
            let mut visit = pin!(session.visit(&client, &load.tally));
            assert!(is_held_back(&mut visit).await, "it did not wait for {name}");
            late.tap.release();
            visit.await;
        }
        load.keep_busy(session, [&early, &late]);
        until_members(&late, &members).await;
        load.more_rounds().await;

        late.tap.hold();
        load.tally.lock().retired.insert(old.origin.name.into());
        let finished = [others.clone(), vec![old.finished()]].concat();
        cluster.publish(&finished).await;
        until_members(&early, &names).await;
        load.more_rounds().await;
        late.tap.release();
        until_members(&late, &names).await;
        load.more_rounds().await;

        drop(old);
        cluster.publish(&others).await;
    }

    load.more_rounds().await;
    let tally = load.finish().await;
    let waits = "cirque_session_unknown_backend_total";
    let outcome = format!(
        "{} sessions, {} requests, {} failed; {} moves from a pod that had stopped serving, \
         {} from one that still served; {} requests by a stale pin; \
         {} waits for a pod that the replica had not heard of",
        tally.replies.len(),
        tally.requests,
        tally.failures.len(),
        tally.moves,
        tally.strays.len(),
        tally.stale,
        late.metric(waits, &["found"]).await,
    );
    let faults = [tally.failures, tally.strays].concat();
    assert!(faults.is_empty(), "{outcome}: {faults:#?}");
    assert!(tally.moves >= 9, "{outcome}");
    outcome
}

#[derive(Default)]
struct Tally {
    /// The pods that the cluster has said, or is about to say, serve no more.
    retired: HashSet<String>,
    /// For each session that is kept busy.
    replies: Vec<usize>,
    requests: usize,
    moves: usize,
    /// Requests that a replica sent to a retired pod before it had heard of their session's move.
    stale: usize,
    failures: Vec<String>,
    /// The moves from a pod that still served.
    strays: Vec<String>,
}

/// It brings both a key and its cookie, so it does for either mode.
struct Visitor {
    key: String,
    cookie: Option<String>,
    home: Option<String>,
}

impl Visitor {
    async fn visit(&mut self, client: &Client, tally: &Mutex<Tally>) {
        let mut call = client.get("/").header("x-session", &self.key);
        if let Some(cookie) = &self.cookie {
            call = call.header("cookie", cookie);
        }
        let reply = call.await;
        self.note(&reply, &mut tally.lock());
    }

    fn note(&mut self, reply: &Reply, tally: &mut Tally) {
        tally.requests += 1;
        if reply.status != 200 {
            tally.failures.push(format!("{reply:?}"));
            return;
        }
        if let Some(cookie) = reply.set_cookies().pop() {
            self.cookie = cookie.split(';').next().map(String::from);
        }
        let pod = reply.origin();
        let has_left = self.home.as_ref().is_some_and(|home| *home != pod);
        if has_left && tally.retired.contains(&pod) {
            tally.stale += 1;
            return;
        }
        match self.home.replace(pod.clone()) {
            Some(home) if home == pod => {}
            Some(home) if tally.retired.contains(&home) => tally.moves += 1,
            Some(home) => tally.strays.push(format!("from {home} to {pod}")),
            None => {}
        }
    }
}

#[derive(Default)]
struct Sessions {
    tally: Arc<Mutex<Tally>>,
    clients: JoinSet<()>,
    stop: CancellationToken,
}

impl Sessions {
    /// Opens sessions until one is given to this pod.
    async fn open_on(&self, pod: &str, replica: &Replica) -> Visitor {
        let client = replica.client();
        patiently(async {
            loop {
                let mut session = Visitor {
                    key: format!("{:032x}", fastrand::u128(..)),
                    cookie: None,
                    home: None,
                };
                session.visit(&client, &self.tally).await;
                if session.home.as_deref() == Some(pod) {
                    return session;
                }
            }
        })
        .await
    }

    /// Sends its requests to each replica in turn.
    fn keep_busy(&mut self, mut session: Visitor, replicas: [&Replica; 2]) {
        let clients = replicas.map(|replica| replica.client());
        let (tally, stop) = (Arc::clone(&self.tally), self.stop.clone());
        let index = self.clients.len();
        tally.lock().replies.push(0);
        self.clients.spawn(async move {
            let mut turn = index;
            while !stop.is_cancelled() {
                session.visit(&clients[turn % 2], &tally).await;
                tally.lock().replies[index] += 1;
                turn += 1;
                tokio::time::sleep(PAUSE).await;
            }
        });
    }

    /// Waits until each session has been to both replicas twice, besides any request under way.
    async fn more_rounds(&mut self) {
        let before = self.tally.lock().replies.clone();
        eventually(async || {
            assert!(self.clients.try_join_next().is_none(), "a request broke");
            let now = self.tally.lock().replies.clone();
            now.iter().zip(&before).all(|(now, then)| *now > then + 4)
        })
        .await;
    }

    async fn finish(self) -> Tally {
        self.stop.cancel();
        self.clients.join_all().await;
        Arc::into_inner(self.tally).unwrap().into_inner()
    }
}
