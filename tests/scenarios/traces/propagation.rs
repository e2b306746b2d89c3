//! `traceparent` and `tracestate`, and which requests are sampled.

use xxhash_rust::xxh3::xxh3_128;

use super::collector::Collector;
use super::{CALLER, H2C, TRACE, traceparent};
use crate::harness::*;

const STATE: &str = "rojo=00f067aa0ba902b7,congo=t61rcWkgMzE";

fn continuing(client: &Client, parent: &str) -> Call {
    let call = client.get("/").header("traceparent", parent);
    call.header("tracestate", STATE)
}

#[track_caller]
fn assert_passed_on(request: &Received, parent: &str) {
    assert_eq!(request.header("traceparent"), Some(parent));
    assert_eq!(request.header("tracestate"), Some(STATE));
}

#[apply(on_both_lanes)]
async fn a_sampled_parent_is_joined_whatever_the_share(lane: Lane) {
    let (origin, collector) = (Origin::start("a"), Collector::start());
    let config = Config::of(lane, [&origin]).top(H2C);
    let cirque = Cirque::start(config.top(collector.tracing_with("sample: 0"))).await;

    for client in [cirque.client(), Client::h2c(cirque.address()).await] {
        continuing(&client, &traceparent("01")).await;
    }

    let spans = collector.last_spans_of(&cirque).await;
    for (request, received) in spans.requests::<2>().into_iter().zip(origin.requests()) {
        assert_eq!(request.trace, TRACE);
        assert_eq!(request.parent, CALLER);
        let [attempt] = spans.attempts(request);
        attempt.assert_parent_of(&received);
        assert_eq!(received.header("tracestate"), Some(STATE));
    }
}

#[apply(on_both_lanes)]
async fn a_request_that_is_not_sampled_passes_its_parent_on_or_gets_a_new_one(lane: Lane) {
    let (origin, collector) = (Origin::start("a"), Collector::start());
    let config = Config::of(lane, [&origin]);
    let cirque = Cirque::start(config.clone().top(collector.tracing())).await;

    continuing(&cirque.client(), &traceparent("00")).await;
    assert_passed_on(&origin.last_request(), &traceparent("00"));

    let never = collector.tracing_with("sample: 0, follow_parent: false");
    cirque.reload(config.top(never)).await;
    continuing(&cirque.client(), &traceparent("01")).await;
    assert_passed_on(&origin.last_request(), &traceparent("01"));

    continuing(&cirque.client(), "nonsense").await;
    let received = origin.last_request();
    let parts: Vec<_> = received.header("traceparent").unwrap().split('-').collect();
    assert_eq!((parts.len(), parts[0], parts[3]), (4, "00", "00"));
    for (id, digits) in [(parts[1], 32), (parts[2], 16)] {
        assert_eq!(id.len(), digits);
        assert_ne!(u128::from_str_radix(id, 16).unwrap(), 0);
    }
    assert_eq!(received.header("tracestate"), None);

    assert!(collector.last_spans_of(&cirque).await.0.is_empty());
}

#[apply(on_both_lanes)]
async fn a_parent_that_is_not_valid_is_replaced_by_a_new_trace(lane: Lane) {
    let (origin, collector) = (Origin::start("a"), Collector::start());
    let cirque = Cirque::start(Config::of(lane, [&origin]).top(collector.tracing())).await;
    let valid = traceparent("01");

    for parent in [
        String::new(),
        valid.to_uppercase(),
        valid.replace(TRACE, &"0".repeat(32)),
        valid.replace(CALLER, &"0".repeat(16)),
        valid.replace(TRACE, &TRACE[1..]),
        valid.replacen("00", "ff", 1),
        format!("{valid}-more"),
    ] {
        continuing(&cirque.client(), &parent).await;
    }
    let other = valid.replace(CALLER, "b7ad6b7169203331");
    continuing(&cirque.client(), &valid)
        .another_header("traceparent", &other)
        .await;
    cirque.get("/").header("tracestate", STATE).await;

    let spans = collector.last_spans_of(&cirque).await;
    let requests = spans.requests::<9>().into_iter().zip(origin.requests());
    for (case, (request, received)) in requests.enumerate() {
        assert_ne!(request.trace, TRACE, "case {case}");
        assert_eq!(request.parent, "", "case {case}");
        assert_eq!(received.header("tracestate"), None, "case {case}");
        let [attempt] = spans.attempts(request);
        attempt.assert_parent_of(&received);
    }
}

#[tokio::test]
async fn replicas_sample_the_same_share_of_trace_ids() {
    let (origin, collector) = (Origin::start("a"), Collector::start());
    let tracing = collector.tracing_with("sample: 0.25, follow_parent: false");
    let config = Config::of(Lane::Express, [&origin]).top(tracing);
    let sampled_by = async |cirque: &Cirque| {
        let (client, mut sampled) = (cirque.client(), Vec::new());
        for number in 0..160u8 {
            let trace = format!("{:032x}", xxh3_128(&[number]));
            continuing(&client, &format!("00-{trace}-{CALLER}-00")).await;
            let received = origin.last_request();
            if received.header("traceparent").unwrap().ends_with("-01") {
                sampled.push(trace);
            }
        }
        sampled
    };
    let (first, second) = (Cirque::start(&config).await, Cirque::start(&config).await);

    let sampled = sampled_by(&first).await;

    assert!((20..=60).contains(&sampled.len()), "{}", sampled.len());
    let spans = collector.last_spans_of(&first).await.0;
    assert_eq!(spans.len(), 2 * sampled.len());
    assert!(spans.iter().all(|span| sampled.contains(&span.trace)));
    assert_eq!(sampled_by(&second).await, sampled);
}

#[apply(on_both_lanes)]
async fn without_tracing_both_headers_pass_untouched(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;

    for parent in [traceparent("01"), "nonsense".to_owned()] {
        continuing(&cirque.client(), &parent).await;
        assert_passed_on(&origin.last_request(), &parent);
    }
    cirque.get("/").await;

    assert_eq!(origin.last_request().header("traceparent"), None);
    assert!(cirque.stats().await["tracing"].is_null());
}
