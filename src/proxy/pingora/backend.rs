//! A connection of Cirque's pool, as the socket of Pingora's client for one attempt.
//!
//! Pingora has one timeout for a whole response, and mends ambiguous framing. Here both directions
//! are held to the same rules and limits as in the pipeline.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use http::Method;
use tokio::io::{AsyncWrite, ReadBuf};

use crate::config::Timeouts;
use crate::proxy::Failure;
use crate::proxy::exchange::{Exchange, gap_limit, is_refusal};
use crate::upstream::client::Connection;
use crate::wire::{Decoder, Http1Stream, Malformed, ReadWrite, Response, Stream, Timer};

const END_OF_HEAD: &[u8] = b"\r\n\r\n";

#[derive(Debug)]
pub struct BackendSocket {
    pub connection: Connection,
    method: Method,
    may_upgrade: bool,
    timeouts: Timeouts,
    client_limit: Duration,
    timer: Timer,
    is_writing: bool,
    /// Heads that have been checked, and that Pingora has yet to read.
    heads: BytesMut,
    response: Option<Response>,
    /// How much of [`END_OF_HEAD`] Pingora has written.
    head_written: usize,
    request_body: Decoder,
    /// A write has failed, or gone beyond the request.
    write_failure: Option<Failure>,
}

impl BackendSocket {
    pub fn new(connection: Connection, exchange: &Exchange) -> Self {
        Self {
            connection,
            method: exchange.request.method.clone(),
            may_upgrade: exchange.upgrade.is_some(),
            timeouts: exchange.timeouts(),
            client_limit: exchange.limits().client_timeout,
            timer: Timer::default(),
            is_writing: false,
            heads: BytesMut::new(),
            response: None,
            head_written: 0,
            request_body: Decoder::new(exchange.request.body),
            write_failure: None,
        }
    }

    fn is_request_over(&self) -> bool {
        self.write_failure.is_some() || self.request_body.is_done()
    }

    pub fn has_refused_the_rest(&self) -> bool {
        self.response.as_ref().is_some_and(is_refusal) && !self.is_request_over()
    }

    /// Unless Pingora wrote more or less than the request.
    pub fn into_reusable(self) -> Option<Connection> {
        (self.request_body.is_done() && self.write_failure.is_none()).then_some(self.connection)
    }

    fn stream(&mut self) -> io::Result<&mut Http1Stream> {
        self.connection
            .as_http1()
            .ok_or(ErrorKind::Unsupported.into())
    }

    fn poll_head(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let response = ready!(self.connection.poll_response(cx, &self.method))?;
        if response.is_upgrade() {
            // Refused any later, it would take the interim responses before it along.
            self.may_upgrade.then_some(()).ok_or(Malformed::Syntax)?;
            self.connection.upgrade();
        }
        self.heads.extend_from_slice(response.fields.text());
        self.response = Some(response).filter(|response| !response.is_interim());
        Poll::Ready(Ok(()))
    }

    fn poll_response(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.heads.is_empty() && self.response.is_none() {
            ready!(self.poll_head(cx))?;
        }
        if !self.heads.is_empty() {
            let length = self.heads.len().min(out.remaining());
            out.put_slice(&self.heads[..length]);
            self.heads.advance(length);
            return Poll::Ready(Ok(()));
        }
        // Pingora reads past the end to see whether it can pool the connection, and an end of file
        // keeps it from doing so.
        match self.stream()? {
            stream if stream.incoming.is_done() => Poll::Ready(Ok(())),
            stream => stream.poll_raw(cx, out),
        }
    }

    /// Pingora does not read while a write of its own is blocked, so this looks ahead for it.
    fn sees_refusal(&mut self, cx: &mut Context<'_>) -> bool {
        while self.response.is_none() && matches!(self.poll_head(cx), Poll::Ready(Ok(()))) {}
        self.response.as_ref().is_some_and(is_refusal)
    }

    fn note_written(&mut self, mut bytes: &[u8]) {
        // A head nearly always comes in one write, and then need not be read byte by byte.
        if self.head_written == 0
            && let Some(end) = memchr::memmem::find(bytes, END_OF_HEAD)
        {
            bytes = &bytes[end..];
        }
        while let (Some(expected), [byte, rest @ ..]) = (END_OF_HEAD.get(self.head_written), bytes)
        {
            self.head_written = if byte == expected {
                self.head_written + 1
            } else {
                0
            };
            bytes = rest;
        }
        if self.request_body.decode(bytes, |_| {}) != Ok(bytes.len()) {
            self.write_failure = Some(Failure::AmbiguousFraming);
        }
    }

    fn timed<T>(
        &mut self,
        cx: &mut Context<'_>,
        io: Poll<io::Result<T>>,
    ) -> Poll<Result<T, Failure>> {
        let limit = match &self.response {
            Some(response) => gap_limit(&self.timeouts, response),
            None => self.timeouts.response,
        };
        let done = ready!(self.timer.poll_stall(cx, limit, io)).ok_or(Failure::ResponseTimeout)?;
        Poll::Ready(done.map_err(|error| Failure::of_backend(&error)))
    }
}

impl ReadWrite for BackendSocket {
    fn poll_read(&mut self, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let read = match self.poll_response(cx, out) {
            Poll::Pending if self.write_failure == Some(Failure::ResponseTimeout) => {
                Poll::Ready(Err(Failure::ResponseTimeout))
            }
            // Until the request is sent, the backend's silence may be the client's doing.
            Poll::Pending if !self.is_request_over() && self.response.is_none() => {
                let expired = self.timer.poll_expired(cx, self.client_limit);
                expired.map(|()| Err(Failure::ClientTimeout))
            }
            read => self.timed(cx, read),
        };
        read.map_err(io::Error::other)
    }

    fn poll_write(&mut self, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        // A wait for the client may be under way, with the client's limit.
        if !std::mem::replace(&mut self.is_writing, true) {
            self.timer.restart();
        }
        let mut sent = Pin::new(&mut self.stream()?.socket).poll_write(cx, bytes);
        if sent.is_pending() && self.sees_refusal(cx) {
            sent = Poll::Ready(Err(ErrorKind::BrokenPipe.into()));
        }
        let sent = ready!(self.timed(cx, sent));
        self.is_writing = false;
        match sent {
            Ok(length) => self.note_written(&bytes[..length]),
            Err(failure) => self.write_failure = Some(failure),
        }
        Poll::Ready(sent.map_err(io::Error::other))
    }
}
