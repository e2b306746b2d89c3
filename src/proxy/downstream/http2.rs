//! A stream of a client's HTTP/2 connection.

use std::io;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::header::{CONNECTION, SEC_WEBSOCKET_ACCEPT, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, StatusCode};

use super::{Downstream, LINGER};
use crate::config::Limits;
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::wire::http2::stream_error;
use crate::wire::{Http2Stream, Request, Response, Stream, Timer};

pub struct Http2 {
    respond: SendResponse<Bytes>,
    stream: Http2Stream,
    timer: Timer,
}

impl Http2 {
    pub fn new(body: RecvStream, respond: SendResponse<Bytes>) -> Self {
        let mut stream = Http2Stream::default();
        stream.incoming = Some(body);
        Self {
            respond,
            stream,
            timer: Timer::default(),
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

    /// The size of a head is what its target and fields would take in HTTP/1.
    pub fn read_head(head: &Parts, has_body: bool, limits: &Limits) -> Result<Request, Failure> {
        let request = Request::from_http2(head, has_body)?;
        let fields = request.fields.iter();
        let lines = fields.map(|field| field.name.len() + field.value.len() + ": \r\n".len());
        let size = request.authority().len() + request.target().len() + lines.sum::<usize>();
        (size <= limits.header_size)
            .then_some(request)
            .ok_or(Failure::HeadTooLarge)
    }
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
        let mut headers = HeaderMap::with_capacity(12);
        exchange.response_fields(response, &mut headers);
        let mut head = http::Response::new(());
        (*head.status_mut(), *head.headers_mut()) = (response.status, headers);
        if response.is_interim() {
            return self.respond.send_informational(head).map_err(stream_error);
        }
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
