//! A response that this process makes itself.

use bytes::Bytes;
use http::{Method, StatusCode, Version};

use super::{FieldSink, Fields, Request};

/// Enough for most heads made here to be written without growing their buffer.
const USUAL_HEAD: usize = 256;

#[derive(Clone, Debug)]
pub struct Reply {
    pub status: StatusCode,
    pub fields: Fields,
    pub body: Bytes,
}

impl Reply {
    pub fn new(status: StatusCode, content_type: &str, body: impl Into<Bytes>) -> Self {
        let (mut fields, body) = (Fields::with_room(), body.into());
        fields.date();
        fields.field(b"Content-Type", content_type.as_bytes());
        fields.field(b"X-Content-Type-Options", b"nosniff");
        fields.content_length(body.len() as u64);
        Self {
            status,
            fields,
            body,
        }
    }

    pub fn text(status: StatusCode, line: impl std::fmt::Display) -> Self {
        Self::new(status, "text/plain; charset=utf-8", format!("{line}\n"))
    }

    pub fn empty(status: StatusCode) -> Self {
        let mut fields = Fields::with_room();
        fields.content_length(0);
        let body = Bytes::new();
        Self {
            status,
            fields,
            body,
        }
    }

    pub fn redirect(status: StatusCode, location: &[u8]) -> Self {
        Self::text(status, status).with("Location", location)
    }

    pub fn with(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.fields.field(name.as_bytes(), value.as_ref());
        self
    }

    /// For a server that has no exchange, or not yet.
    pub fn to_http1(&self, request: Option<&Request>, keep_alive: bool) -> Vec<u8> {
        let is_head = request.is_some_and(|request| request.method == Method::HEAD);
        let body = if is_head { b"" } else { &*self.body };
        let mut out = Vec::with_capacity(USUAL_HEAD + body.len());
        let reason = self.status.canonical_reason().unwrap_or("");
        write_status_line(&mut out, self.status, reason.as_bytes());
        self.fields.write(&mut out);
        if keep_alive && request.is_some_and(|request| request.version == Version::HTTP_10) {
            out.field(b"Connection", b"keep-alive");
        }
        end_head(&mut out, keep_alive);
        out.extend_from_slice(body);
        out
    }

    /// The head alone.
    pub fn to_http2(&self) -> http::Response<()> {
        let mut head = http::Response::new(());
        *head.status_mut() = self.status;
        self.fields.write(head.headers_mut());
        head
    }
}

pub fn write_status_line(out: &mut Vec<u8>, status: StatusCode, reason: &[u8]) {
    out.extend_from_slice(b"HTTP/1.1 ");
    out.extend_from_slice(status.as_str().as_bytes());
    out.push(b' ');
    out.extend_from_slice(reason);
    out.extend_from_slice(b"\r\n");
}

pub fn end_head(out: &mut Vec<u8>, keep_alive: bool) {
    if !keep_alive {
        out.field(b"Connection", b"close");
    }
    out.extend_from_slice(b"\r\n");
}
