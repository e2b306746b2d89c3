//! What carries a connection's bytes.
//!
//! Pingora's own stream reads the clock around every wait, and hides the readiness that spares a
//! buffer, a call into OpenSSL or a copy.

use std::io;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pingora::protocols::l4::ext::get_tcp_info;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_openssl::SslStream;

use super::{BufSocket, RustlsStream};

#[derive(Debug)]
pub enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
    /// The inner buffer reads ahead in OpenSSL's place, so that it is known when nothing is waiting.
    OpenSsl {
        stream: Box<SslStream<BufSocket>>,
        /// The peer has said its last, whether or not it has closed the socket.
        ended: bool,
    },
    Rustls(Box<RustlsStream>),
}

/// Calls the same method on whichever stream it is.
macro_rules! on_stream {
    ($socket:expr, $method:ident($($argument:expr),*)) => {
        match $socket {
            Socket::Tcp(stream) => Pin::new(stream).$method($($argument),*),
            Socket::Unix(stream) => Pin::new(stream).$method($($argument),*),
            Socket::OpenSsl { stream, .. } => Pin::new(&mut **stream).$method($($argument),*),
            Socket::Rustls(stream) => Pin::new(&mut **stream).$method($($argument),*),
        }
    };
}

impl Socket {
    pub fn openssl(stream: SslStream<BufSocket>) -> Self {
        Self::OpenSsl {
            stream: Box::new(stream),
            ended: false,
        }
    }

    pub fn plain_tcp(&self) -> Option<&TcpStream> {
        match self {
            Self::Tcp(stream) => Some(stream),
            Self::Unix(_) | Self::OpenSsl { .. } | Self::Rustls(_) => None,
        }
    }

    /// Whether TLS has ended without the alert that tells the peer's close from a cut.
    pub fn lacks_closure_alert(&self) -> bool {
        matches!(self, Self::OpenSsl { stream, .. } if stream.get_ref().is_exhausted)
    }

    /// The TCP connection under any TLS, for its options.
    pub fn transport(&self) -> Option<&TcpStream> {
        match self {
            Self::Tcp(stream) => Some(stream),
            Self::Unix(_) => None,
            Self::OpenSsl { stream, .. } => stream.get_ref().socket.transport(),
            Self::Rustls(stream) => stream.socket.socket.transport(),
        }
    }

    /// How many written bytes the kernel has yet to send.
    pub fn unsent(&self) -> u32 {
        let info = self
            .transport()
            .and_then(|it| get_tcp_info(it.as_raw_fd()).ok());
        info.map_or(0, |info| info.tcpi_notsent_bytes)
    }

    /// Pending for as long as a read is sure to be.
    pub(super) fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self {
            Self::Tcp(stream) => stream.poll_read_ready(cx),
            Self::Unix(stream) => stream.poll_read_ready(cx),
            Self::OpenSsl { stream, ended } => {
                let inner = stream.get_ref();
                if *ended || !inner.unread().is_empty() || stream.ssl().pending() > 0 {
                    return Poll::Ready(Ok(()));
                }
                inner.socket.poll_readable(cx)
            }
            Self::Rustls(stream) if stream.is_readable() => Poll::Ready(Ok(())),
            Self::Rustls(stream) => stream.socket.socket.poll_readable(cx),
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = out.remaining();
        let read = ready!(on_stream!(&mut *self, poll_read(cx, out)));
        if let Self::OpenSsl { ended, .. } = &mut *self {
            *ended = out.remaining() == room;
        }
        Poll::Ready(read)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        on_stream!(self.get_mut(), poll_write(cx, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_stream!(self.get_mut(), poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_stream!(self.get_mut(), poll_shutdown(cx))
    }
}
