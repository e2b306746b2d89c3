//! HTTP as bytes: heads, framing, and the connections that carry them.

#![forbid(unsafe_code)]

mod body;
mod buffered;
mod coding;
mod corked;
mod fetch;
mod fields;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod hpack;
mod http1;
pub mod http2;
pub mod http3;
mod known;
mod pipe;
mod proxy_header;
pub mod quic;
mod reply;
mod request;
mod response;
mod rustls_stream;
mod scratch;
mod socket;
mod stream;
mod timer;
mod unix;
pub mod websocket;

pub use body::{Decoder, Framing};
pub use buffered::BufSocket;
pub use coding::Coding;
pub use corked::{Corked, ReadWrite, Shared};
pub use fetch::fetch;
pub use fields::{Field, FieldSink, Fields};
pub use hpack::PathEscaper;
pub use http1::Http1Stream;
pub use http2::Http2Stream;
pub use known::Known;
pub use pipe::Pipe;
pub use proxy_header::{Addresses, proxy_header};
pub use reply::{Reply, end_head, write_status_line};
pub use request::{Request, query_value};
pub use response::Response;
pub use rustls_stream::RustlsStream;
pub use scratch::Scratch;
pub use socket::Socket;
pub use stream::{Data, Frame, Stream};
pub use timer::Timer;
pub use unix::connect_unix;

/// The most fields in one head. Pingora allows no more, and both lanes must agree.
const MAX_FIELDS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("the message is not valid HTTP")]
    Syntax,
    #[error("the length of the body is ambiguous")]
    Framing,
    #[error("the head is too large")]
    TooLarge,
}

impl From<httparse::Error> for Malformed {
    fn from(error: httparse::Error) -> Self {
        match error {
            httparse::Error::TooManyHeaders => Self::TooLarge,
            _ => Self::Syntax,
        }
    }
}

impl From<Malformed> for std::io::Error {
    fn from(malformed: Malformed) -> Self {
        Self::new(std::io::ErrorKind::InvalidData, malformed)
    }
}

/// A head and its length in bytes, or `None` while more of it is to come.
pub type Parsed<T> = Result<Option<(T, usize)>, Malformed>;

#[cfg(test)]
mod tests;
