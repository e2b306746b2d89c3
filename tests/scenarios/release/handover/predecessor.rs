//! Runs a binary as the old process, with a script for its successor.

use std::fs;

use bytes::BytesMut;
use nix::sys::signal::Signal::SIGUSR2;
use tokio_util::codec::{Decoder, LengthDelimitedCodec};

use super::*;

/// Says `prepared`, after its length, and keeps all that it is sent.
const LISTENING_SUCCESSOR: &str = r#"#!/bin/sh
printf '\000\000\000\023{"type":"prepared"}' >&0
exec cat >heard
"#;
/// The listener's, the admin API's, and the byte that ends them.
const VERSION_BYTES: usize = 3;

pub async fn hear_out(program: &Path, backends: &Backends) -> Sent {
    let launch = Launch::run(backends.config()).program(program).installed();
    let launch = launch.file("script", LISTENING_SUCCESSOR).file("heard", "");
    let cirque = Cirque::ready(launch.spawn()).await;
    let origins @ [_, b, c] = &backends.origins;
    cirque.open_on(origins, "kept", "b").await;
    cirque.open_on(origins, "ended", "c").await;
    cirque.order(b, "drain").await;
    cirque.order(c, "disable").await;
    let heard = || decode(&fs::read(cirque.path("heard")).unwrap());
    let count = |kind: &str| {
        heard()
            .messages
            .iter()
            .filter(|it| it["type"] == kind)
            .count()
    };

    install(&cirque.path("script"), &cirque.path("cirque"));
    cirque.signal(SIGUSR2);
    eventually(async || count("go") == 1).await;
    cirque.post("/login/late").await;
    cirque.about(Method::DELETE, "ended").await;
    eventually(async || count("change") == 2).await;
    heard()
}

/// Leaves out a message that has not all arrived.
fn decode(bytes: &[u8]) -> Sent {
    let (versions, frames) = bytes.split_at_checked(VERSION_BYTES).unwrap_or_default();
    let (mut frames, mut codec) = (BytesMut::from(frames), LengthDelimitedCodec::new());
    let frames = std::iter::from_fn(|| codec.decode(&mut frames).unwrap());
    Sent {
        version_bytes: versions.into(),
        messages: frames
            .map(|it| serde_json::from_slice(&it).unwrap())
            .collect(),
    }
}
