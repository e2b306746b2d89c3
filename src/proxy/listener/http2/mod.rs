//! The streams of an HTTP/2 connection, each in a task of its own.

pub(super) mod settings;
mod uploads;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::Method;
use http::header::HOST;
use pingora::protocols::Digest;
use pingora::protocols::http::v2::server::{H2Accept, HttpSession};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use self::settings::{has_room, settings};
use self::uploads::Uploads;
use super::Listener;
use crate::memory::{self, Pressure, Refusal, SMALL_BUFFER};
use crate::proxy::client::Client;
use crate::proxy::downstream::{Http1, Http2, Next, StreamMemory};
use crate::proxy::exchange::Exchange;
use crate::proxy::{Failure, pipeline};
use crate::wire::{Corked, Framing, PathEscaper, Reply, Shared, Stream};

const MAX_MALFORMED: usize = 32;
/// How long a client has to answer a GOAWAY, and so to hear that no request was lost.
pub(super) const GOAWAY_LIMIT: Duration = Duration::from_secs(1);

type Connection = h2::server::Connection<pingora::protocols::Stream, Bytes>;

/// The streams of one connection that are being served.
struct Streams {
    listener: Arc<Listener>,
    client: Arc<Client>,
    tasks: JoinSet<()>,
    /// A stream that is reset no longer counts for HTTP/2, though its task takes a moment to end.
    max_tasks: usize,
    uploads: Uploads,
    malformed: usize,
    digest: Arc<Digest>,
}

impl Listener {
    /// The frames of all the streams that are ready go out in one write.
    pub(super) async fn serve_http2(
        self: &Arc<Self>,
        Http1 { mut stream, .. }: Http1,
        client: Arc<Client>,
    ) {
        let stall_limit = self.proxy.current.get().config.limits.client_timeout;
        stream.upgrade();
        let socket = Corked::share(stream, stall_limit);
        socket.lock().escaper = Some(PathEscaper::default());
        let streams = self.serve_streams(socket.clone(), client);
        let is_orderly = socket.drive(streams).await;
        let Some(Corked { stream, error, .. }) = socket.into_inner() else {
            return;
        };
        let mut connection = Http1::from(stream);
        if is_orderly && error.is_none() && connection.flush(stall_limit).await {
            connection.close_once_read(stall_limit).await;
        } else if connection.flush(GOAWAY_LIMIT).await {
            connection.close(Next::Close).await;
        }
    }

    /// Returns whether it ended in good order, so that the client may still be reading responses.
    async fn serve_streams(self: &Arc<Self>, socket: Shared<Corked>, client: Arc<Client>) -> bool {
        let limits = self.proxy.current.get().config.limits;
        let mut is_restricted = memory::pressure() == Pressure::Full;
        if is_restricted {
            memory::count(Refusal::Concurrency);
        }
        let transport: pingora::protocols::Stream = Box::new(socket.clone());
        let handshake =
            settings(&self.proxy.current.get().config, is_restricted).handshake(transport);
        let Ok(Ok(mut connection)) = timeout(limits.header_timeout, handshake).await else {
            return false;
        };
        let mut streams = Streams {
            listener: Arc::clone(self),
            client,
            tasks: JoinSet::new(),
            max_tasks: 2 * limits.streams as usize,
            uploads: Uploads::new(socket),
            malformed: 0,
            digest: Arc::default(),
        };
        let (mut last_busy, mut is_leaving) = (Instant::now(), false);
        let mut idle_until = last_busy + limits.header_timeout;
        let mut alarm = pin!(sleep_until(idle_until));
        let is_orderly = poll_fn(|cx| {
            loop {
                while let Poll::Ready(Some(ended)) = streams.tasks.poll_join_next_with_id(cx) {
                    streams
                        .uploads
                        .end(ended.map_or_else(|error| error.id(), |(id, ())| id));
                    last_busy = Instant::now();
                    let limit = if is_leaving {
                        GOAWAY_LIMIT
                    } else {
                        limits.client_timeout
                    };
                    idle_until = last_busy + limit;
                }
                // The listener has arranged for a drain to wake this task.
                if let Some(grace) = self.drain().filter(|_| !is_leaving) {
                    (idle_until, is_leaving) = (Instant::now() + GOAWAY_LIMIT.max(grace), true);
                    connection.graceful_shutdown();
                }
                // The number of streams cannot be raised, so the client is sent to a new connection.
                if is_restricted && memory::pressure() == Pressure::Low {
                    is_restricted = false;
                    connection.graceful_shutdown();
                }
                let was_idle = streams.tasks.is_empty();
                if let Poll::Ready(is_orderly) = streams.poll_accept(cx, &mut connection) {
                    return Poll::Ready(is_orderly);
                }
                streams.uploads.account(&mut connection);
                match (was_idle, streams.tasks.is_empty()) {
                    // The first task of a set wakes nobody until the set has been polled.
                    (true, false) => continue,
                    (false, _) => return Poll::Pending,
                    (true, true) => alarm.as_mut().reset(idle_until),
                }
                ready!(alarm.as_mut().poll(cx));
                // The end of a response can still be queued when its task has ended.
                let is_patient = last_busy.elapsed() < limits.client_timeout;
                if is_leaving && !(is_patient && connection.has_streams()) {
                    return Poll::Ready(is_patient);
                }
                (idle_until, is_leaving) = (Instant::now() + GOAWAY_LIMIT, true);
                connection.graceful_shutdown();
            }
        })
        .await;
        // Streams that are still open now fail, and are given a moment to record why.
        drop((connection, streams.uploads));
        let ending = async { while streams.tasks.join_next().await.is_some() {} };
        let _ = timeout(GOAWAY_LIMIT, ending).await;
        is_orderly
    }
}

impl Streams {
    /// Drives the connection, and starts a task for each new stream. Ready when the connection has
    /// ended, with whether it did so in good order.
    fn poll_accept(&mut self, cx: &mut Context<'_>, connection: &mut Connection) -> Poll<bool> {
        let is_express = self.listener.proxy.current.get().config.express;
        loop {
            let malformed_before = self.malformed;
            if is_express {
                match ready!(connection.poll_accept(cx)) {
                    Some(Ok((request, respond))) => self.start_express(request, respond),
                    Some(Err(_)) => return Poll::Ready(false),
                    None => break,
                }
            } else {
                let accepting = HttpSession::from_h2_conn(connection, Arc::clone(&self.digest));
                match ready!(pin!(accepting).poll(cx)) {
                    Ok(Some(accepted)) => self.start_general(accepted),
                    Err(_) => return Poll::Ready(false),
                    Ok(None) => break,
                }
            }
            if (malformed_before, self.malformed) == (MAX_MALFORMED - 1, MAX_MALFORMED) {
                connection.abrupt_shutdown(Reason::ENHANCE_YOUR_CALM);
            }
        }
        Poll::Ready(self.malformed < MAX_MALFORMED)
    }

    fn start_express(
        &mut self,
        request: http::Request<RecvStream>,
        mut respond: SendResponse<Bytes>,
    ) {
        let is_reset = respond.poll_reset(&mut Context::from_waker(Waker::noop()));
        let (head, mut body) = request.into_parts();
        match self.admit(&head, !body.is_end_stream(), is_reset.is_ready()) {
            Ok(mut exchange) => {
                // A short body is within what the stream counts for.
                let is_short = matches!(exchange.request.body, Framing::Length(length) if length <= SMALL_BUFFER as u64);
                let window = (!is_short).then(|| body.flow_control().clone());
                let mut stream = Http2::new(body, respond, StreamMemory::reserve(&exchange));
                let task = self.tasks.spawn(async move {
                    pipeline::serve(&mut stream, &mut exchange).await;
                    let limit = exchange.limits().client_timeout;
                    drop(exchange);
                    stream.until_written(limit).await;
                    stream.linger().await;
                });
                if let Some(window) = window {
                    self.uploads.begin(task, window);
                }
            }
            Err(Some(reply)) => {
                let sent = respond.send_response(reply.to_http2(), false);
                let _ = sent.and_then(|mut stream| stream.send_data(reply.body, true));
            }
            Err(None) => respond.send_reset(Reason::REFUSED_STREAM),
        }
    }

    fn start_general(&mut self, accepted: H2Accept) {
        let H2Accept::Session(mut session) = accepted else {
            self.malformed += 1;
            return (self.listener.proxy.metrics).count(None, Some(Failure::BadRequest));
        };
        let is_reset = pin!(session.idle()).poll(&mut Context::from_waker(Waker::noop()));
        match self.admit(
            session.req_header(),
            !session.is_body_empty(),
            is_reset.is_ready(),
        ) {
            Ok(exchange) => {
                let (general, memory) = (self.listener.general, StreamMemory::reserve(&exchange));
                self.tasks
                    .spawn(general.serve_http2(session, exchange, memory));
            }
            Err(Some(reply)) => {
                let head = Box::new(reply.to_http2().into_parts().0.into());
                let _ = session.write_response_header(head, false);
                let stream = session.take_response_body_writer();
                let _ = stream.map(|mut stream| stream.send_data(reply.body, true));
            }
            Err(None) => session.shutdown_with_reason(Reason::REFUSED_STREAM),
        }
    }

    /// Unless the stream is to be served, the reply to it, if it is to have one.
    fn admit(
        &mut self,
        head: &http::request::Parts,
        has_body: bool,
        is_reset: bool,
    ) -> Result<Box<Exchange>, Option<Box<Reply>>> {
        let proxy = self.listener.proxy;
        // A stream that arrives cancelled is outside the limit on streams, so it gets no backend.
        if is_reset {
            proxy.metrics.count(None, Some(Failure::ClientClosed));
        }
        if is_reset || !has_room(self.tasks.len(), self.max_tasks) {
            return Err(None);
        }
        let (snapshot, client) = (self.listener.snapshot(), Arc::clone(&self.client));
        match Http2::read_head(head, has_body, &snapshot.config.limits) {
            Ok(request) => Ok(Box::new(Exchange::new(proxy, snapshot, client, request))),
            Err(failure) => {
                // A bad host or target may be any client's, if a CDN shares the connection out.
                let has_two_hosts =
                    head.uri.authority().is_some() && head.headers.contains_key(HOST);
                self.malformed +=
                    usize::from(failure == Failure::AmbiguousFraming || has_two_hosts);
                let mut reply = Box::new(self.listener.refusal(&client, failure));
                if head.method == Method::HEAD {
                    reply.body.clear();
                }
                Err(Some(reply))
            }
        }
    }
}
