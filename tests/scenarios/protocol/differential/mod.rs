//! Given the same bytes, the two lanes give the backend the same requests and the client the same
//! responses. [`message`] lists all that may differ.

mod case;
mod message;
mod peers;
mod stateful;

use std::collections::BTreeSet;
use std::ops::Range;

use http::Version;

use self::case::Case;
use self::message::Message;
use self::peers::{Backend, Transcript};
use self::stateful::{AFFINITY, CACHE, Feature};
use crate::harness::*;

const USUAL: [&str; 8] = [
    "200",
    "204",
    "304",
    "308",
    "502",
    "HEAD",
    "large response",
    "broken off",
];

/// `DIFFERENTIAL_SEEDS=1000..9000` tries others.
fn seeds() -> Range<u64> {
    let seeds = std::env::var("DIFFERENTIAL_SEEDS").unwrap_or("0..300".into());
    let (first, end) = seeds.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

async fn start(lane: Lane, backend: &Backend) -> Cirque {
    let edits = "{set: {X-Set: a}, remove: [X-A]}";
    let config = Config::of(lane, [backend.address()])
        .with("eject: {after: 0}")
        .pool("sticky", [backend.address()])
        .with("eject: {after: 0}")
        .affinity("mode: cookie")
        .pool("mcp", [backend.address()])
        .with("eject: {after: 0}")
        .affinity("mode: mcp")
        .top("threads: 1")
        .top("listeners: [{address: '127.0.0.1:0', h2c: true}]")
        .top("access_log: {to: none}")
        .top("limits: {header_size: 16KiB, body_size: 150000}")
        .route("{pool: web}")
        .route("{path: /compressed, pool: web, compress: true}")
        .route("{path: /cached, pool: web, cache: {}}")
        .route("{path: /cached/compressed, pool: web, cache: {}, compress: true}")
        .route("{path: /sticky, pool: sticky}")
        .route("{path: /mcp, pool: mcp}")
        .route("{path: /moved, redirect: {to: 'https://cirque.test'}}")
        .route(format!(
            "{{path: /edited, pool: web, strip_prefix: true, \
            request_headers: {edits}, response_headers: {edits}}}"
        ));
    Cirque::start(config).await
}

#[tokio::test]
async fn an_http_1_client_cannot_tell_the_lanes_apart() {
    let particular = ["103", "400", "413", "long request", "large request"];
    let features = [&USUAL[..], &particular].concat();
    compare(Version::HTTP_11, Case::new, seeds(), &features).await;
}

#[tokio::test]
async fn an_http_2_client_cannot_tell_the_lanes_apart() {
    let features = [&USUAL[..], &["413", "large request"]].concat();
    compare(Version::HTTP_2, Case::new, seeds(), &features).await;
}

#[tokio::test]
async fn nor_can_either_on_a_cached_route() {
    let features = ["hit", "stored", "fwd-status=304", "206", "304", "504"];
    compare_using(&CACHE, &features).await;
}

#[tokio::test]
async fn nor_can_either_with_affinity() {
    let features = ["cookie issued", "session known", "session unknown"];
    compare_using(&AFFINITY, &features).await;
}

async fn compare_using(feature: &Feature, wanted: &[&str]) {
    let case = |seed| Case::using(feature, seed);
    let over = |version| compare(version, case, seeds().step_by(3), wanted);
    tokio::join!(over(Version::HTTP_11), over(Version::HTTP_2));
}

/// Also makes sure that the cases reached the express lane, and had the `wanted` features.
async fn compare(
    version: Version,
    case: impl Fn(u64) -> Case,
    seeds: impl Iterator<Item = u64>,
    wanted: &[&str],
) {
    let backend = Backend::start();
    let express = start(Lane::Express, &backend).await;
    let general = start(Lane::General, &backend).await;

    let (mut differing, mut seen, mut requests) = (Vec::new(), BTreeSet::new(), 0);
    let mut last_requests = 0;
    for seed in seeds {
        let case = case(seed);
        let one = backend.play(&case, &express, version).await;
        let other = backend.play(&case, &general, version).await;
        if one != other {
            eprintln!("seed {seed}: {case:#?}\nexpress: {one:#?}\ngeneral: {other:#?}");
            differing.push(seed);
        }
        requests += case.turns.len() as u64;
        last_requests += u64::from(one.answers_last_request());
        seen.extend(features(&one));
    }

    assert_eq!(differing, [0; 0], "the lanes differ for these seeds");
    for &feature in wanted.iter().chain(&["chunked request"]) {
        assert!(seen.contains(feature), "no case had {feature}");
    }
    let served = async |cirque: &Cirque, lane: Lane| {
        let lane = [lane.label()];
        cirque.metric("cirque_lane_requests_total", &lane).await
    };
    assert_eq!(served(&general, Lane::Express).await, 0);
    assert_eq!(
        served(&express, Lane::General).await,
        0,
        "express left some"
    );
    let taken = served(&express, Lane::Express).await - last_requests;
    eprintln!("the express lane took {taken} of {requests} requests");
    // The rest are refused at the door, or come after the connection has closed.
    assert!(taken > requests * 2 / 5);
}

fn features(transcript: &Transcript) -> Vec<String> {
    let mut features = Vec::new();
    for (messages, word, kind) in [
        (&transcript.requests, 0, "request"),
        (&transcript.responses, 1, "response"),
    ] {
        for message in messages {
            features.extend(message.start.split(' ').nth(word).map(String::from));
            features.extend(features_of_fields(message, kind));
            match &message.body {
                Some(body) if body.0.len() > 64 * 1024 => features.push(format!("large {kind}")),
                Some(body) if body.0.len() > 16 * 1024 => features.push(format!("long {kind}")),
                Some(_) => {}
                None => features.push("broken off".into()),
            }
        }
    }
    features
}

fn features_of_fields(message: &Message, kind: &str) -> Vec<String> {
    let cache_status = message.field("cache-status").unwrap_or_default();
    let mut features: Vec<_> = cache_status.split("; ").map(String::from).collect();
    if message.field("transfer-encoding").is_some() {
        features.push(format!("chunked {kind}"));
    }
    let has = |name, text| {
        message
            .field(name)
            .is_some_and(|value| value.contains(text))
    };
    let sessions = [
        ("cookie issued", has("set-cookie", "cirque_sticky=")),
        (
            "session known",
            kind == "request" && has("mcp-session-id", ""),
        ),
        (
            "session unknown",
            message.start.contains(" 404") && has("proxy-status", ""),
        ),
    ];
    let shown = sessions.into_iter().filter(|(_, holds)| *holds);
    features.extend(shown.map(|(feature, _)| feature.into()));
    features
}
