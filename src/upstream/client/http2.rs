//! An HTTP/2 connection to a backend, and a request on it.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Ping, Reason};
use http::header::{CONNECTION, EXPECT, HOST, SEC_WEBSOCKET_KEY, UPGRADE};
use http::uri::{PathAndQuery, Scheme};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, Version};
use tokio::time::Instant;

use super::{RequestHead, Transport};
use crate::config;
use crate::upstream::Endpoint;
use crate::upstream::moment::Moment;
use crate::wire::http2::{SEND_BUFFER, escaped_path, stream_error};
use crate::wire::{
    Corked, FieldSink, Fields, Framing, Http1Stream, Http2Stream, Malformed, Response, Socket,
    Stream, websocket,
};

const MAX_STREAMS: usize = 100;
/// So much waits here for each client that has stopped reading, and no window can be taken back.
const STREAM_WINDOW: u32 = 64 * 1024;
/// Flow control slows single streams. A socket that takes nothing for this long is dead.
const STALL_LIMIT: Duration = Duration::from_secs(60);

/// Its reference count is the pool's handle and one for each request. It closes once they and
/// their streams are gone.
#[derive(Debug)]
pub struct Http2Connection {
    sender: SendRequest<Bytes>,
    scheme: Scheme,
    opened: Instant,
    last_used: Moment,
    is_retired: AtomicBool,
}

impl Http2Connection {
    pub async fn handshake(socket: Socket, endpoint: &Endpoint) -> io::Result<Arc<Self>> {
        let mut stream = Http1Stream::new(socket);
        stream.upgrade();
        let socket = Corked::share(stream, STALL_LIMIT);
        let handshake = h2::client::Builder::new()
            // Every stream can fill its window without starving the others.
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS as u32)
            // The windows bound what waits for a slow client. A budget for small frames would
            // close the connection under everyone else.
            .data_frame_budget(usize::MAX / 2)
            .max_send_buffer_size(SEND_BUFFER)
            .max_header_list_size(Response::MAX_HEAD as u32)
            .enable_push(false)
            .handshake(socket.clone());
        let (sender, mut connection) = handshake.await.map_err(io::Error::other)?;
        let mut pings = connection.ping_pong().ok_or(ErrorKind::NotConnected)?;
        let mut driving = Box::pin(async move { socket.drive(connection).await });
        // The answer follows the backend's settings, which say how many streams it takes. It also
        // shows that the backend speaks HTTP/2, while any request can still go elsewhere.
        tokio::select! {
            Ok(_) = pings.ping(Ping::opaque()) => {}
            _ = &mut driving => return Err(io::Error::other("the backend does not speak HTTP/2")),
        }
        tokio::spawn(driving);
        Ok(Arc::new(Self {
            sender,
            scheme: endpoint.scheme(),
            opened: Instant::now(),
            last_used: Moment::default(),
            is_retired: AtomicBool::new(false),
        }))
    }

    pub(super) fn request(self: Arc<Self>) -> Transport {
        Transport::Http2(Box::new(Http2Request {
            connection: self,
            stream: Http2Stream::default(),
            was_refused: false,
            response: None,
            upgrade: None,
        }))
    }

    pub fn retire(&self) {
        self.is_retired.store(true, SeqCst);
    }

    /// Requests under way, as seen from the pool's own handle.
    pub fn streams(self: &Arc<Self>) -> usize {
        Arc::strong_count(self) - 1
    }

    pub fn has_room(self: &Arc<Self>) -> bool {
        self.streams() < self.sender.current_max_send_streams().min(MAX_STREAMS)
    }

    /// A connection that has had a GOAWAY stays open for its streams, and takes no more.
    pub fn is_open(&self) -> bool {
        let mut cx = Context::from_waker(Waker::noop());
        let ready = self.sender.clone().poll_ready(&mut cx);
        !self.is_retired.load(SeqCst) && !matches!(ready, Poll::Ready(Err(_)))
    }

    pub fn mark_used(&self, now: Instant) {
        self.last_used.mark(now);
    }

    pub fn is_usable(self: &Arc<Self>, settings: &config::Connections, now: Instant) -> bool {
        if self.streams() > 0 {
            self.mark_used(now);
        }
        let idle_for = self.last_used.age(now).unwrap_or(now - self.opened);
        settings.enabled
            && now < self.opened + settings.max_lifetime
            && idle_for < settings.idle_timeout
            && self.is_open()
    }
}

#[derive(Debug)]
pub struct Http2Request {
    pub connection: Arc<Http2Connection>,
    pub stream: Http2Stream,
    /// The backend has said that it did nothing with the request (RFC 9113, section 8.7).
    pub was_refused: bool,
    response: Option<ResponseFuture>,
    /// For an extended CONNECT: the fields that make a 101 of its success.
    upgrade: Option<Fields>,
}

impl Http2Request {
    pub fn send(&mut self, head: &impl RequestHead) -> io::Result<()> {
        let mut sender = self.connection.sender.clone();
        let mut request = self.translate(head).ok_or(ErrorKind::InvalidInput)?;
        let headers = request.headers_mut();
        if let Some(protocol) = headers.remove(UPGRADE)
            && sender.is_extended_connect_protocol_enabled()
            && head.body() == Framing::EMPTY
        {
            self.upgrade = Some(turn_into_connect(&mut request, &protocol));
        }
        let has_ended = head.body() == Framing::EMPTY && self.upgrade.is_none();
        let sent = sender.send_request(request, has_ended);
        let (response, outgoing) = sent.map_err(|error| self.note(error))?;
        self.stream.begin_sending(outgoing, has_ended);
        self.response = Some(response);
        Ok(())
    }

    fn translate(&self, head: &impl RequestHead) -> Option<http::Request<()>> {
        let (mut headers, target) = (HeaderMap::with_capacity(16), head.target());
        head.write_fields(&mut headers);
        headers.remove(CONNECTION);
        // Few HTTP/2 servers send a 100, so the proxy sends its own.
        headers.remove(EXPECT);
        let escaped = escaped_path(&target);
        let path = PathAndQuery::try_from(escaped.as_ref().map_or(&*target, String::as_bytes));
        let uri = Uri::builder()
            .scheme(self.connection.scheme.clone())
            .authority(headers.remove(HOST)?.as_bytes())
            .path_and_query(path.ok()?);
        let mut request = http::Request::new(());
        *request.method_mut() = head.method().clone();
        *request.uri_mut() = uri.build().ok()?;
        *request.version_mut() = Version::HTTP_2;
        *request.headers_mut() = headers;
        Some(request)
    }

    pub fn poll_response(
        &mut self,
        cx: &mut Context<'_>,
        method: &Method,
    ) -> Poll<io::Result<Response>> {
        let next = self.response.as_mut().ok_or(ErrorKind::NotConnected)?;
        let head = match ready!(next.poll_informational(cx)) {
            Some(interim) => interim.map(|interim| interim.into_parts().0),
            None => ready!(next.poll_unpin(cx)).map(|response| {
                let (head, body) = response.into_parts();
                self.stream.incoming = Some(body);
                head
            }),
        };
        let head = head.map_err(|error| self.note(error))?;
        let (mut status, mut fields) = (head.status, Fields::from(&head.headers));
        // HTTP/2 has no 101 of its own (RFC 9113, section 8.6).
        if status == StatusCode::SWITCHING_PROTOCOLS {
            return Poll::Ready(Err(Malformed::Syntax.into()));
        }
        if let Some(upgrade) = self.upgrade.as_ref().filter(|_| status.is_success()) {
            status = StatusCode::SWITCHING_PROTOCOLS;
            upgrade.write(&mut fields);
        }
        let body = self.stream.incoming.as_ref();
        let ends_stream = body.is_some_and(|body| body.is_end_stream());
        Poll::Ready(Ok(Response::from_http2(
            status,
            fields,
            method,
            ends_stream,
        )?))
    }

    fn note(&mut self, error: h2::Error) -> io::Error {
        // A GOAWAY fails only the streams that it does not cover.
        self.was_refused = error.is_remote()
            && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM));
        if !error.is_reset() {
            self.connection.retire();
        }
        stream_error(error)
    }
}

/// Asks for the first of the `offered` protocols as RFC 8441 has it, and returns the fields with
/// which an HTTP/1.1 server would agree.
fn turn_into_connect(request: &mut http::Request<()>, offered: &HeaderValue) -> Fields {
    let offered = offered.to_str().unwrap_or_default();
    let protocol = offered.split(',').next().unwrap_or_default();
    *request.method_mut() = Method::CONNECT;
    let extensions = request.extensions_mut();
    extensions.insert(h2::ext::Protocol::from(&*protocol.to_ascii_lowercase()));

    let mut agreement = Fields::default();
    agreement.field(b"Upgrade", protocol.as_bytes());
    if let Some(key) = request.headers_mut().remove(SEC_WEBSOCKET_KEY) {
        let accept = websocket::accept(key.as_bytes());
        agreement.set(websocket::ACCEPT, accept.as_bytes());
    }
    agreement
}
