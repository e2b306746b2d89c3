//! Stores a body in the cache at the backend's pace, whatever the client's is.

use std::future::poll_fn;
use std::time::Duration;

use futures::FutureExt;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::time::{Instant, timeout_at};

use super::{Body, UpstreamBody};
use crate::http_cache::Fill;
use crate::proxy::Failure;
use crate::wire::Frame;

pub enum Delivery {
    Frame(Result<Frame<'static>, Failure>),
    /// The cache wants no more of it, so the rest goes at the client's pace.
    Rest(UpstreamBody),
}

impl Body {
    /// A body that takes longer than `limit` is a stream, which nobody should wait for.
    pub fn filling(fill: Fill, upstream: UpstreamBody, limit: Duration) -> Self {
        let (client, deliveries) = unbounded_channel();
        let mut filling = Box::pin(run(fill, upstream, client, Instant::now() + limit));
        // Most bodies come with their head, and are then stored before the client has any of it.
        if filling.as_mut().now_or_never().is_none() {
            tokio::spawn(filling);
        }
        Self::Filling(deliveries)
    }
}

async fn run(
    mut fill: Fill,
    mut upstream: UpstreamBody,
    client: UnboundedSender<Delivery>,
    deadline: Instant,
) {
    // The fill goes on when the client has left.
    let deliver = |frame| drop(client.send(Delivery::Frame(frame)));
    loop {
        let next = poll_fn(|cx| upstream.poll_frame(cx, false).map_ok(Frame::into_owned));
        let mut frame = match timeout_at(deadline, next).await {
            Ok(Ok(frame)) => frame,
            Ok(Err(failure)) => {
                upstream.fail(failure);
                return deliver(Err(failure));
            }
            Err(_) => break,
        };
        if !frame.data.is_empty() {
            let Some(kept) = fill.push(&frame.data) else {
                deliver(Ok(frame));
                break;
            };
            frame.data = kept.into();
        }
        // A client that has the last byte may ask again at once.
        frame.last |= fill.is_whole();
        if frame.last {
            fill.finish();
            return deliver(Ok(frame));
        }
        deliver(Ok(frame));
    }
    fill.give_up();
    let _ = client.send(Delivery::Rest(upstream));
}
