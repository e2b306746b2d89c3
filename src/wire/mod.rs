//! HTTP as bytes: heads, framing, and the connections that carry them.

#![forbid(unsafe_code)]

mod body;
mod fields;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod known;
mod link;
mod pipe;
mod reply;
mod request;
mod response;
mod scratch;
mod socket;
mod timer;

pub use body::{Decoder, Framing, LAST_CHUNK, write_chunk};
pub use fields::{Field, FieldSink, Fields};
pub use known::Known;
pub use link::Link;
pub use pipe::Pipe;
pub use reply::{Reply, end_head, write_status_line};
pub use request::{Request, query_value};
pub use response::Response;
pub use scratch::Scratch;
pub use socket::Socket;
pub use timer::Timer;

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
