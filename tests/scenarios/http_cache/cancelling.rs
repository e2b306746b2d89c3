//! A client that leaves while its miss waits for the origin.

use super::setting::*;
use crate::failures::assert_recorded;

#[apply(on_both_lanes)]
async fn it_is_logged_as_gone_and_the_response_is_still_stored(lane: Lane) {
    for protocol in [Protocol::Http1, Protocol::Http2] {
        let origin = RawOrigin::start();
        let cirque = Cirque::start(cached(lane, &origin).h2c()).await;
        let client = Endpoint::request(protocol, cirque.address(), "GET", &[]).await;
        let mut backend = origin.accept().await;
        backend.head().await;

        match protocol {
            Protocol::Http1 => drop(client),
            Protocol::Http2 => client.reset(),
        }

        assert_recorded(&cirque, 499, "client_closed").await;
        backend.send(raw(200, FRESH, "late")).await;
        eventually(async || cirque.has("/").await).await;
        assert_eq!(cirque.get("/").await.text(), "late");
    }
}
