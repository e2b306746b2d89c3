//! One request on a connection of its own, for a server that is no backend.

use std::future::poll_fn;
use std::io;

use bytesize::ByteSize;

use super::{FieldSink, Frame, Http1Stream, Response, Socket, Stream, end_head};

/// The final head, and a body of at most `limit` bytes. The caller bounds the time.
pub async fn fetch(
    socket: Socket,
    request: &http::Request<impl AsRef<[u8]>>,
    limit: usize,
) -> io::Result<(Response, Vec<u8>)> {
    let (method, uri, body) = (request.method(), request.uri(), request.body().as_ref());
    let mut stream = Http1Stream::new(socket);
    let (out, target) = (
        stream.queue(),
        uri.path_and_query().map_or("/", |it| it.as_str()),
    );
    out.extend(format!("{method} {target} HTTP/1.1\r\n").bytes());
    out.field(
        b"Host",
        uri.authority().map_or("", |it| it.as_str()).as_bytes(),
    );
    for (name, value) in request.headers() {
        out.field(name.as_ref(), value.as_bytes());
    }
    if !method.is_safe() {
        out.content_length(body.len() as u64);
    }
    end_head(out, false);
    out.extend(body);
    poll_fn(|cx| stream.poll_flush(cx)).await?;

    let mut head = poll_fn(|cx| stream.poll_response(cx, method)).await?;
    while head.is_interim() {
        head = poll_fn(|cx| stream.poll_response(cx, method)).await?;
    }
    let mut body = Vec::new();
    loop {
        let frame = poll_fn(|cx| stream.poll_frame(cx, false).map_ok(Frame::into_owned)).await?;
        body.extend_from_slice(&frame.data);
        if body.len() > limit {
            let limit = ByteSize(limit as u64);
            return Err(io::Error::other(format!("it is larger than {limit:.0}")));
        }
        if frame.last {
            return Ok((head, body));
        }
    }
}
