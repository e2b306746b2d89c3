//! A client that closes its sending side once its request is out, as `nc` does.

use crate::affinity::setting::is_held_back;
use crate::failures::assert_recorded;
use crate::harness::*;

const HALF_CLOSE: &str = "listeners: [{address: '127.0.0.1:0', half_close: true}]";

#[apply(on_both_lanes)]
async fn it_gets_its_reply_if_the_listener_allows_that(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).top(HALF_CLOSE)).await;
    let mut client = cirque.send("GET /hold HTTP/1.1\r\nHost: h\r\n\r\n").await;

    client.half_close().await;
    origin.until_requests(1).await;
    assert!(is_held_back(client.rest()).await);
    origin.release();

    assert_eq!(client.reply().await.status, 200);
    assert_eq!(client.rest().await, "");
    assert!(cirque.stdout.line("\" 200 ").await.ends_with("failure=-"));
}

#[apply(on_both_lanes)]
async fn so_does_one_that_sent_a_body(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).top(HALF_CLOSE)).await;
    let mut client = cirque
        .send("PUT / HTTP/1.1\r\nHost: h\r\nContent-Length: 5\r\n\r\nhello")
        .await;

    client.half_close().await;

    assert_eq!(client.reply().await.text(), "hello");
}

#[apply(on_both_lanes)]
async fn by_default_it_is_taken_to_have_left(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;
    let mut client = cirque.send("GET /hold HTTP/1.1\r\nHost: h\r\n\r\n").await;
    origin.until_requests(1).await;

    client.half_close().await;

    assert_recorded(&cirque, 499, "client_closed").await;
    assert_eq!(client.rest().await, "");
}
