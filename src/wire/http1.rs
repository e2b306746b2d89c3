//! An HTTP/1 connection, which carries one message at a time in each direction.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Method;
use tokio::io::{AsyncWrite, ReadBuf};

use super::pipe::poll_send_ahead;
use super::{BufSocket, Decoder, Frame, Framing, Pipe, Response, Scratch, Socket, Stream};
use crate::memory::{self, Reservation};

/// How much of a body that is at hand goes out in one write.
const BATCH: usize = 64 * 1024;
/// Enough for most heads, with a short body behind them.
const USUAL_MESSAGE: usize = 2048;
/// Of a response. The rest of a long one may never have to be copied.
const FIRST_READ: usize = 4096;
/// Less than this is cheaper to copy than to splice.
const MIN_SPLICED: usize = 32 * 1024;

#[derive(Debug)]
pub struct Http1Stream {
    pub socket: BufSocket,
    pub incoming: Decoder,
    /// What is left to send of the outgoing body, which has ended at a length of 0.
    pub outgoing: Framing,
    /// The peer may close its sending half and still wait for a response.
    pub allows_half_close: bool,
    unsent: Scratch,
    written: usize,
    /// For `unsent`, once the peer has made it wait.
    reservation: Reservation,
    /// Follows `unsent`.
    pipe: Option<Pipe>,
    /// The outgoing body has ended, and only a close can say so.
    is_closing: bool,
    /// The last frame was long, so more of an undelimited body is likely to be waiting.
    is_bulk: bool,
}

impl Http1Stream {
    pub fn new(socket: Socket) -> Self {
        Self {
            socket: BufSocket::new(socket),
            incoming: Decoder::new(Framing::EMPTY),
            outgoing: Framing::EMPTY,
            allows_half_close: false,
            unsent: Scratch::default(),
            written: 0,
            reservation: Reservation::default(),
            pipe: None,
            is_closing: false,
            is_bulk: false,
        }
    }

    /// Where a head is written. It goes out with the next flush.
    pub fn queue(&mut self) -> &mut Vec<u8> {
        if self.unsent.capacity() == 0 {
            self.unsent = Scratch::with_room(USUAL_MESSAGE);
        }
        &mut self.unsent
    }

    /// Whether both messages have ended exactly, so that others may follow.
    pub fn is_idle(&mut self) -> bool {
        self.socket.release();
        self.incoming.is_done() && self.outgoing == Framing::EMPTY && self.queued() == 0
    }

    /// Reads a response's head, and expects its body next.
    pub fn poll_response(
        &mut self,
        cx: &mut Context<'_>,
        method: &Method,
    ) -> Poll<io::Result<Response>> {
        loop {
            let mut most = FIRST_READ;
            if let unread @ [_, ..] = self.socket.unread() {
                if let Some((response, length)) = Response::parse(unread, method)? {
                    self.socket.consume(length);
                    self.incoming = Decoder::new(response.body);
                    return Poll::Ready(Ok(response));
                }
                most = usize::MAX;
            }
            if ready!(self.socket.poll_fill_by(cx, most))? == 0 {
                return Poll::Ready(Err(ErrorKind::UnexpectedEof.into()));
            }
        }
    }

    /// Reads the incoming body as it came, framing and all, and nothing that follows it.
    /// `out` stays empty when the peer has closed.
    pub fn poll_raw(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.socket.unread().is_empty() {
            ready!(self.socket.poll_fill(cx))?;
        }
        let unread = self.socket.unread();
        let piece = &unread[..unread.len().min(out.remaining())];
        let length = self.incoming.decode(piece, |_| {})?;
        out.put_slice(&piece[..length]);
        self.socket.consume(length);
        Poll::Ready(Ok(()))
    }

    /// Ready when the peer has gone.
    pub fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match ready!(self.socket.poll_eof(cx)) {
            Ok(()) if self.allows_half_close => Poll::Pending,
            _ => Poll::Ready(()),
        }
    }

    /// The most bytes to splice next, if splicing is worth it and a pipe is to be had.
    fn next_splice(&self) -> Option<(u64, Pipe)> {
        let most = match self.incoming.framing() {
            Framing::Length(left) if left >= MIN_SPLICED as u64 => left,
            Framing::UntilClose if self.is_bulk => u64::MAX,
            _ => return None,
        };
        Some((most, Pipe::take()?))
    }

    fn end_by_close(&mut self) -> io::Result<Frame<'static>> {
        if self.incoming.framing() != Framing::UntilClose {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(Frame::end())
    }

    /// Chunks that came together make one frame, however small each is.
    fn take_chunks(&mut self) -> io::Result<Frame<'static>> {
        let unread = self.socket.unread();
        let mut data = Vec::with_capacity(unread.len());
        let used = self.incoming.decode(unread, |piece| data.extend(piece))?;
        self.socket.consume(used);
        Ok(Frame {
            trailers: self.incoming.take_trailers().map(Box::new),
            ..Frame::new(Bytes::from(data), self.incoming.is_done())
        })
    }
}

impl Stream for Http1Stream {
    fn poll_frame(&mut self, cx: &mut Context<'_>, splice: bool) -> Poll<io::Result<Frame<'_>>> {
        while !self.incoming.is_done() {
            if self.socket.unread().is_empty() {
                self.socket.release();
                if let Some(tcp) = self.socket.socket.plain_tcp().filter(|_| splice)
                    && let Some((most, mut pipe)) = self.next_splice()
                {
                    let length @ 1.. = ready!(pipe.poll_fill(cx, tcp, most))? else {
                        return Poll::Ready(self.end_by_close());
                    };
                    self.incoming.skip(length);
                    self.is_bulk = length >= MIN_SPLICED;
                    let mut frame = Frame::new(Bytes::new(), self.incoming.is_done());
                    frame.pipe = Some(pipe);
                    return Poll::Ready(Ok(frame));
                }
                if ready!(self.socket.poll_fill(cx))? == 0 {
                    return Poll::Ready(self.end_by_close());
                }
            }
            if self.incoming.framing() != Framing::Chunked {
                let length = self.incoming.skip(self.socket.unread().len());
                self.is_bulk = length >= MIN_SPLICED;
                let last = self.incoming.is_done();
                return Poll::Ready(Ok(Frame::new(self.socket.take(length), last)));
            }
            let frame = self.take_chunks()?;
            if frame.last || !frame.data.is_empty() {
                return Poll::Ready(Ok(frame));
            }
        }
        Poll::Ready(Ok(Frame::end()))
    }

    fn send(&mut self, frame: Frame<'_>) -> io::Result<()> {
        let mut outgoing = self.outgoing;
        outgoing.encode(&frame, self.queue())?;
        self.is_closing = frame.last && outgoing == Framing::UntilClose;
        (self.outgoing, self.pipe) = (outgoing, frame.pipe);
        Ok(())
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.queued() > 0 {
            let unsent = &self.unsent[self.written..];
            let written = match (&mut self.pipe, self.socket.socket.plain_tcp()) {
                (Some(pipe), Some(tcp)) => pipe.poll_drain(cx, unsent, tcp),
                // The close then needs no packet of its own.
                (None, Some(tcp)) if self.is_closing => poll_send_ahead(cx, tcp, unsent),
                _ => Pin::new(&mut self.socket).poll_write(cx, unsent),
            };
            if written.is_pending() {
                self.reservation.resize(self.unsent.capacity());
            }
            self.written += ready!(written)?;
        }
        // Given up, so that a stream holds no buffer between its events.
        (self.unsent, self.written, self.pipe) = Default::default();
        self.reservation.resize(0);
        if self.is_closing {
            ready!(Pin::new(&mut self.socket).poll_shutdown(cx))?;
            self.is_closing = false;
        }
        Poll::Ready(Ok(()))
    }

    fn queued(&self) -> usize {
        self.unsent.len() - self.written + self.pipe.as_ref().map_or(0, Pipe::held)
    }

    fn is_full(&self) -> bool {
        self.unsent.len() >= memory::buffer_size(BATCH) || self.pipe.is_some()
    }

    fn can_splice(&self) -> bool {
        self.outgoing != Framing::Chunked && self.socket.socket.plain_tcp().is_some()
    }

    fn upgrade(&mut self) {
        self.incoming = Decoder::new(Framing::UntilClose);
        self.outgoing = Framing::UntilClose;
    }
}
