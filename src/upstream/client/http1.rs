//! An HTTP/1.1 connection to a backend.

use std::io;
use std::task::{Context, Poll, ready};

use http::Method;
use tokio::time::Instant;

use super::RequestHead;
use crate::config;
use crate::wire::{FieldSink, Framing, Http1Stream, Response, Socket};

#[derive(Debug)]
pub struct Http1Connection {
    pub stream: Http1Stream,
    pub last_used: Instant,
    opened: Instant,
    /// A final response has come, and said that the connection stays open.
    keep_alive: bool,
}

impl Http1Connection {
    pub fn new(socket: Socket) -> Box<Self> {
        let now = Instant::now();
        Box::new(Self {
            stream: Http1Stream::new(socket),
            last_used: now,
            opened: now,
            keep_alive: false,
        })
    }

    pub fn send_request(&mut self, head: &impl RequestHead) {
        let out = self.stream.queue();
        out.extend_from_slice(head.method().as_str().as_bytes());
        out.push(b' ');
        out.extend_from_slice(&head.target());
        out.extend_from_slice(b" HTTP/1.1\r\n");
        head.write_fields(out);
        if head.body() == Framing::Chunked {
            out.field(b"Transfer-Encoding", b"chunked");
        }
        out.extend_from_slice(b"\r\n");
        self.stream.outgoing = head.body();
    }

    pub fn poll_response(
        &mut self,
        cx: &mut Context<'_>,
        method: &Method,
    ) -> Poll<io::Result<Response>> {
        let response = ready!(self.stream.poll_response(cx, method))?;
        self.keep_alive = !response.status.is_informational() && response.keep_alive();
        Poll::Ready(Ok(response))
    }

    /// Returns whether another request may follow, which it may only if both directions have
    /// ended exactly.
    pub fn finish(&mut self) -> bool {
        std::mem::take(&mut self.keep_alive) && self.stream.is_idle()
    }

    pub fn is_usable(&mut self, settings: &config::Connections, now: Instant) -> bool {
        settings.enabled
            && now < self.opened + settings.max_lifetime
            && now < self.last_used + settings.idle_timeout
            && self.stream.socket.is_quiet()
    }
}
