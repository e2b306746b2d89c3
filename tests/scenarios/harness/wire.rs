//! One end of a connection, as bytes: a client or a backend that may break the rules.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, HeaderName};
use memchr::memmem;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{Reply, patiently};

pub const GET: &str = "GET / HTTP/1.1\r\nHost: cirque.test\r\n\r\n";
pub const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

/// A slow machine can only make a flood stop sooner.
const STALL: Duration = Duration::from_millis(200);

pub struct Wire {
    socket: TcpStream,
    unread: BytesMut,
}

impl Wire {
    pub fn new(socket: TcpStream) -> Self {
        socket.set_nodelay(true).unwrap();
        let unread = BytesMut::new();
        Self { socket, unread }
    }

    pub async fn connect(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).await.unwrap())
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        assert!(self.try_send(bytes).await, "the peer has gone");
    }

    pub async fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        let sent = patiently(self.socket.write_all(bytes.as_ref())).await;
        sent.is_ok()
    }

    /// Sends zeroes until the peer takes no more or `limit` is reached, and returns how many.
    pub async fn flood(&mut self, limit: usize) -> usize {
        let (block, mut sent) = (vec![0; 1 << 16], 0);
        while sent < limit {
            let piece = &block[..block.len().min(limit - sent)];
            match timeout(STALL, self.socket.write(piece)).await {
                Ok(Ok(length)) => sent += length,
                _ => break,
            }
        }
        sent
    }

    /// `false` once the peer has closed or reset the connection.
    async fn fill(&mut self) -> bool {
        self.unread.reserve(1 << 16);
        let read = patiently(self.socket.read_buf(&mut self.unread)).await;
        matches!(read, Ok(1..))
    }

    async fn need_more(&mut self) {
        let open = self.fill().await;
        assert!(open, "closed after {:.500}", self.unread.escape_ascii());
    }

    pub async fn read(&mut self, length: usize) -> Bytes {
        while self.unread.len() < length {
            self.need_more().await;
        }
        self.unread.split_to(length).freeze()
    }

    /// Whatever has come, up to `limit`; `None` once the peer has closed.
    pub async fn read_some(&mut self, limit: usize) -> Option<Bytes> {
        if self.unread.is_empty() && !self.fill().await {
            return None;
        }
        Some(self.read(limit.min(self.unread.len())).await)
    }

    /// Reads up to and including `end`.
    pub async fn read_until(&mut self, end: &str) -> String {
        loop {
            if let Some(at) = memmem::find(&self.unread, end.as_bytes()) {
                return String::from_utf8_lossy(&self.read(at + end.len()).await).into();
            }
            self.need_more().await;
        }
    }

    /// Waits for the peer to close, and returns what came before.
    pub async fn rest(&mut self) -> Bytes {
        while self.fill().await {}
        self.unread.split().freeze()
    }

    /// As [`Self::rest`], but the peer must end with a reset.
    pub async fn rest_before_reset(&mut self) -> Bytes {
        let mut rest = self.unread.split().to_vec();
        let end = patiently(self.socket.read_to_end(&mut rest)).await;
        assert_eq!(end.map_err(|it| it.kind()), Err(ErrorKind::ConnectionReset));
        rest.into()
    }

    /// Sends a FIN, and leaves the other direction open.
    pub async fn half_close(&mut self) {
        self.socket.shutdown().await.unwrap();
    }

    pub fn reset(self) {
        self.socket.set_zero_linger().unwrap();
    }

    pub async fn head(&mut self) -> String {
        self.read_until("\r\n\r\n").await
    }

    /// Reads a request's head, and sends these bytes.
    pub async fn answer(&mut self, bytes: impl AsRef<[u8]>) {
        self.head().await;
        self.send(bytes).await;
    }

    /// Reads a reply's head and nothing more.
    pub async fn reply_head(&mut self) -> Reply {
        let line = self.read_until("\r\n").await;
        assert!(line.starts_with("HTTP/1."), "not a reply: {line:?}");
        Reply {
            status: line["HTTP/1.1 ".len()..][..3].parse().unwrap(),
            headers: self.fields().await,
            body: Bytes::new(),
        }
    }

    /// Reads a reply that has a body, however that is framed.
    pub async fn reply(&mut self) -> Reply {
        let head = self.reply_head().await;
        let length = head.header("content-length");
        let body = match (length, head.header("transfer-encoding")) {
            (Some(length), None) => self.read(length.parse().unwrap()).await,
            (None, Some("chunked")) => self.chunks().await,
            (None, None) => self.rest().await,
            _ => panic!("the framing is ambiguous: {head:?}"),
        };
        Reply { body, ..head }
    }

    /// A chunked body, without its trailers.
    async fn chunks(&mut self) -> Bytes {
        let mut body = Vec::new();
        while let Some(chunk) = self.chunk().await {
            body.extend_from_slice(&chunk);
        }
        self.fields().await;
        body.into()
    }

    /// `None` for the last chunk, after which the trailers are still to be read.
    pub async fn chunk(&mut self) -> Option<Bytes> {
        let size = usize::from_str_radix(self.read_until("\r\n").await.trim(), 16).unwrap();
        if size == 0 {
            return None;
        }
        let chunk = self.read(size).await;
        assert_eq!(self.read(2).await, "\r\n");
        Some(chunk)
    }

    /// Reads field lines, and the empty line that ends them.
    pub async fn fields(&mut self) -> HeaderMap {
        let mut fields = HeaderMap::new();
        loop {
            let line = self.read_until("\r\n").await;
            if line == "\r\n" {
                return fields;
            }
            let (name, value) = line.split_once(':').expect("a field");
            let name = HeaderName::try_from(name).unwrap();
            fields.append(name, value.trim().parse().unwrap());
        }
    }
}
