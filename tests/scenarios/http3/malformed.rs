//! Clients that break the rules harm nobody else, and no backend takes their requests for whole.

use super::setting::Outcome::{Closed, Reset, Status};
use super::setting::*;

/// A type that RFC 9114 keeps for frames that mean nothing.
const RESERVED: u64 = 0x21;
const ENABLE_CONNECT_PROTOCOL: u64 = 0x8;

async fn start(origin: &Origin) -> Site {
    let config = Config::of(Lane::Express, [origin]);
    Site::start(config.top(format!("limits: {{{UNHURRIED}}}"))).await
}

#[tokio::test]
async fn a_malformed_request_is_refused_on_its_own_stream() {
    let origin = Origin::start("a");
    let site = start(&origin).await;
    let client = site.raw().await;
    let mut cases = Vec::new();
    for (length, pieces) in [
        ("5", &[][..]),
        ("10", &["12345"]),
        ("5", &["1234567890"]),
        ("5", &["12345", "67890"]),
        ("0", &["12345"]),
        ("five", &["12345"]),
    ] {
        let mut bytes = head("POST", "/bad", &[("content-length", length)]);
        bytes.extend(pieces.iter().flat_map(|piece| frame(DATA, piece)));
        cases.push((format!("{pieces:?} as {length} bytes"), bytes));
    }
    for field in [
        ("connection", "keep-alive"),
        ("keep-alive", "timeout=5"),
        ("proxy-connection", "keep-alive"),
        ("transfer-encoding", "chunked"),
        ("upgrade", "websocket"),
        ("te", "gzip"),
        ("x-split", "a\r\nx-forged: b"),
        ("X-Capitals", "a"),
    ] {
        cases.push((format!("{field:?}"), head("GET", "/bad", &[field])));
    }
    let no_method = [
        (":scheme", "https"),
        (":authority", HOST),
        (":path", "/bad"),
    ];
    cases.push(("no method".into(), headers(&no_method)));

    for (case, bytes) in cases {
        let outcome = client.outcome(bytes).await;
        assert!(
            matches!(outcome, Status(400) | Reset(_)),
            "{case}: {outcome:?}"
        );
    }

    assert_eq!(client.outcome(head("GET", "/", &[])).await, Status(200));
    let offered = client.settings.get(&ENABLE_CONNECT_PROTOCOL);
    assert!(matches!(offered, None | Some(0)), "WebSocket is offered");
    site.assert_unharmed().await;
    assert_none_whole(&origin, "/bad");
}

#[tokio::test]
async fn broken_framing_ends_at_most_its_own_connection() {
    let origin = Origin::start("a");
    let site = start(&origin).await;
    let bystander = site.connect().await;
    let mut held = bystander.ask("POST", "/hold", &[], "kept").await;
    let post = |rest: &[u8]| [&head("POST", "/bad", &[]), rest].concat();

    for (case, bytes) in [
        ("DATA cut short", post(&frame(DATA, "12345")[..4])),
        ("DATA with no payload", post(&announce(DATA, 5))),
        ("a length cut short", post(&announce(DATA, 1000)[..2])),
        ("SETTINGS in a request", post(&frame(SETTINGS, ""))),
        ("HEADERS cut short", post(&[])[..20].to_vec()),
        ("DATA first", frame(DATA, "12345")),
        ("no such table entry", frame(HEADERS, [0, 0, 0xff, 0x7f])),
    ] {
        let outcome = site.raw().await.outcome(bytes).await;
        let is_refused = matches!(outcome, Status(400) | Reset(_) | Closed(_));
        assert!(is_refused, "{case}: {outcome:?}");
    }

    for kind in [GOAWAY, SETTINGS] {
        let mut client = site.raw().await;
        client.send_control(announce(kind, 1 << 30)).await;
        client.send_control(vec![0; LARGE]).await;
        assert_ne!(client.until_closed().await, Closed(H3_NO_ERROR));
    }

    origin.release();
    assert_eq!(held.reply().await.text(), "kept");
    site.assert_unharmed().await;
    assert_none_whole(&origin, "/bad");
}

#[tokio::test]
async fn empty_data_and_unknown_frames_are_skipped() {
    let origin = Origin::start("a");
    let site = start(&origin).await;
    let mut client = site.raw().await;
    client.send_control(frame(RESERVED, "anything")).await;

    for fields in [&[][..], &[("content-length", "6")]] {
        let frames = [
            frame(RESERVED, pattern(100_000)),
            head("POST", "/", fields),
            frame(DATA, ""),
            frame(DATA, "one"),
            frame(DATA, "").repeat(20),
            frame(RESERVED, pattern(LARGE)),
            frame(DATA, "two"),
            frame(RESERVED, ""),
            frame(DATA, ""),
        ];
        assert_eq!(client.outcome(frames.concat()).await, Status(200));
        assert_eq!(origin.last_request().body.unwrap(), "onetwo");
    }
    site.assert_unharmed().await;
}

#[tokio::test]
async fn a_target_that_a_uri_may_not_hold_is_escaped_as_in_http2() {
    let origin = Origin::start("a");
    let site = start(&origin).await;

    let outcome = site
        .raw()
        .await
        .outcome(head("GET", "/a<b>?x=\"1\"", &[]))
        .await;

    assert_eq!(outcome, Status(200));
    assert_eq!(origin.last_request().target, "/a%3Cb%3E?x=%221%22");
}
