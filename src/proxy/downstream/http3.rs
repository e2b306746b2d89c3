//! A stream of a client's HTTP/3 connection.

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use http::Method;
use http::header::EXPECT;
use http::request::Parts;

use super::http2::head_of;
use super::{Downstream, Http2, StreamMemory};
use crate::config::Limits;
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::wire::http3::{Code, Error, Http3Stream};
use crate::wire::{Frame, Reply, Request, Response, Stream, Timer};

pub struct Http3 {
    stream: Http3Stream,
    timer: Timer,
    pub memory: Option<StreamMemory>,
    is_head: bool,
}

impl Http3 {
    pub fn new(stream: Http3Stream) -> Self {
        Self {
            stream,
            timer: Timer::default(),
            memory: None,
            is_head: false,
        }
    }

    pub async fn read_head(&mut self, limits: &Limits) -> Result<Request, Failure> {
        let (stream, mut head) = (&mut self.stream, None);
        let read = self.timer.within(limits.header_timeout, |cx| {
            let head = match &mut head {
                Some(head) => head,
                none => none.insert(std::task::ready!(stream.poll_head(cx))?),
            };
            self.is_head = head.method == Method::HEAD;
            let has_body = match stream.poll_has_body(cx)? {
                Poll::Ready(has_body) => has_body,
                Poll::Pending if expects_body(head, stream.stated_length()) => true,
                Poll::Pending => return Poll::Pending,
            };
            stream.set_unread(has_body);
            Poll::Ready(Http2::read_head(head, has_body, limits))
        });
        read.await.unwrap_or(Err(Failure::HeadTimeout))
    }

    /// For a request that has no exchange.
    pub async fn refuse(&mut self, reply: Reply, limit: Duration) {
        let Self { stream, timer, .. } = self;
        if stream.send_head(reply.to_http2(), self.is_head).is_ok()
            && stream.send(Frame::new(reply.body, true)).is_ok()
        {
            timer.restart();
            let _ = poll_fn(|cx| timer.poll_flush(cx, limit, stream)).await;
        }
    }

    /// Waits until the client has the whole response, since closing the connection would discard
    /// the rest. Returns whether the stream has ended without a reset.
    pub async fn until_delivered(mut self, stall_limit: Duration) -> bool {
        let (stream, mut progress) = (&mut self.stream, None);
        while stream.is_finished() {
            if self
                .timer
                .within(stall_limit, |cx| stream.poll_stopped(cx))
                .await
                .is_some()
            {
                return true;
            }
            if progress.replace(stream.progress()) == progress {
                break;
            }
        }
        stream.reset(Code::H3_INTERNAL_ERROR);
        false
    }
}

/// For any other request the stream's end is waited for, or a GET would go on with a chunked body.
fn expects_body(head: &Parts, stated_length: Option<u64>) -> bool {
    let has_one_as_a_rule = matches!(
        head.method,
        Method::POST | Method::PUT | Method::PATCH | Method::CONNECT
    );
    stated_length.map_or(
        has_one_as_a_rule || head.headers.contains_key(EXPECT),
        |length| length > 0,
    )
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Request(malformed) => malformed.into(),
            Error::Connection(_) => Self::BadRequest,
            Error::Closed => Self::ClientClosed,
        }
    }
}

impl Downstream for Http3 {
    fn send_head(&mut self, exchange: &Exchange, response: &Response) -> io::Result<()> {
        let is_final = !response.is_interim();
        self.memory
            .iter_mut()
            .filter(|_| is_final)
            .for_each(StreamMemory::begin_response);
        let is_last = is_final && (response.ends_stream || response.is_empty());
        self.stream.send_head(head_of(exchange, response), is_last)
    }

    fn stream(&mut self) -> &mut impl Stream {
        &mut self.stream
    }

    fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.stream.poll_stopped(cx)
    }

    fn timer(&mut self) -> &mut Timer {
        &mut self.timer
    }
}
