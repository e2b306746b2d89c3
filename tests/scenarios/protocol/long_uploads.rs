//! Long uploads of a stated length, which the express lane splices from socket to socket.

use crate::harness::*;

#[apply(on_both_lanes)]
async fn the_bytes_after_one_are_the_next_request(lane: Lane) {
    let origin = Origin::start("a");
    origin.handle(async |request| respond(200, request.target));
    let cirque = Cirque::start(Config::of(lane, [&origin])).await;
    // Neither is a whole number of pages, so a splice that runs on takes some of what follows.
    let bodies = [pattern((3 << 20) + 1), pattern((1 << 20) - 1)];
    let put = |index: usize| {
        let length = bodies[index].len();
        let head = format!("PUT /{index} HTTP/1.1\r\nHost: h\r\nContent-Length: {length}\r\n\r\n");
        [head.as_bytes(), &bodies[index]].concat()
    };

    let mut client = cirque.send([put(0), put(1), GET.into()].concat()).await;

    for target in ["/0", "/1", "/"] {
        assert_eq!(client.reply().await.text(), target);
    }
    let requests = origin.requests();
    assert_eq!(requests.len(), 3);
    for (request, body) in requests.iter().zip(&bodies) {
        assert!(request.body.as_ref() == Some(body));
    }
    // Bytes that were spliced past the body's end would have reached the backend without this.
    assert!(
        requests
            .iter()
            .all(|request| request.header("x-forwarded-for").is_some())
    );
}
