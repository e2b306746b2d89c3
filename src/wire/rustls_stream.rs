//! A client's connection under rustls.
//!
//! `tokio-rustls` reports a write as done while its records still wait for a flush, does not say
//! whether a read would wait, and cannot give the socket back with the hello unread.

use std::future::poll_fn;
use std::io::{self, BufRead, ErrorKind, IoSlice, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use rustls::{ProtocolVersion, ServerConnection};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{BufSocket, Socket};
use crate::memory::{self, Reservation};

/// The most that is encrypted for one write.
const BATCH: usize = 64 * 1024;

#[derive(Debug)]
pub struct RustlsStream {
    pub connection: ServerConnection,
    pub(super) socket: BufSocket,
    /// How much of the write in progress has been encrypted. It is reported once it has all gone.
    encrypted: usize,
    unsent: Reservation,
    /// Decrypted bytes wait, or the peer has said its last.
    is_readable: bool,
}

impl RustlsStream {
    /// For a connection that has been given the client's hello.
    pub fn new(mut connection: ServerConnection, socket: BufSocket) -> Self {
        connection.set_buffer_limit(None);
        Self {
            connection,
            socket,
            encrypted: 0,
            unsent: Reservation::default(),
            is_readable: false,
        }
    }

    pub async fn handshake(&mut self) -> io::Result<()> {
        poll_fn(|cx| {
            while self.connection.is_handshaking() {
                ready!(self.poll_send(cx))?;
                if !ready!(self.poll_receive(cx))? {
                    return Poll::Ready(Err(ErrorKind::UnexpectedEof.into()));
                }
            }
            // If a request has come already, the ticket shares a write with the response.
            if self.connection.protocol_version() == Some(ProtocolVersion::TLSv1_3) {
                while !self.is_readable && self.poll_receive(cx)? == Poll::Ready(true) {}
                if self.is_readable {
                    return Poll::Ready(Ok(()));
                }
            }
            self.poll_send(cx)
        })
        .await
    }

    pub(super) fn is_readable(&self) -> bool {
        self.is_readable || !self.socket.unread().is_empty()
    }

    /// Decrypts some more. `false` if the socket has ended.
    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<bool>> {
        if self.socket.unread().is_empty() && ready!(self.socket.poll_fill(cx))? == 0 {
            self.is_readable = true;
            return Poll::Ready(Ok(false));
        }
        let length = self.connection.read_tls(&mut self.socket.unread())?;
        self.socket.consume(length);
        Poll::Ready(match self.connection.process_new_packets() {
            Ok(state) => {
                self.is_readable = state.plaintext_bytes_to_read() > 0 || state.peer_has_closed();
                Ok(true)
            }
            Err(cause) => {
                // The alert goes out if the socket has room for it.
                let _ = self.poll_send(cx);
                Err(io::Error::other(cause))
            }
        })
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.connection.wants_write() {
            match self
                .connection
                .write_tls(&mut Polled(&mut self.socket.socket, cx))
            {
                Ok(0) => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                Ok(_) => {}
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => return Poll::Pending,
                Err(cause) => return Poll::Ready(Err(cause)),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for RustlsStream {
    /// A close without an alert is an end like any other: HTTP's framing shows what was cut off.
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, room) = (self.get_mut(), out.remaining());
        loop {
            let mut reader = this.connection.reader();
            match reader.fill_buf() {
                Ok(plain) if plain.is_empty() || out.remaining() == 0 => {
                    return Poll::Ready(Ok(()));
                }
                Ok(plain) => {
                    let length = plain.len().min(out.remaining());
                    out.put_slice(&plain[..length]);
                    reader.consume(length);
                }
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => {
                    this.is_readable = false;
                    // What has been read is handed over before the socket is asked again.
                    let has_read = out.remaining() < room;
                    if has_read && this.socket.unread().is_empty() {
                        return Poll::Ready(Ok(()));
                    }
                    let received = this.poll_receive(cx)?;
                    // The client may be waiting for an answer, such as the refusal of a renegotiation.
                    if received.is_pending() && this.encrypted == 0 {
                        let _ = this.poll_send(cx)?;
                    }
                    if !ready!(received) {
                        return Poll::Ready(Ok(()));
                    }
                }
                Err(cause) => return Poll::Ready(Err(cause)),
            }
        }
    }
}

impl AsyncWrite for RustlsStream {
    /// After `Pending`, the next call must begin with the same bytes, as with OpenSSL.
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.encrypted == 0 {
            let batch = &bytes[..bytes.len().min(memory::buffer_size(BATCH))];
            self.encrypted = self.connection.writer().write(batch)?;
        }
        let (sent, length) = (self.poll_send(cx)?, self.encrypted);
        self.unsent
            .resize(if sent.is_pending() { length } else { 0 });
        sent.map(|()| Ok(std::mem::take(&mut self.encrypted)))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_send(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.connection.send_close_notify();
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}

/// A socket as rustls writes to one: `Pending` is `WouldBlock`.
struct Polled<'a, 'b>(&'a mut Socket, &'a mut Context<'b>);

impl Write for Polled<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, records: &[IoSlice<'_>]) -> io::Result<usize> {
        let written = match (&mut *self.0, records) {
            (socket, [only]) => Pin::new(socket).poll_write(self.1, only),
            (Socket::Tcp(tcp), _) => Pin::new(tcp).poll_write_vectored(self.1, records),
            (socket, _) => Pin::new(socket).poll_write_vectored(self.1, records),
        };
        match written {
            Poll::Ready(result) => result,
            Poll::Pending => Err(ErrorKind::WouldBlock.into()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
