//! Stores a body in the cache at the backend's pace, whatever its clients' is.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::ops::Range;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::{Body, UpstreamBody};
use crate::http_cache::{Fill, Refusal};
use crate::proxy::Failure;
use crate::wire::{Fields, Frame};

/// How long a fill waits for its backend.
#[derive(Clone, Copy)]
pub struct Patience {
    /// For each piece.
    pub gap: Duration,
    /// For the whole of a body of unknown length. One that takes longer is a stream, and is not kept.
    pub whole: Duration,
}

impl Body {
    /// This range of the body, as it arrives. The fill goes on when the client has left.
    pub fn filling(
        fill: Fill,
        upstream: UpstreamBody,
        range: Range<u64>,
        patience: Patience,
    ) -> Self {
        let body = match range.is_empty() {
            true => Self::EMPTY,
            false => Self::Arriving(Box::new(fill.reader(range))),
        };
        let mut filling = Box::pin(run(fill, upstream, patience));
        // Most bodies come with their head, and are then stored before the client has any of it.
        if filling
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
            .is_pending()
        {
            tokio::spawn(filling);
        }
        body
    }
}

async fn run(mut fill: Fill, mut upstream: UpstreamBody, patience: Patience) {
    let deadline = fill
        .expected_length()
        .is_none()
        .then(|| Instant::now() + patience.whole);
    let mut is_published = false;
    let trailers = loop {
        let at_hand = poll_fn(|cx| Poll::Ready(poll_piece(cx, &mut upstream, &mut fill))).await;
        let piece = match at_hand {
            Poll::Ready(piece) => piece,
            Poll::Pending => {
                if !std::mem::replace(&mut is_published, true) {
                    fill.publish();
                }
                next_piece(&mut upstream, &mut fill, patience.gap, deadline).await
            }
        };
        match piece {
            Ok(Piece::Last(trailers)) => break trailers,
            Ok(Piece::More) => {}
            Err(Failure::ClientClosed) => return,
            Err(failure) => {
                upstream.fail(failure);
                return fill.fail(kind_of(failure));
            }
        }
        if fill.is_spilled() && !std::mem::replace(&mut is_published, true) {
            fill.publish();
        }
        if !fill.make_room().await {
            return;
        }
    };
    if upstream.may_be_truncated() {
        fill.give_up(Refusal::Incomplete);
    }
    drop(upstream);
    fill.finish(trailers).await;
}

enum Piece {
    More,
    Last(Option<Box<Fields>>),
}

fn poll_piece(
    cx: &mut Context<'_>,
    upstream: &mut UpstreamBody,
    fill: &mut Fill,
) -> Poll<Result<Piece, Failure>> {
    upstream.poll_frame(cx, false).map_ok(
        |Frame {
             data,
             last,
             trailers,
             ..
         }| {
            if !data.is_empty() {
                fill.push(&data);
            }
            // A client that has the last byte may ask again at once.
            if last || fill.is_whole() {
                Piece::Last(trailers)
            } else {
                Piece::More
            }
        },
    )
}

/// Fails with `ClientClosed` once nobody wants the body.
async fn next_piece(
    upstream: &mut UpstreamBody,
    fill: &mut Fill,
    gap: Duration,
    deadline: Option<Instant>,
) -> Result<Piece, Failure> {
    let mut too_slow = pin!(
        deadline
            .filter(|_| fill.is_kept())
            .map(tokio::time::sleep_until)
    );
    let next = poll_fn(|cx| {
        if too_slow
            .as_mut()
            .as_pin_mut()
            .is_some_and(|it| it.poll(cx).is_ready())
        {
            fill.give_up(Refusal::TooSlow);
        }
        match pin!(fill.until_unwanted()).poll(cx) {
            Poll::Ready(()) => return Poll::Ready(Err(Failure::ClientClosed)),
            Poll::Pending => {}
        }
        poll_piece(cx, upstream, fill)
    });
    timeout(gap, next)
        .await
        .unwrap_or(Err(Failure::ResponseTimeout))
}

fn kind_of(failure: Failure) -> ErrorKind {
    match failure {
        Failure::ResponseTimeout => ErrorKind::TimedOut,
        Failure::BadResponse => ErrorKind::InvalidData,
        _ => ErrorKind::UnexpectedEof,
    }
}

/// For a client of the fill.
pub fn failure_of(kind: ErrorKind) -> Failure {
    match kind {
        ErrorKind::TimedOut => Failure::ResponseTimeout,
        ErrorKind::InvalidData => Failure::BadResponse,
        ErrorKind::UnexpectedEof => Failure::BackendClosed,
        // It has read too slowly for a body that others get too.
        ErrorKind::WriteZero => Failure::ClientTimeout,
        _ => Failure::FileUnreadable,
    }
}
