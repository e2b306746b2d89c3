//! Bodies: where they come from, and the pump that moves them in both directions.

mod fill;
mod pump;
mod respond;
mod upload;
mod upstream;

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Method, Version};
use tokio::sync::mpsc::UnboundedReceiver;

use self::fill::Delivery;
pub use self::respond::respond;
pub use self::upload::Upload;
pub use self::upstream::UpstreamBody;
use super::Failure;
use crate::files::FileBody;
use crate::http_cache::Excerpt;
use crate::wire::{Frame, Reply, Response};

/// A body in memory goes out in pieces of this size, so that a slow client's stall is noticed.
const PIECE: usize = 32 * 1024;

/// A response whose head is at hand, and whose body is to follow.
pub struct Message {
    pub head: Arc<Response>,
    pub body: Body,
}

impl Message {
    pub fn new(head: impl Into<Arc<Response>>, body: Body) -> Self {
        let head = head.into();
        Self { head, body }
    }

    /// A reply of Cirque's own, to a request with this method.
    pub fn reply(reply: Reply, method: &Method) -> Result<Self, Failure> {
        let head = Response::new(reply.status, Version::HTTP_11, reply.fields, method);
        let head = head.map_err(|_| Failure::BadResponse)?;
        Ok(Self::new(head, Body::Bytes(reply.body)))
    }
}

pub enum Body {
    Bytes(Bytes),
    Stored(Excerpt),
    /// The queue holds only what the fill holds too, which `max_object` bounds.
    Filling(UnboundedReceiver<Delivery>),
    /// At the client's pace.
    Upstream(UpstreamBody),
    File(Box<FileBody>),
}

impl Body {
    pub const EMPTY: Self = Self::Bytes(Bytes::new());

    fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        splice: bool,
    ) -> Poll<Result<Frame<'_>, Failure>> {
        if let Self::Filling(deliveries) = self {
            match ready!(deliveries.poll_recv(cx)) {
                Some(Delivery::Frame(frame)) => return Poll::Ready(frame),
                Some(Delivery::Rest(upstream)) => *self = Self::Upstream(upstream),
                None => {}
            }
        }
        Poll::Ready(match self {
            Self::Bytes(bytes) => {
                let piece = bytes.split_to(bytes.len().min(PIECE));
                Ok(Frame::new(piece, bytes.is_empty()))
            }
            Self::Stored(excerpt) => Ok(match excerpt.next() {
                Some(piece) => Frame::new(piece, excerpt.is_finished()),
                None => Frame::end(),
            }),
            Self::Filling(_) => Err(Failure::BackendClosed),
            Self::Upstream(upstream) => ready!(upstream.poll_frame(cx, splice)),
            Self::File(file) => {
                ready!(file.poll_frame(cx, splice)).map_err(|_| Failure::FileUnreadable)
            }
        })
    }

    /// All of it, or `None` as soon as it is over `limit`. The caller bounds the wait.
    pub async fn collect(&mut self, limit: usize) -> Result<Option<Vec<u8>>, Failure> {
        let mut whole = Vec::new();
        poll_fn(|cx| {
            while whole.len() <= limit {
                let frame = ready!(self.poll_frame(cx, false))?;
                whole.extend_from_slice(&frame.data);
                if frame.last {
                    return Poll::Ready(Ok(Some(std::mem::take(&mut whole))));
                }
            }
            Poll::Ready(Ok(None))
        })
        .await
    }

    fn upstream(&mut self) -> Option<&mut UpstreamBody> {
        match self {
            Self::Upstream(upstream) => Some(upstream),
            _ => None,
        }
    }
}
