//! `Max-Forwards`, as RFC 9110 asks of an intermediary.

use http::Method;

use crate::failures::assert_recorded;
use crate::harness::*;

/// An origin, and a client of each protocol.
async fn start(lane: Lane) -> (Origin, Cirque, [Client; 2]) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).h2c()).await;
    let clients = [cirque.client(), cirque.h2c().await];
    (origin, cirque, clients)
}

#[apply(on_both_lanes)]
async fn at_zero_cirque_answers_options_itself(lane: Lane) {
    let (origin, _cirque, clients) = start(lane).await;

    for client in clients {
        let reply = client
            .request(Method::OPTIONS, "/")
            .header("max-forwards", "0")
            .await;

        assert_eq!((reply.status, &*reply.text()), (200, ""));
    }
    assert!(origin.requests().is_empty());
}

#[apply(on_both_lanes)]
async fn at_zero_cirque_refuses_trace(lane: Lane) {
    let (origin, cirque, [client, _]) = start(lane).await;

    let reply = client
        .request(Method::TRACE, "/")
        .header("max-forwards", "0")
        .await;

    assert_eq!(reply.status, 405);
    assert!(reply.header("allow").unwrap().contains("GET"));
    assert_recorded(&cirque, 405, "trace_refused").await;
    assert!(origin.requests().is_empty());
}

#[apply(on_both_lanes)]
async fn it_is_counted_down_for_those_two_methods_only(lane: Lane) {
    let (origin, _cirque, clients) = start(lane).await;

    for client in clients {
        for (method, sent, forwarded) in [
            (Method::GET, "0", "0"),
            (Method::POST, "5", "5"),
            (Method::OPTIONS, "1", "0"),
            (Method::TRACE, "10", "9"),
        ] {
            let reply = client
                .request(method, "/")
                .header("max-forwards", sent)
                .await;

            assert_eq!(reply.origin(), "a");
            assert_eq!(
                origin.last_request().header("max-forwards"),
                Some(forwarded)
            );
        }
    }
}
