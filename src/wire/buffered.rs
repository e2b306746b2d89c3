//! A socket, with the bytes that were read from it and not yet used.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::BufMut;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Socket;
use crate::memory;

const READ_SIZE: usize = 32 * 1024;

thread_local! {
    /// The buffer that was last emptied, which is still in the processor's cache.
    static SPARE: Cell<Option<Vec<u8>>> = const { Cell::new(None) };
}

/// Holds a buffer only while there are bytes in it, so that an idle connection is small.
#[derive(Debug)]
pub struct BufSocket {
    pub socket: Socket,
    buffer: Vec<u8>,
    used: usize,
    /// TLS has read to the end of the socket, which it never does past a closure alert.
    pub(super) is_exhausted: bool,
}

impl BufSocket {
    pub fn new(socket: Socket) -> Self {
        Self {
            socket,
            buffer: Vec::new(),
            used: 0,
            is_exhausted: false,
        }
    }

    pub fn unread(&self) -> &[u8] {
        &self.buffer[self.used..]
    }

    pub fn consume(&mut self, length: usize) {
        self.used += length;
        self.release();
    }

    /// Consumes bytes that the caller still needs, so the buffer is given up only by the next call.
    pub(super) fn take(&mut self, length: usize) -> &[u8] {
        self.used += length;
        &self.buffer[self.used - length..self.used]
    }

    /// Gives up the buffer if all of it has been used.
    #[inline]
    pub(super) fn release(&mut self) {
        if self.used == self.buffer.len() && self.buffer.capacity() > 0 {
            self.used = 0;
            keep_as_spare(std::mem::take(&mut self.buffer));
        }
    }

    /// Gives up the room for the next read, ahead of a wait that may be long.
    pub fn shrink(&mut self) {
        if self.unread().len() < READ_SIZE / 4 {
            (self.buffer, self.used) = (self.unread().to_vec(), 0);
        }
    }

    /// Reads more; 0 means that the peer has closed. The caller bounds how much piles up.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        self.poll_fill_by(cx, usize::MAX)
    }

    /// Reads until more than `length` bytes are waiting, unless the peer closes first.
    pub async fn has_more_than(&mut self, length: usize) -> bool {
        while self.unread().len() <= length {
            if !matches!(poll_fn(|cx| self.poll_fill(cx)).await, Ok(1..)) {
                return false;
            }
        }
        true
    }

    pub(super) fn poll_fill_by(
        &mut self,
        cx: &mut Context<'_>,
        most: usize,
    ) -> Poll<io::Result<usize>> {
        self.release();
        ready!(self.socket.poll_readable(cx))?;
        if self.buffer.capacity() == 0 {
            let size = memory::buffer_size(READ_SIZE);
            let spare = (size == READ_SIZE).then(|| SPARE.take()).flatten();
            self.buffer = spare.unwrap_or_else(|| Vec::with_capacity(size));
        } else if self.buffer.capacity() - self.buffer.len() < READ_SIZE / 8 {
            self.buffer.drain(..std::mem::take(&mut self.used));
            self.buffer.reserve(READ_SIZE / 2);
        }
        let socket = Pin::new(&mut self.socket);
        let read = tokio_util::io::poll_read_buf(socket, cx, &mut (&mut self.buffer).limit(most));
        self.release();
        read
    }

    /// Ready when the peer has closed, or with an error if it has reset the connection. Bytes that
    /// come instead are kept, and end the watch.
    pub(super) fn poll_eof(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.release();
        if !self.unread().is_empty() || self.socket.poll_readable(cx).is_pending() {
            return Poll::Pending;
        }
        let mut byte = [0];
        let mut byte = ReadBuf::new(&mut byte);
        ready!(Pin::new(&mut self.socket).poll_read(cx, &mut byte))?;
        self.buffer.extend_from_slice(byte.filled());
        if self.buffer.is_empty() {
            return Poll::Ready(Ok(()));
        }
        Poll::Pending
    }

    /// Whether the peer has neither closed nor spoken, as far as is known without waiting.
    pub fn is_quiet(&mut self) -> bool {
        let mut cx = Context::from_waker(Waker::noop());
        self.poll_eof(&mut cx).is_pending() && self.unread().is_empty()
    }
}

#[inline(never)]
fn keep_as_spare(mut buffer: Vec<u8>) {
    if buffer.capacity() == READ_SIZE {
        buffer.clear();
        SPARE.set(Some(buffer));
    }
}

/// For TLS to run over, beginning with the bytes that are unread.
impl AsyncRead for BufSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread().is_empty() {
            self.is_exhausted = ready!(self.poll_fill(cx))? == 0;
        }
        let length = self.unread().len().min(out.remaining());
        out.put_slice(self.take(length));
        self.release();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for BufSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        match ready!(Pin::new(&mut self.socket).poll_write(cx, bytes)) {
            Ok(0) if !bytes.is_empty() => Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
            written => Poll::Ready(written),
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
