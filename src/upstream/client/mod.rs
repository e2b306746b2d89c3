//! The one client for backends, over HTTP/1 and HTTP/2. Requests, probes and the cache all use it.

mod http1;
mod http2;
mod pool;
mod private;
mod retry;

use std::borrow::Cow;
use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use http::Method;

use self::http1::Http1Connection;
use self::http2::{Http2Connection, Http2Request};
pub use self::pool::ConnectionPool;
pub use self::private::{Announcement, PrivateConnections};
pub use self::retry::{Attempts, Progress, send};
use super::endpoint::Purpose;
use super::{DialError, Endpoint, running_time};
use crate::config::Protocol;
use crate::wire::{FieldSink, Frame, Framing, Http1Stream, Response, Stream};

/// A request's head, in the terms of HTTP/1.1.
pub trait RequestHead {
    fn method(&self) -> &Method;

    fn target(&self) -> Cow<'_, [u8]>;

    /// All but `Transfer-Encoding`.
    fn write_fields(&self, out: &mut impl FieldSink);

    fn body(&self) -> Framing;
}

/// Carries one request: a whole HTTP/1 connection, or a stream of an HTTP/2 one.
#[derive(Debug)]
pub struct Connection {
    transport: Transport,
    is_reused: bool,
    /// Of all the heads that have come for this request.
    head_bytes: usize,
}

#[derive(Debug)]
enum Transport {
    Http1(Box<Http1Connection>),
    Http2(Box<Http2Request>),
}

impl Connection {
    fn new(transport: Transport, is_reused: bool) -> Self {
        Self {
            transport,
            is_reused,
            head_bytes: 0,
        }
    }

    /// A new one, which no pool knows of. `header` is the PROXY header that names its client.
    pub(super) async fn open(
        to: &Endpoint,
        header: Option<&[u8]>,
        limit: Duration,
    ) -> Result<Self, DialError> {
        let opening = async {
            let socket = to.connect(header, Purpose::Http).await?;
            Ok(match to.protocol {
                Protocol::Http1 => Transport::Http1(Http1Connection::new(socket)),
                Protocol::Http2 => Http2Connection::handshake(socket, to).await?.request(),
            })
        };
        let opened = Box::pin(running_time::within(limit, opening)).await;
        let opened: Result<_, DialError> = opened.unwrap_or(Err(DialError::TimedOut));
        Ok(Self::new(opened?, false))
    }

    /// Queues the head. The body, and the flush, are for its [`Stream`] methods.
    pub fn send_request(&mut self, head: &impl RequestHead) -> io::Result<()> {
        match &mut self.transport {
            Transport::Http1(connection) => connection.send_request(head),
            Transport::Http2(request) => request.send(head)?,
        }
        Ok(())
    }

    /// The next head, interim or final, in answer to a request with this method.
    pub fn poll_response(
        &mut self,
        cx: &mut Context<'_>,
        method: &Method,
    ) -> Poll<io::Result<Response>> {
        let response = std::task::ready!(match &mut self.transport {
            Transport::Http1(connection) => connection.poll_response(cx, method),
            Transport::Http2(request) => request.poll_response(cx, method),
        })?;
        // Interim responses wait in memory for a slow client, and each restarts the timeout.
        self.head_bytes += response.fields.size().max(32);
        if response.is_interim() && self.head_bytes > Response::MAX_HEAD {
            return Poll::Ready(Err(crate::wire::Malformed::TooLarge.into()));
        }
        Poll::Ready(Ok(response))
    }

    /// For a library that writes HTTP/1 itself.
    pub fn as_http1(&mut self) -> Option<&mut Http1Stream> {
        match &mut self.transport {
            Transport::Http1(connection) => Some(&mut connection.stream),
            Transport::Http2(_) => None,
        }
    }

    /// How far the request has got.
    pub fn progress(&self) -> Progress {
        let (has_unread, was_refused) = match &self.transport {
            Transport::Http1(connection) => (!connection.stream.socket.unread().is_empty(), false),
            Transport::Http2(request) => (false, request.was_refused),
        };
        Progress {
            on_reused_connection: self.is_reused,
            response_begun: has_unread || self.head_bytes > 0,
            was_refused,
        }
    }

    /// After a timeout: the silence may be the whole connection's, so no other request gets it.
    pub fn retire(&self) {
        if let Transport::Http2(request) = &self.transport {
            request.connection.retire();
        }
    }
}

/// Calls the same method on the stream of whichever transport it is.
macro_rules! on_stream {
    ($transport:expr, $($call:tt)*) => {
        match $transport {
            Transport::Http1(connection) => connection.stream.$($call)*,
            Transport::Http2(request) => request.stream.$($call)*,
        }
    };
}

impl Stream for Connection {
    fn poll_frame(&mut self, cx: &mut Context<'_>, splice: bool) -> Poll<io::Result<Frame<'_>>> {
        on_stream!(&mut self.transport, poll_frame(cx, splice))
    }

    fn send(&mut self, frame: Frame<'_>) -> io::Result<()> {
        on_stream!(&mut self.transport, send(frame))
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_stream!(&mut self.transport, poll_flush(cx))
    }

    fn queued(&self) -> usize {
        on_stream!(&self.transport, queued())
    }

    fn is_full(&self) -> bool {
        on_stream!(&self.transport, is_full())
    }

    fn can_splice(&self) -> bool {
        on_stream!(&self.transport, can_splice())
    }

    fn upgrade(&mut self) {
        on_stream!(&mut self.transport, upgrade())
    }
}
