//! A body that is made of others.

use std::task::{Context, Poll, ready};

use futures::StreamExt;
use futures::stream::BoxStream;

use super::Body;
use crate::proxy::Failure;
use crate::wire::Frame;

pub struct Chain {
    /// `None` between two of them.
    current: Option<Body>,
    rest: BoxStream<'static, Result<Body, Failure>>,
    /// Bytes, of all of them together.
    left: u64,
}

impl Chain {
    pub fn new(first: Body, rest: BoxStream<'static, Result<Body, Failure>>, length: u64) -> Self {
        Self {
            current: Some(first),
            rest,
            left: length,
        }
    }

    pub(super) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        splice: bool,
    ) -> Poll<Result<Frame<'static>, Failure>> {
        loop {
            let body = match &mut self.current {
                Some(body) => body,
                none => {
                    none.insert(ready!(self.rest.poll_next_unpin(cx)).ok_or(Failure::BadResponse)??)
                }
            };
            let mut frame = ready!(body.poll_frame(cx, splice))?.into_owned();
            self.current.take_if(|_| frame.last);
            self.left = self.left.saturating_sub(frame.length() as u64);
            (frame.last, frame.trailers) = (self.left == 0, None);
            if frame.last || frame.length() > 0 {
                return Poll::Ready(Ok(frame));
            }
        }
    }
}
