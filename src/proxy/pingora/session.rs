//! Pingora's session as a downstream, so that the one pump sends what does not come from its client.

use std::io;
use std::mem::take;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use http::HeaderMap;
use pingora::protocols::http::HttpTask;
use pingora_proxy::Session;

use super::errors::client_error;
use super::headers::response_header;
use crate::proxy::downstream::Downstream;
use crate::proxy::exchange::Exchange;
use crate::wire::{Frame, Framing, Response, Stream, Timer};

pub struct SessionDownstream<'a> {
    /// `None` while it is in `writing`. A write cannot be cancelled, so it must outlast a poll.
    session: Option<&'a mut Session>,
    writing: Option<BoxFuture<'a, (&'a mut Session, pingora::Result<bool>)>>,
    tasks: Vec<HttpTask>,
    queued: usize,
    /// What the final head among the tasks is to say.
    keep_alive: Option<KeepAlive>,
    has_ended: bool,
    is_http2: bool,
    timer: Timer,
}

/// For how many seconds a connection may wait for another request, if at all.
pub struct KeepAlive(Option<u64>);

impl KeepAlive {
    pub fn of(exchange: &Exchange, response: &Response) -> Self {
        // To Pingora, 0 means for ever.
        let seconds = exchange.limits().client_timeout.as_secs().max(1);
        Self(exchange.keeps_alive(response).then_some(seconds))
    }

    /// Call just before the final head is written.
    pub fn apply(self, session: &mut Session) {
        let is_body_done = session.is_body_done();
        session.set_keepalive(self.0.filter(|_| is_body_done));
    }
}

impl<'a> SessionDownstream<'a> {
    pub fn new(session: &'a mut Session) -> Self {
        // Reads are begun anew at each poll, so their timeout is the pump's.
        session.set_read_timeout(None);
        // Pingora would give up on the connection for an interim head too.
        session.set_close_on_response_before_downstream_finish(false);
        Self {
            is_http2: session.is_http2(),
            session: Some(session),
            writing: None,
            tasks: Vec::new(),
            queued: 0,
            keep_alive: None,
            has_ended: false,
            timer: Timer::default(),
        }
    }

    /// The session, once any write has ended.
    fn poll_session(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<&mut Session>> {
        if let Some(writing) = &mut self.writing {
            let (session, written) = ready!(writing.poll_unpin(cx));
            (self.session, self.writing) = (Some(session), None);
            written.map_err(client_error)?;
        }
        Poll::Ready((self.session.as_deref_mut()).ok_or(io::ErrorKind::NotConnected.into()))
    }
}

impl Downstream for SessionDownstream<'_> {
    fn send_head(&mut self, exchange: &Exchange, response: &Response) -> io::Result<()> {
        let header = response_header(exchange, response).map_err(io::Error::other)?;
        if !response.is_interim() {
            self.keep_alive = Some(KeepAlive::of(exchange, response));
            self.has_ended = match self.is_http2 {
                true => response.ends_stream || response.is_empty(),
                false => exchange.response_framing(response) == Framing::EMPTY,
            };
        }
        self.tasks
            .push(HttpTask::Header(Box::new(header), self.has_ended));
        Ok(())
    }

    fn stream(&mut self) -> &mut impl Stream {
        self
    }

    fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Ok(session) = ready!(self.poll_session(cx)) else {
            return Poll::Ready(());
        };
        // Over HTTP/1 Pingora watches by reading, which would take a byte of the body.
        if !session.is_http2() && !session.is_body_done() {
            return Poll::Pending;
        }
        pin!(session.read_body_or_idle(true)).poll(cx).map(drop)
    }

    fn timer(&mut self) -> &mut Timer {
        &mut self.timer
    }
}

impl Stream for SessionDownstream<'_> {
    fn poll_frame(&mut self, cx: &mut Context<'_>, _: bool) -> Poll<io::Result<Frame<'_>>> {
        let session = ready!(self.poll_session(cx))?;
        let piece = ready!(pin!(session.read_request_body()).poll(cx)).map_err(client_error)?;
        let last = piece.is_none() || session.is_body_done();
        Poll::Ready(Ok(Frame::new(piece.unwrap_or_default(), last)))
    }

    fn send(&mut self, frame: Frame<'_>) -> io::Result<()> {
        let trailers = frame.trailers.filter(|_| self.is_http2);
        let data = Some(Bytes::from(frame.data)).filter(|data| !data.is_empty());
        self.queued += data.as_ref().map_or(0, Bytes::len);
        if !self.has_ended {
            (self.tasks).push(HttpTask::Body(data, frame.last && trailers.is_none()));
        }
        if let Some(trailers) = trailers {
            let mut map = HeaderMap::new();
            trailers.write(&mut map);
            self.tasks.push(HttpTask::Trailer(Some(Box::new(map))));
        }
        Ok(())
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_session(cx))?;
        if let Some(session) = self.session.take_if(|_| !self.tasks.is_empty()) {
            if let Some(keep_alive) = self.keep_alive.take() {
                keep_alive.apply(session);
            }
            let tasks = take(&mut self.tasks);
            self.writing = Some(Box::pin(async move {
                let written = session.write_response_tasks(tasks).await;
                (session, written)
            }));
            ready!(self.poll_session(cx))?;
        }
        self.queued = 0;
        Poll::Ready(Ok(()))
    }

    fn queued(&self) -> usize {
        self.queued
    }
}
