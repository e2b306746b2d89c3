//! What `check --connect` says of a Redis user's rights.

use super::*;
use crate::harness::redis::{Cluster, Sentinel};

const REQUIRED: &str =
    "info subscribe publish eval get mget set pttl pexpire hget hset hsetnx select";

async fn allow(redis: &Redis, rights: &str) {
    let rule = format!("ACL SETUSER cirque reset resetchannels on >hunter2 {rights}");
    redis.run::<()>(&rule).await;
}

#[tokio::test]
async fn each_lacking_right_is_named_with_what_is_lost() {
    let redis = Redis::start().await;
    let config = storing_at(&format!("{}/2", login("cirque:hunter2", &redis)));
    let required = REQUIRED.split(' ').map(|right| ("error", right));
    let optional = ["ping", "scan", "time", "wait"].map(|right| ("warning", right));

    for (kind, right) in required.chain(optional) {
        allow(&redis, &format!("~cirque:* &cirque:* +@all -{right}")).await;
        let words = format!("the user lacks the right +{right}, so ");
        check(&config).await.assert_lines(&[(kind, &words)]);
    }
    for (patterns, lacking) in [
        ("~other:* &*", "lacks the right ~cirque:*"),
        ("%R~cirque:* &*", "lacks the right ~cirque:*"),
        ("~* &other:*", "lacks the right &cirque:*"),
    ] {
        allow(&redis, &format!("{patterns} +@all")).await;
        check(&config).await.assert_lines(&[("error", lacking)]);
    }
}

#[tokio::test]
async fn a_user_with_no_rights_is_told_of_them_all_at_once() {
    let redis = Redis::start().await;
    allow(&redis, "").await;

    let report = check(storing_at(&format!(
        "{}/2",
        login("cirque:hunter2", &redis)
    )))
    .await;

    for right in REQUIRED.split(' ') {
        report.assert_has("error", &format!("lacks the right +{right},"));
    }
}

/// So the manual and the check cannot drift apart.
#[tokio::test]
async fn the_documented_user_has_no_error_and_needs_each_right_that_the_check_asks_for() {
    let manual = include_str!("../../../docs/store.md");
    let rule = manual.lines().find(|line| line.starts_with("user cirque "));
    let redis = Redis::with(rule.unwrap()).await;
    let config = storing_at(&format!("{}/2", login("cirque:PASSWORD", &redis)));

    let report = check(&config).await;
    assert!(report.0.contains("errors: 0,"), "{}", report.0);

    for right in rule
        .unwrap()
        .split(' ')
        .filter_map(|it| it.strip_prefix('+'))
    {
        redis
            .run::<()>(&format!("ACL SETUSER cirque -{right}"))
            .await;
        check(&config).await.assert_has("", &format!("+{right},"));
    }
}

#[tokio::test]
async fn a_command_that_is_renamed_away_is_named() {
    let redis = Redis::with("rename-command EVAL \"\"").await;

    let report = check(storing_at(&redis.url())).await;

    report.assert_lines(&[("error", "EVAL")]);
}

#[tokio::test]
async fn each_primary_of_a_cluster_is_tried_with_the_rights_of_a_cluster() {
    let cluster = Cluster::start().await;
    for (node, lacking) in cluster.nodes.iter().zip(["", " -asking", " -readonly"]) {
        allow(node, &format!("~cirque:* &cirque:* +@all{lacking}")).await;
    }
    let seed = login("cirque:hunter2", &cluster.nodes[0]);
    let config = with_store(format!("cluster: ['{seed}'], {PATIENT}"));
    let of =
        |node: usize, words| format!("store 127.0.0.1:{}: {words}", cluster.nodes[node].port());

    let report = check(&config).await;

    report.assert_has("ok", &of(0, ""));
    report.assert_has("error", &of(1, "the user lacks the right +asking,"));
    report.assert_has("warning", &of(2, "the user lacks the right +readonly,"));
    report.assert_has("servers", "4, errors: 1, warnings: 1");

    allow(&cluster.nodes[0], "~* &* +@all -cluster|slots").await;
    (check(&config).await).assert_lines(&[("error", "lacks the right +cluster|slots,")]);
}

#[tokio::test]
async fn each_sentinel_is_tried_and_then_their_primary_once() {
    let mut set = Sentinel::start().await;
    for (sentinel, lacking) in set.sentinels.iter().zip(["", " -sentinel|replicas", ""]) {
        allow(sentinel, &format!("+@all{lacking}")).await;
    }
    let nodes = set.sentinels.iter().map(|it| login("cirque:hunter2", it));
    let nodes: Vec<_> = nodes.collect();
    let config = |master| {
        let sentinel = format!("sentinel: {{master: {master}, nodes: {nodes:?}}}");
        with_store(format!("{sentinel}, ack: quorum, {PATIENT}"))
    };
    let primary = format!("127.0.0.1:{}", set.servers[0].port());
    (check(config("other")).await).assert_lines(&[("error", "`sentinel.master`"); 3]);
    set.sentinels[2].stop();

    check(config(Sentinel::MASTER)).await.assert_lines(&[
        ("ok", &format!("it names {primary}")),
        ("warning", "lacks the right +sentinel|replicas,"),
        ("error", "Connection refused"),
        ("ok", &format!("store {primary}: ")),
        ("ok", "store's replica "),
        ("ok", "store's replica "),
    ]);

    allow(&set.servers[0], "~* &* +@all").await;
    let url = login("cirque:hunter2", &set.servers[0]);
    let sentinel = format!("{{master: {}, nodes: {:?}}}", Sentinel::MASTER, &nodes[..1]);
    let report = check(with_store(format!(
        "url: '{url}', sentinel: {sentinel}, {PATIENT}"
    )))
    .await;
    report.assert_has("warning  store's replica", "password");

    allow(&set.sentinels[0], "+@all -sentinel|master").await;
    (check(config(Sentinel::MASTER)).await)
        .assert_has("error", "lacks the right +sentinel|master,");
    let as_url = storing_at(&set.sentinels[1].url());
    (check(as_url).await).assert_lines(&[("error", "it is a sentinel")]);
}

#[tokio::test]
async fn the_server_of_a_redis_route_needs_only_the_rights_to_read() {
    let redis = Redis::start().await;
    let config = serving_keys(&login("cirque:hunter2", &redis), "key_prefix: 'public:'");

    for (change, kind, words) in [
        ("+ping", "ok", "read and tracked"),
        ("-strlen", "error", "lacks the right +strlen,"),
        ("-client|tracking", "warning", "only after `ttl`"),
        (
            "resetkeys ~public:a",
            "warning",
            "lacks the right ~public:*",
        ),
    ] {
        let rights = "~public:* +getrange +strlen +pttl +client|tracking";
        allow(&redis, &format!("{rights} {change}")).await;
        check(&config).await.assert_lines(&[(kind, words)]);
    }
    assert_eq!(redis.run::<u64>("DBSIZE").await, 0);
}

#[tokio::test]
async fn the_manual_s_rights_are_enough_for_shared_responses_and_each_is_needed() {
    let manual = |page: &str| {
        std::fs::read_to_string(format!("{}/docs/{page}.md", env!("CARGO_MANIFEST_DIR"))).unwrap()
    };
    let (store, tiers) = (manual("store"), manual("cache-tiers"));
    let usual = store
        .lines()
        .find_map(|it| it.strip_prefix("user cirque on >PASSWORD "))
        .unwrap();
    let more = tiers.lines().find(|it| it.starts_with("+del ")).unwrap();
    let redis = Redis::start().await;
    let config = format!(
        "listeners: [{{address: '127.0.0.1:0'}}]\nstore: {{url: '{}', {PATIENT}}}\n\
        pools: {{web: {{backends: ['127.0.0.1:{}']}}}}\nroutes: [{{pool: web, cache: {{shared: true}}}}]",
        login("cirque:hunter2", &redis),
        redis.port(),
    );

    allow(&redis, &format!("{usual} {more}")).await;
    check(&config).await.assert_has("ok", "Redis for responses");
    for right in more.split(' ') {
        allow(
            &redis,
            &format!("{usual} {more} {}", right.replace('+', "-")),
        )
        .await;
        check(&config)
            .await
            .assert_has("error", "Redis for responses");
    }
}
