//! How many streams, and how many bytes, one client's connection may have under way.

use super::TO_HTTP2;
use crate::harness::*;

const MAX_CONCURRENT_STREAMS: u16 = 3;
const ENABLE_CONNECT_PROTOCOL: u16 = 8;

const STREAM_WINDOW: usize = 1 << 20;
const CONNECTION_WINDOW: usize = 16 << 20;
const FRAME: usize = 16 << 10;

/// A connection that has had Cirque's settings and its first window update.
async fn settled(cirque: &Cirque) -> Frames {
    let mut frames = Frames::connect(cirque.address()).await;
    eventually(async || {
        frames.round_trip().await;
        frames.window(0) > 65_535
    })
    .await;
    frames
}

#[apply(on_both_lanes)]
async fn the_settings_state_the_windows_the_streams_and_websocket(lane: Lane) {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).h2c()).await;

    let frames = settled(&cirque).await;

    assert_eq!(frames.window(1), STREAM_WINDOW);
    assert_eq!(frames.window(0), CONNECTION_WINDOW);
    assert_eq!(frames.settings[&MAX_CONCURRENT_STREAMS], 256);
    let offers_websocket = frames.settings.get(&ENABLE_CONNECT_PROTOCOL) == Some(&1);
    assert_eq!(offers_websocket, lane == Lane::Express);
}

#[tokio::test]
async fn the_number_of_streams_may_be_set_from_1_to_4096() {
    let origin = Origin::start("a");
    let allowing = |streams: u32| {
        let config = Config::of(Lane::Express, [&origin]).h2c();
        config.top(format!("limits: {{streams: {streams}}}"))
    };

    for streams in [1, 4096] {
        let cirque = Cirque::start(allowing(streams)).await;
        assert_eq!(
            settled(&cirque).await.settings[&MAX_CONCURRENT_STREAMS],
            streams
        );
    }
    for streams in [0, 4097] {
        let refused = Launch::run(allowing(streams)).spawn();
        assert!(!refused.exit().await.success());
        refused.stderr.line("streams").await;
    }
}

#[apply(on_both_lanes)]
async fn one_connection_carries_150_open_grpc_calls(lane: Lane) {
    let origin = GrpcOrigin::start("a");
    let cirque = Cirque::start(Config::of(lane, [&origin]).h2c().with(TO_HTTP2)).await;
    let mut client = GrpcClient::over(dial(cirque.address()).await).await;

    let mut calls = Vec::new();
    for _ in 0..150 {
        calls.push(client.converse().await.unwrap());
    }

    for (index, (say, answers)) in calls.iter_mut().enumerate() {
        say.send(index.to_string()).unwrap();
        let answer = patiently(answers.message()).await.unwrap();
        assert_eq!(answer, Some(format!("a: {index}")));
    }
}

#[apply(on_both_lanes)]
async fn uploads_that_no_backend_reads_stop_at_about_the_connections_window(lane: Lane) {
    let origin = Http2Origin::start();
    let config = Config::of(lane, [&origin]).h2c().with(TO_HTTP2);
    let cirque = Cirque::start(config.top("limits: {body_size: 1GiB}")).await;
    let mut frames = settled(&cirque).await;
    // Their own windows add up to three times the connection's.
    let streams = (1..).step_by(2).take(3 * CONNECTION_WINDOW / STREAM_WINDOW);
    let mut unread = Vec::new();
    for stream in streams.clone() {
        frames.head(stream, &[], false);
        frames.flush().await;
        unread.push(origin.next().await);
    }

    // A slow machine can only make this stop sooner, and never before the first window is spent.
    let (piece, mut sent) = ("x".repeat(FRAME), 0);
    loop {
        let before = sent;
        for stream in streams.clone() {
            if frames.window(0).min(frames.window(stream)) >= FRAME {
                frames.data(stream, &piece, false);
                sent += FRAME;
            }
        }
        if sent == before {
            break;
        }
        frames.round_trip().await;
        // The backend's own windows, and a buffer for each stream, come on top of the bound.
        assert!(sent < 2 * CONNECTION_WINDOW, "{sent} bytes were let in");
    }

    assert!(sent >= CONNECTION_WINDOW, "only {sent} bytes were let in");
}
