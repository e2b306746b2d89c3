//! A connection that a library uses as its socket, while its owner decides when to write.
//!
//! Pingora and `h2` write and flush each head and each frame by itself. Here those are gathered
//! until the library has nothing more to do, so that they take one system call.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{Http1Stream, PathEscaper, Stream, Timer};

/// What a library may do with a [`Shared`] connection. Closing it is for the owner.
pub trait ReadWrite: std::fmt::Debug + Send + 'static {
    fn poll_read(&mut self, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>>;

    fn poll_write(&mut self, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>>;
}

/// One task uses every handle, so the lock is never contended.
#[derive(Debug)]
pub struct Shared<T>(Arc<Mutex<T>>);

impl<T> Shared<T> {
    pub fn new(connection: T) -> Self {
        Self(Arc::new(Mutex::new(connection)))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock()
    }

    /// `None` if the library has not let go of it.
    pub fn into_inner(self) -> Option<T> {
        Arc::into_inner(self.0).map(Mutex::into_inner)
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T: ReadWrite> AsyncRead for Shared<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.lock().poll_read(cx, out)
    }
}

impl<T: ReadWrite> AsyncWrite for Shared<T> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.lock().poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// The library can read as far as the stream's incoming body goes.
#[derive(Debug)]
pub struct Corked {
    pub stream: Http1Stream,
    /// Once set, every read and write fails with it.
    pub error: Option<ErrorKind>,
    /// The rest of the incoming body is not wanted, so reads fail.
    pub is_read_closed: bool,
    /// By the library, since the owner last cleared it.
    pub bytes_read: usize,
    /// For an HTTP/2 client.
    pub escaper: Option<PathEscaper>,
    timer: Timer,
    stall_limit: Duration,
}

impl Corked {
    /// A write fails when the peer takes nothing for `stall_limit`.
    pub fn share(stream: Http1Stream, stall_limit: Duration) -> Shared<Self> {
        Shared::new(Self {
            stream,
            error: None,
            is_read_closed: false,
            bytes_read: 0,
            escaper: None,
            timer: Timer::default(),
            stall_limit,
        })
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = ready!(
            self.timer
                .poll_flush(cx, self.stall_limit, &mut self.stream)
        );
        self.error = flushed.as_ref().err().map(io::Error::kind);
        Poll::Ready(flushed)
    }
}

impl Shared<Corked> {
    /// Runs the library's future, and sends what it has written whenever it waits.
    pub async fn drive<T>(&self, library: impl Future<Output = T>) -> T {
        let mut library = pin!(library);
        poll_fn(|cx| {
            let done = library.as_mut().poll(cx);
            let mut corked = self.lock();
            if corked.error.is_none() && matches!(corked.poll_flush(cx), Poll::Ready(Err(_))) {
                // The library learns of it from its next read or write.
                cx.waker().wake_by_ref();
            }
            done
        })
        .await
    }
}

impl ReadWrite for Corked {
    fn poll_read(&mut self, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.error.map_or(Ok(()), Err)?;
        if self.is_read_closed {
            return Poll::Ready(Err(ErrorKind::ConnectionAborted.into()));
        }
        if let Some(escaper) = &mut self.escaper {
            let room = out.remaining();
            let read = escaper.poll_read(cx, &mut self.stream.socket, out);
            self.bytes_read = self.bytes_read.saturating_add(room - out.remaining());
            return read;
        }
        if self.stream.incoming.is_done() {
            return self.stream.poll_closed(cx).map(Ok);
        }
        self.stream.poll_raw(cx, out)
    }

    fn poll_write(&mut self, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.error.map_or(Ok(()), Err)?;
        if self.stream.is_full() {
            ready!(self.poll_flush(cx))?;
        }
        self.stream.queue().extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }
}
