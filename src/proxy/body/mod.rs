//! Bodies: where they come from, and the pump that moves them in both directions.

mod chain;
mod fill;
mod pump;
mod respond;
mod upload;
mod upstream;

use std::future::poll_fn;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Method, Version};

pub use self::chain::Chain;
pub use self::fill::Patience;
pub use self::pump::{Pump, PumpError, Source, State};
pub use self::respond::respond;
pub use self::upload::Upload;
pub use self::upstream::UpstreamBody;
use super::Failure;
use crate::files::FileBody;
use crate::http_cache::{Content, Excerpt, FeedReader};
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
    /// From a fetch that the cache keeps.
    Arriving(Box<FeedReader>),
    /// One body after another, each asked for when the last has been sent.
    Chain(Box<Chain>),
    /// At the client's pace.
    Upstream(UpstreamBody),
    File(Box<FileBody>),
}

impl Body {
    pub const EMPTY: Self = Self::Bytes(Bytes::new());

    /// This range of a body that the cache has. `None` if it is in slices.
    pub fn of_content(content: &Content, range: Range<usize>) -> Option<Self> {
        let wide = range.start as u64..range.end as u64;
        Some(match content {
            Content::Memory(pieces) => Self::Stored(Excerpt::new(pieces, range)),
            _ if range.is_empty() => Self::EMPTY,
            Content::Arriving(start) => Self::Arriving(Box::new(start.fork(wide))),
            Content::Disk(file) => Self::File(Box::new(FileBody::new(file.clone(), wide))),
            Content::Sliced(_) => return None,
        })
    }

    fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        splice: bool,
    ) -> Poll<Result<Frame<'_>, Failure>> {
        Poll::Ready(match self {
            Self::Bytes(bytes) => {
                let piece = bytes.split_to(bytes.len().min(PIECE));
                Ok(Frame::new(piece, bytes.is_empty()))
            }
            Self::Stored(excerpt) => Ok(match excerpt.next() {
                Some(piece) => Frame::new(piece, excerpt.is_finished()),
                None => Frame::end(),
            }),
            Self::Arriving(reader) => {
                ready!(reader.poll_frame(cx)).map_err(|error| fill::failure_of(error.kind()))
            }
            Self::Chain(chain) => ready!(chain.poll_frame(cx, splice)),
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
