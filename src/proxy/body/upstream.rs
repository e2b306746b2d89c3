//! The body of a backend's response, which may outlive the request that asked for it.

use std::task::{Context, Poll, Waker, ready};

use scopeguard::ScopeGuard;

use crate::proxy::Failure;
use crate::proxy::exchange::is_stream;
use crate::upstream::Dispatch;
use crate::upstream::client::Connection;
use crate::wire::{Frame, Framing, Response, Stream};

/// An error page is seldom in more pieces than this.
const FRAMES_DISCARDED: usize = 4;

type Attempt = (Connection, Dispatch);

/// When dropped, it ends the attempt and offers the connection to later requests.
pub struct UpstreamBody {
    attempt: ScopeGuard<Attempt, fn(Attempt)>,
    is_stream: bool,
    is_tunnel: bool,
}

impl UpstreamBody {
    pub fn new(connection: Connection, dispatch: Dispatch, head: &Response) -> Self {
        let recycle: fn(Attempt) = |(connection, dispatch)| dispatch.recycle(connection);
        Self {
            attempt: scopeguard::guard((connection, dispatch), recycle),
            is_stream: is_stream(head),
            is_tunnel: head.is_upgrade(),
        }
    }

    /// The index of its backend in the pool.
    pub fn backend(&self) -> Option<usize> {
        self.attempt.1.chosen()
    }

    /// Reads past what has arrived, which lets the connection be reused if that is all of it.
    pub fn discard(mut self) {
        let cx = &mut Context::from_waker(Waker::noop());
        for _ in 0..FRAMES_DISCARDED {
            if !matches!(self.poll_frame(cx, false), Poll::Ready(Ok(frame)) if !frame.last) {
                break;
            }
        }
    }

    /// For a body that has ended. Only a close ended it, and anyone on the way could have made that.
    pub(super) fn may_be_truncated(&mut self) -> bool {
        self.attempt.0.as_http1().is_some_and(|stream| {
            stream.incoming.framing() == Framing::UntilClose
                && stream.socket.socket.lacks_closure_alert()
        })
    }

    pub(super) fn stream(&mut self) -> &mut impl Stream {
        &mut self.attempt.0
    }

    pub(super) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        splice: bool,
    ) -> Poll<Result<Frame<'_>, Failure>> {
        Poll::Ready(match ready!(self.attempt.0.poll_frame(cx, splice)) {
            // A reset is an ordinary way to end a tunnel.
            Err(_) if self.is_tunnel => Ok(Frame::end()),
            frame => frame.map_err(|error| Failure::of_backend(&error)),
        })
    }

    /// Holds the failure against the backend, if it is the backend's.
    pub(super) fn fail(&mut self, failure: Failure) {
        let (connection, dispatch) = &mut *self.attempt;
        if let Some(fault) = failure.fault(self.is_stream) {
            if failure == Failure::ResponseTimeout {
                connection.retire();
            }
            dispatch.failed(fault);
        }
    }
}
