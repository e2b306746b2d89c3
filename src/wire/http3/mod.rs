//! HTTP/3 on a QUIC connection (RFC 9114).
//!
//! The `h3` crate buffers without a limit, and takes some broken bodies for whole ones. So frames
//! are read here, and it is given only whole heads and control frames, of a bounded size.

mod codec;
mod connection;
mod frames;
mod memory;
mod outgoing;
mod qpack;
mod stream;
mod unidirectional;

use std::io::{self, ErrorKind};

pub use h3::error::Code;
use quinn::VarInt;

use self::codec::Codec;
pub use self::connection::{CONNECTION_WINDOW, Http3Connection};
pub use self::stream::{Http3Stream, STREAM_WINDOW};
use super::Malformed;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Error {
    /// Only this request is at fault.
    Request(Malformed),
    /// A rule is broken that ends the connection.
    Connection(Code),
    /// The client has reset the stream, or has gone.
    Closed,
}

impl From<Malformed> for Error {
    fn from(malformed: Malformed) -> Self {
        Self::Request(malformed)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Request(malformed) => malformed.into(),
            Error::Connection(_) => Malformed::Syntax.into(),
            Error::Closed => ErrorKind::ConnectionReset.into(),
        }
    }
}

/// As quinn takes it.
pub fn number(code: Code) -> VarInt {
    VarInt::from_u64(code.value()).unwrap_or_default()
}
