//! The body of a backend's response, read apart from any client.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::RecvStream;
use tokio::time::Instant;

use super::Failure;
use super::exchange::{gap_limit, is_stream};
use super::setback::Setback;
use crate::config::Timeouts;
use crate::upstream::{Channel, Connection, Dispatch};
use crate::wire::{Decoder, Framing, Response, Timer};

pub struct Download {
    /// Holds the request's place on its backend.
    dispatch: Dispatch,
    feed: Option<Feed>,
    gap: Duration,
    streaming: bool,
    timer: Timer,
}

pub enum Feed {
    Http1 {
        connection: Connection,
        body: Decoder,
        until_close: bool,
        reusable: bool,
    },
    Http2 {
        stream: RecvStream,
        _channel: Channel,
    },
}

impl Download {
    pub fn new(dispatch: Dispatch, feed: Feed, head: &Response) -> Box<Self> {
        Box::new(Self {
            gap: gap_limit(&dispatch.pool().settings.timeouts, head),
            streaming: is_stream(head),
            dispatch,
            feed: Some(feed),
            timer: Timer::default(),
        })
    }

    pub fn timeouts(&self) -> &Timeouts {
        &self.dispatch.pool().settings.timeouts
    }

    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Failure>> {
        let Some(feed) = &mut self.feed else {
            return Poll::Ready(Ok(None));
        };
        let next = feed.poll_next(cx);
        let next = ready!(self.timer.poll_stall(cx, self.gap, next));
        let next = next.unwrap_or(Err(Failure::ResponseTimeout));
        if let Err(failure) = next
            && failure.counts_against_backend(self.streaming)
        {
            self.dispatch.failed();
        }
        Poll::Ready(next)
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if let Some(Feed::Http1 {
            connection,
            body,
            reusable: true,
            ..
        }) = self.feed.take()
            && body.is_done()
        {
            self.dispatch.recycle(connection, Instant::now());
        }
    }
}

impl Feed {
    pub fn http1(connection: Connection, head: &Response, request_sent: bool) -> Self {
        Self::Http1 {
            connection,
            body: Decoder::new(head.body),
            until_close: head.body == Framing::UntilClose,
            reusable: request_sent && head.keep_alive(),
        }
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Failure>> {
        match self {
            Self::Http1 {
                connection: Connection { link, .. },
                body,
                until_close,
                ..
            } => loop {
                let mut data = Vec::new();
                let used = body.decode(link.unread(), |piece| data.extend_from_slice(piece));
                link.consume(used.map_err(|_| Failure::BadResponse)?);
                if !data.is_empty() || body.is_done() {
                    return Poll::Ready(Ok((!data.is_empty()).then(|| data.into())));
                }
                if ready!(link.poll_fill(cx)).map_err(Failure::of_backend)? == 0 {
                    return Poll::Ready(until_close.then_some(None).ok_or(Failure::BackendClosed));
                }
            },
            Self::Http2 { stream, .. } => {
                let failure = |error| Setback::from(error).failure;
                let piece = ready!(stream.poll_data(cx)).transpose().map_err(failure)?;
                let length = piece.as_ref().map_or(0, Bytes::len);
                stream
                    .flow_control()
                    .release_capacity(length)
                    .map_err(failure)?;
                Poll::Ready(Ok(piece))
            }
        }
    }
}
