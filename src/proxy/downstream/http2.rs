//! A stream of a client's HTTP/2 connection.

use std::io;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::header::{CONNECTION, SEC_WEBSOCKET_ACCEPT, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, StatusCode};

use super::{Downstream, LINGER, check_room_for_head};
use crate::config::{Limits, Protocol};
use crate::memory::Reservation;
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::wire::http2::stream_error;
use crate::wire::{Http2Stream, Request, Response, Stream, Timer};

/// About what a request takes besides its head and its bodies: its task, and its state on both sides.
const REQUEST_SIZE: usize = 12 * 1024;
/// Set aside for a response until its head comes. Otherwise a burst of streams would all be let in
/// before the first had filled a buffer. An HTTP/2 backend can fill its window unasked.
const RESPONSE_ROOM: usize = 12 * 1024;
const RESPONSE_ROOM_FROM_HTTP2: usize = 52 * 1024;

/// What a stream counts toward the memory budget, apart from the data that waits in it.
pub struct StreamMemory {
    _request: Reservation,
    response: Reservation,
}

impl StreamMemory {
    pub fn reserve(exchange: &Exchange) -> Self {
        let pools = &exchange.snapshot.config.pools;
        let is_http2 = |pool: usize| pools[pool].protocol == Protocol::Http2;
        let room = match exchange.route() {
            Some(route) if route.action.pools().any(is_http2) => RESPONSE_ROOM_FROM_HTTP2,
            _ => RESPONSE_ROOM,
        };
        let head = exchange.request.target().len() + exchange.request.fields.size();
        Self {
            _request: Reservation::new(REQUEST_SIZE + head),
            response: Reservation::new(room),
        }
    }

    /// From here on, what the response holds is counted as it comes.
    pub(super) fn begin_response(&mut self) {
        self.response.resize(0);
    }
}

pub struct Http2 {
    respond: SendResponse<Bytes>,
    stream: Http2Stream,
    timer: Timer,
    memory: StreamMemory,
}

impl Http2 {
    pub fn new(body: RecvStream, respond: SendResponse<Bytes>, memory: StreamMemory) -> Self {
        let mut stream = Http2Stream::default();
        stream.incoming = Some(body);
        Self {
            respond,
            stream,
            timer: Timer::default(),
            memory,
        }
    }

    /// Discards the rest of a request for a while. Some clients drop a whole response if the reset
    /// that ends their upload comes right behind it.
    pub async fn linger(&mut self) {
        let (stream, timer) = (&mut self.stream, &mut self.timer);
        if stream.has_ended() && (stream.incoming.as_ref()).is_some_and(|it| !it.is_end_stream()) {
            let discarding = timer.within(LINGER, |cx| {
                while ready!(stream.poll_frame(cx, false)).is_ok_and(|frame| !frame.last) {}
                Poll::Ready(())
            });
            discarding.await;
        }
    }

    /// Under memory pressure a stream is not over until its end is written, so that a client which
    /// does not read cannot go on opening others. It is reset if that takes longer than `limit`.
    pub async fn until_written(&mut self, limit: Duration) {
        if let Some(mut written) = self
            .stream
            .written
            .take()
            .filter(|_| self.stream.has_ended())
            && (self.timer.within(limit, |cx| written.poll_unpin(cx)).await).is_none()
        {
            self.respond.send_reset(Reason::INTERNAL_ERROR);
        }
    }

    /// The size of a head is what its target and fields would take in HTTP/1.
    pub fn read_head(head: &Parts, has_body: bool, limits: &Limits) -> Result<Request, Failure> {
        let request = Request::from_http2(head, has_body)?;
        let fields = request.fields.iter();
        let lines = fields.map(|field| field.name.len() + field.value.len() + ": \r\n".len());
        let size = request.authority().len() + request.target().len() + lines.sum::<usize>();
        if size > limits.header_size {
            return Err(Failure::HeadTooLarge);
        }
        check_room_for_head(size).map(|()| request)
    }
}

pub(super) fn head_of(exchange: &Exchange, response: &Response) -> http::Response<()> {
    let mut headers = HeaderMap::with_capacity(12);
    exchange.response_fields(response, &mut headers);
    let mut head = http::Response::new(());
    (*head.status_mut(), *head.headers_mut()) = (response.status, headers);
    head
}

impl Drop for Http2 {
    /// `h2` would say CANCEL, which gRPC reports as the caller's own doing.
    fn drop(&mut self) {
        if !self.stream.has_ended() {
            self.respond.send_reset(Reason::INTERNAL_ERROR);
        }
    }
}

impl Downstream for Http2 {
    fn send_head(&mut self, exchange: &Exchange, response: &Response) -> io::Result<()> {
        let mut head = head_of(exchange, response);
        if response.is_interim() {
            return self.respond.send_informational(head).map_err(stream_error);
        }
        self.memory.begin_response();
        let has_ended = if response.is_upgrade() {
            // An extended CONNECT succeeds with a 200 (RFC 8441, section 5).
            *head.status_mut() = StatusCode::OK;
            for name in [CONNECTION, UPGRADE, SEC_WEBSOCKET_ACCEPT] {
                head.headers_mut().remove(name);
            }
            false
        } else {
            response.ends_stream || response.is_empty()
        };
        let sent = self.respond.send_response(head, has_ended);
        self.stream
            .begin_sending(sent.map_err(stream_error)?, has_ended);
        Ok(())
    }

    fn stream(&mut self) -> &mut impl Stream {
        &mut self.stream
    }

    fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let after_head = self.stream.poll_reset(cx);
        after_head.unwrap_or_else(|| self.respond.poll_reset(cx).map(drop))
    }

    fn timer(&mut self) -> &mut Timer {
        &mut self.timer
    }
}
