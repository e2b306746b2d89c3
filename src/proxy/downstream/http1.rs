//! A client's HTTP/1 connection, with a limit on every wait.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::Version;
use tokio::io::AsyncWrite;
use tokio::time::Instant;

use super::{Downstream, LINGER, check_room_for_head};
use crate::config::Limits;
use crate::memory::{Reservation, SMALL_BUFFER};
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::wire::{
    BufSocket, Decoder, FieldSink, Framing, Http1Stream, Request, Response, Socket, Stream, Timer,
    end_head, write_status_line,
};

/// A client that says nothing for this long, with nothing left to receive, is taken to have read it all.
const SILENCE: Duration = Duration::from_secs(1);
/// Room for the closing frames that a client which has vanished never takes.
const CLOSING_BYTES: u32 = 256;

/// What becomes of a connection after a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Request,
    Close,
    /// Close, though more of the request may be on its way.
    Linger,
}

#[derive(Debug)]
pub struct Http1 {
    pub stream: Http1Stream,
    /// The final head has told the client that the connection stays open.
    pub keep_alive: bool,
    timer: Timer,
    /// For a long head, from its arrival to the end of its request.
    head: Reservation,
}

impl From<Http1Stream> for Http1 {
    fn from(stream: Http1Stream) -> Self {
        Self {
            stream,
            keep_alive: false,
            timer: Timer::default(),
            head: Reservation::default(),
        }
    }
}

impl Http1 {
    pub fn new(socket: Socket) -> Self {
        Http1Stream::new(socket).into()
    }

    /// Waits for a request's first bytes; `false` if none come. `shorter` may cut the limit short.
    pub async fn wait_for_request(
        &mut self,
        mut limit: Duration,
        shorter: impl Fn() -> Option<Duration>,
    ) -> bool {
        self.timer.restart();
        poll_fn(|cx| {
            if !self.stream.socket.unread().is_empty() {
                return Poll::Ready(true);
            }
            if let Some(shorter) = shorter().filter(|shorter| *shorter < limit) {
                limit = shorter;
                self.timer.restart();
            }
            let read = self.stream.socket.poll_fill(cx);
            let read = ready!(self.timer.poll_stall(cx, limit, read));
            Poll::Ready(matches!(read, Some(Ok(1..))))
        })
        .await
    }

    /// Reads a head under one deadline, however slowly it trickles in.
    pub async fn read_head(&mut self, limits: &Limits) -> Result<Request, Failure> {
        let (
            Http1Stream {
                socket, incoming, ..
            },
            mut seen,
        ) = (&mut self.stream, 0);
        let reservation = &mut self.head;
        let head = self.timer.within(limits.header_timeout, |cx| {
            loop {
                let request = take_head(socket, &mut seen, limits.header_size)?;
                let size = request.as_ref().map_or(seen, |request| request.raw().len());
                if size >= SMALL_BUFFER {
                    check_room_for_head(size)?;
                    // The buffer that it is read into grows by doubling.
                    reservation.resize(2 * size);
                }
                if let Some(request) = request {
                    *incoming = Decoder::new(request.body);
                    return Poll::Ready(Ok(request));
                }
                match socket.poll_fill(cx) {
                    Poll::Ready(Ok(1..)) => {}
                    Poll::Ready(_) => return Poll::Ready(Err(Failure::ClientClosed)),
                    Poll::Pending => {
                        socket.shrink();
                        return Poll::Pending;
                    }
                }
            }
        });
        head.await.unwrap_or(Err(Failure::HeadTimeout))
    }

    /// Sends what is queued; `false` if the client has gone, or reads nothing for `limit`.
    pub async fn flush(&mut self, limit: Duration) -> bool {
        self.timer.restart();
        let flushing = poll_fn(|cx| self.timer.poll_flush(cx, limit, &mut self.stream));
        flushing.await.is_ok()
    }

    pub fn end_request(&mut self) -> Next {
        self.head.resize(0);
        match std::mem::take(&mut self.keep_alive) {
            true if self.stream.is_idle() => Next::Request,
            _ if self.stream.incoming.is_done() => Next::Close,
            _ => Next::Linger,
        }
    }

    /// Closing with bytes unread resets the connection, which can destroy the last response.
    pub async fn close(mut self, next: Next) {
        self.shut_down().await;
        if next == Next::Linger || !self.stream.socket.is_quiet() {
            self.discard(LINGER).await;
        }
    }

    /// For a client that speaks as it reads, as in HTTP/2. A word to a closed socket would reset it,
    /// and destroy the megabytes that the kernel may still hold.
    pub async fn close_once_read(mut self, limit: Duration) {
        let deadline = Instant::now() + limit;
        self.shut_down().await;
        while Instant::now() < deadline {
            let receiving = self.stream.socket.socket.unsent() > CLOSING_BYTES;
            match self.discard(SILENCE).await {
                Some(spoke) if spoke || receiving => {}
                _ => break,
            }
        }
    }

    async fn shut_down(&mut self) {
        let shutdown = |cx: &mut Context<'_>| Pin::new(&mut self.stream.socket).poll_shutdown(cx);
        self.timer.within(LINGER, shutdown).await;
    }

    /// Whether anything came within `limit`, or `None` as soon as the client has closed.
    async fn discard(&mut self, limit: Duration) -> Option<bool> {
        let (socket, mut spoke) = (&mut self.stream.socket, false);
        let closed = self.timer.within(limit, |cx| {
            while let Ok(1..) = ready!(socket.poll_fill(cx)) {
                socket.consume(socket.unread().len());
                spoke = true;
            }
            Poll::Ready(())
        });
        closed.await.is_none().then_some(spoke)
    }
}

impl Downstream for Http1 {
    fn send_head(&mut self, exchange: &Exchange, response: &Response) -> io::Result<()> {
        let (request, is_read) = (&exchange.request, self.stream.incoming.is_done());
        if !response.is_upgrade() {
            self.stream.outgoing = exchange.response_framing(response);
        }
        let is_chunked = self.stream.outgoing == Framing::Chunked;
        let out = self.stream.queue();
        write_status_line(out, response.status, response.reason());
        exchange.response_fields(response, out);
        if response.status.is_informational() {
            end_head(out, true);
            return Ok(());
        }
        if is_chunked {
            out.field(b"Transfer-Encoding", b"chunked");
        }
        self.keep_alive = is_read && exchange.keeps_alive(response);
        // HTTP/1.0 assumes a close, and a client that held its body back should be told either way.
        if self.keep_alive && (request.version == Version::HTTP_10 || request.expects_continue()) {
            out.field(b"Connection", b"keep-alive");
        }
        end_head(out, self.keep_alive);
        Ok(())
    }

    fn stream(&mut self) -> &mut impl Stream {
        &mut self.stream
    }

    fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.stream.poll_closed(cx)
    }

    fn timer(&mut self) -> &mut Timer {
        &mut self.timer
    }
}

/// `seen` bytes were looked at before. Parsing again only after a new line bounds the work.
fn take_head(
    socket: &mut BufSocket,
    seen: &mut usize,
    max: usize,
) -> Result<Option<Request>, Failure> {
    let blank = socket.unread().iter().take_while(|b| b"\r\n".contains(b));
    if let length @ 1.. = blank.count() {
        socket.consume(length);
    }
    let bytes = &socket.unread()[..socket.unread().len().min(max)];
    let worth_parsing = *seen == 0 || bytes[*seen..].contains(&b'\n');
    if worth_parsing && let Some((request, length)) = Request::parse(bytes)? {
        socket.consume(length);
        return Ok(Some(request));
    }
    *seen = bytes.len();
    if *seen == max {
        return Err(Failure::HeadTooLarge);
    }
    Ok(None)
}
