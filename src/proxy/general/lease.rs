//! A backend's connection, lent to Pingora for one attempt.
//!
//! Pingora has one timeout for a whole response, and mends ambiguous framing. Here the response
//! is held to the same rules and limits as on the express lane.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::Method;
use tokio::io::ReadBuf;

use super::lent::Lendable;
use crate::config::Timeouts;
use crate::proxy::Failure;
use crate::proxy::exchange::{Exchange, Sent, gap_limit, is_refusal};
use crate::upstream::Connection;
use crate::wire::{Decoder, Framing, Malformed, Timer};

#[derive(Debug)]
pub struct Lease {
    connection: Connection,
    method: Method,
    may_upgrade: bool,
    timeouts: Timeouts,
    timer: Timer,
    limit: Duration,
    client_limit: Duration,
    /// How many unread bytes are a head that has been checked.
    checked: usize,
    /// Set once the final head is checked.
    body: Option<Decoder>,
    response_begun: bool,
    reusable: bool,
    stalled: bool,
    writing: bool,
    refused: bool,
    /// Until then the backend's silence may be the client's doing.
    request_sent: bool,
}

impl Lease {
    pub fn new(connection: Connection, timeouts: Timeouts, exchange: &Exchange) -> Self {
        Self {
            connection,
            method: exchange.request.method.clone(),
            may_upgrade: exchange.request.is_websocket(),
            timeouts,
            timer: Timer::default(),
            limit: timeouts.response,
            client_limit: exchange.limits().client_timeout,
            checked: 0,
            body: None,
            response_begun: false,
            reusable: false,
            stalled: false,
            writing: false,
            refused: false,
            request_sent: false,
        }
    }

    pub fn sent(&self, replayable: bool) -> Sent {
        Sent {
            on_reused_connection: self.connection.is_reused(),
            replayable,
            unprocessed: false,
            response_begun: self.response_begun || !self.connection.link.unread().is_empty(),
        }
    }

    pub fn end_request(&mut self) {
        self.request_sent = true;
        self.timer.restart();
    }

    pub fn refused_the_rest(&self) -> bool {
        self.refused && !self.request_sent
    }

    /// Pingora does not read while a write of its own is blocked, so this looks ahead for it.
    fn sees_refusal(&mut self, cx: &mut Context<'_>) -> bool {
        let link = &mut self.connection.link;
        self.body.is_none()
            && self.checked == 0
            && matches!(
                link.poll_response(cx, &self.method),
                Poll::Ready(Ok((response, _))) if is_refusal(&response)
            )
    }

    pub fn into_reusable(self) -> Option<Connection> {
        (self.reusable && self.request_sent).then_some(self.connection)
    }

    fn poll_response(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<std::io::Result<()>> {
        let link = &mut self.connection.link;
        match &mut self.body {
            _ if self.checked > 0 => {}
            // Pingora reads past the end only to see whether it can pool the connection. The end of
            // file keeps it out of that pool, and the wish shows that it is fit for ours.
            Some(body) if body.is_done() => {
                self.reusable = true;
                return Poll::Ready(Ok(()));
            }
            Some(body) => return link.poll_body(cx, body, out),
            None => {
                let (response, length) = ready!(link.poll_response(cx, &self.method))?;
                (self.checked, self.response_begun) = (length, true);
                if response.is_upgrade() && !self.may_upgrade {
                    // Refused any later, it would take the interim responses before it along.
                    return Poll::Ready(Err(Malformed::Syntax.into()));
                }
                if !response.is_interim() {
                    let endless = response.is_upgrade().then_some(Framing::UntilClose);
                    self.body = Some(Decoder::new(endless.unwrap_or(response.body)));
                    self.limit = gap_limit(&self.timeouts, &response);
                    self.refused = is_refusal(&response);
                }
            }
        }
        let length = self.checked.min(out.remaining());
        out.put_slice(&link.unread()[..length]);
        link.consume(length);
        self.checked -= length;
        Poll::Ready(Ok(()))
    }

    fn timed<T>(
        &mut self,
        cx: &mut Context<'_>,
        io: Poll<std::io::Result<T>>,
    ) -> Poll<Result<T, Failure>> {
        let done = ready!(self.timer.poll_stall(cx, self.limit, io));
        self.stalled |= done.is_none();
        let done = done.ok_or(Failure::ResponseTimeout)?;
        Poll::Ready(done.map_err(Failure::of_backend))
    }
}

impl Lendable for Lease {
    fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<Result<(), Failure>> {
        match self.poll_response(cx, out) {
            Poll::Pending if self.stalled => Poll::Ready(Err(Failure::ResponseTimeout)),
            Poll::Pending if !self.request_sent && self.body.is_none() => self
                .timer
                .poll_expired(cx, self.client_limit)
                .map(|()| Err(Failure::ClientTimeout)),
            read => self.timed(cx, read),
        }
    }

    fn poll_write(&mut self, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<Result<usize, Failure>> {
        // A wait for the client may be under way, with the client's limit.
        if !std::mem::replace(&mut self.writing, true) {
            self.timer.restart();
        }
        let mut sent = self.connection.link.poll_send(cx, bytes);
        if sent.is_pending() && (self.refused || self.sees_refusal(cx)) {
            sent = Poll::Ready(Err(std::io::ErrorKind::BrokenPipe.into()));
        }
        let sent = ready!(self.timed(cx, sent));
        self.writing = false;
        self.request_sent |= sent.is_err();
        Poll::Ready(sent)
    }
}
