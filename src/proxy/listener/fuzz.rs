//! What a client sends first is read alike however it is split, and alike by both lanes.

#![allow(clippy::unwrap_used, reason = "a panic is a finding")]

use std::io::Cursor;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use http::Method;
use pingora::protocols::http::ServerSession;
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;
use tokio::runtime::{Builder, Runtime};

use super::proxy_protocol;
use crate::config::Limits;
use crate::fuzz::piece_size;
use crate::proxy::Http1;
use crate::wire::fuzz::{headers_frame, request_head};
use crate::wire::{Framing, Request, Socket};

const LIMITS: Limits = Limits {
    header_size: 512,
    header_timeout: Duration::from_secs(3600),
    body_size: 0,
    client_timeout: Duration::ZERO,
    connections: NonZeroU32::MIN,
    streams: 0,
    memory: None,
};

thread_local! {
    static RUNTIME: Runtime = Builder::new_current_thread().enable_all().build().unwrap();
}

pub fn requests(input: &[u8]) {
    headers_frame(input);
    RUNTIME.with(|runtime| runtime.block_on(check(input)));
}

async fn check(input: &[u8]) {
    let request = request_head(input);
    if let Some(request) = &request
        && is_plain(request)
        && request.method != Method::CONNECT
    {
        pingora_agrees(request).await;
    }

    let (whole, size) = (input.len() + 1, piece_size(input));
    let heads = in_pieces(input, whole, read_heads).await;
    assert_eq!(in_pieces(input, size, read_heads).await, heads);
    if let Some(request) = request {
        let head = request.raw().trim_ascii_start();
        let fits = head.len() <= LIMITS.header_size;
        assert_eq!(heads.first().map(Vec::as_slice), fits.then_some(head));
    }

    let header = in_pieces(input, whole, read_proxy_header).await;
    assert_eq!(in_pieces(input, size, read_proxy_header).await, header);
    if header.is_some() {
        assert_eq!(header, proxy_header_in(input));
    }
}

async fn in_pieces<T>(input: &[u8], size: usize, read: impl AsyncFnOnce(Http1) -> T) -> T {
    let (mut client, server) = UnixStream::pair().unwrap();
    let write = async move {
        for piece in input.chunks(size) {
            client.write_all(piece).await.unwrap();
            tokio::task::yield_now().await;
        }
        drop(client);
        std::future::pending().await
    };
    tokio::select! {
        biased;
        read = read(Http1::new(Socket::Unix(server))) => read,
        never = write => never,
    }
}

async fn read_heads(mut connection: Http1) -> Vec<Vec<u8>> {
    let mut heads = Vec::new();
    while let Ok(request) = connection.read_head(&LIMITS).await {
        heads.push(request.raw().to_vec());
    }
    heads
}

/// Pingora refuses some of the other heads, or reads their lengths in its own way.
fn is_plain(request: &Request) -> bool {
    let raw = request.raw();
    let has_only_crlf = memchr::memchr_iter(b'\n', raw).all(|at| raw[..at].ends_with(b"\r"));
    let is_origin_form = raw.split(|&b| b == b' ').nth(1) == Some(request.target());
    has_only_crlf && is_origin_form && http::Uri::try_from(request.target()).is_ok()
}

/// The general lane has Pingora parse the head again.
async fn pingora_agrees(request: &Request) {
    let stream = Cursor::new(request.raw().to_vec());
    let mut session = ServerSession::new_http1(Box::new(stream));
    assert!(session.read_request().await.unwrap());
    let header = session.req_header();
    assert_eq!(header.method, request.method);
    assert_eq!(header.raw_path(), request.target());
    assert_eq!(header.headers.len(), request.fields.iter().count());
    for name in header.headers.keys() {
        let values = header.headers.get_all(name).into_iter();
        assert!(values.eq(request.fields.all_named(name.as_str())));
    }
    let is_empty = request.body == Framing::Length(0);
    assert_eq!(session.is_body_empty(), is_empty);
}

/// The client that it names, and what follows it.
type ProxyHeader = Option<(Option<IpAddr>, Vec<u8>)>;

async fn read_proxy_header(connection: Http1) -> ProxyHeader {
    let mut socket = connection.stream.socket;
    let source = proxy_protocol::read(&mut socket).await.ok()?;
    socket.has_more_than(usize::MAX).await;
    Some((source.map(|it| it.source.ip()), socket.unread().to_vec()))
}

/// A second reading, of a header that was accepted.
fn proxy_header_in(input: &[u8]) -> ProxyHeader {
    if let Some(header) = input.strip_prefix(b"\r\n\r\n\0\r\nQUIT\n") {
        let (&[command, family, high, low], rest) = header.split_first_chunk()?;
        let (addresses, rest) = rest.split_at_checked(u16::from_be_bytes([high, low]).into())?;
        let source = match (command, family >> 4) {
            (0x21, 1) => Some(IpAddr::from(*addresses.first_chunk::<4>()?)),
            (0x21, 2) => Some(IpAddr::from(*addresses.first_chunk::<16>()?)),
            (0x20 | 0x21, _) => None,
            _ => return None,
        };
        return Some((source, rest.to_vec()));
    }
    let end = memchr::memmem::find(input, b"\r\n")?;
    let words: Vec<_> = str::from_utf8(&input[..end]).ok()?.split(' ').collect();
    let source = match *words {
        ["PROXY", "TCP4", source, _, _, _] => Some(IpAddr::V4(source.parse().ok()?)),
        ["PROXY", "TCP6", source, _, _, _] => Some(IpAddr::V6(source.parse().ok()?)),
        ["PROXY", "UNKNOWN", ..] => None,
        _ => return None,
    };
    Some((source, input[end + 2..].to_vec()))
}
