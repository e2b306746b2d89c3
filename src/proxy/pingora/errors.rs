//! Between Pingora's errors and the table of failures.

use std::io;

use pingora::{Error, ErrorSource, ErrorType};

use crate::proxy::Failure;

impl From<Failure> for Box<Error> {
    fn from(failure: Failure) -> Self {
        let kind = ErrorType::HTTPStatus(failure.status());
        Error::because(kind, "", io::Error::other(failure))
    }
}

impl From<&Error> for Failure {
    fn from(error: &Error) -> Self {
        use ErrorType::*;
        let is_clients = *error.esource() == ErrorSource::Downstream;
        if let Some(io) = io_cause(error) {
            // A failure that went into Pingora comes out as itself.
            match io.get_ref().and_then(|inner| inner.downcast_ref::<Self>()) {
                Some(failure) => return *failure,
                None if is_clients => return Self::of_client(io),
                None => {}
            }
        }
        match error.etype() {
            ReadTimedout | WriteTimedout if is_clients => Self::ClientTimeout,
            InvalidHTTPHeader if is_clients => Self::BadRequest,
            _ if is_clients => Self::ClientClosed,
            ConnectRefused | ConnectNoRoute | ConnectError => Self::ConnectFailed,
            ConnectTimedout | TLSHandshakeTimedout => Self::ConnectTimeout,
            TLSHandshakeFailure | InvalidCert | HandshakeError => Self::BackendTls,
            SocketError | BindError => Self::Exhausted,
            ReadTimedout | WriteTimedout => Self::ResponseTimeout,
            ConnectionClosed | ReadError | WriteError | H2Error => Self::BackendClosed,
            _ => Self::BadResponse,
        }
    }
}

fn io_cause(error: &Error) -> Option<&io::Error> {
    let cause = error.cause.as_deref()?;
    let boxed = cause.downcast_ref::<Box<Error>>().map(Box::as_ref);
    match boxed.or(cause.downcast_ref::<Error>()) {
        Some(inner) => io_cause(inner),
        None => cause.downcast_ref(),
    }
}

/// An error of the client's session, in the kinds that [`Failure::of_client`] tells apart.
pub fn client_error(error: Box<Error>) -> io::Error {
    match Failure::from(&*error.into_down()) {
        Failure::AmbiguousFraming | Failure::BadRequest => io::ErrorKind::InvalidData.into(),
        Failure::ClientTimeout => io::ErrorKind::TimedOut.into(),
        _ => io::ErrorKind::ConnectionReset.into(),
    }
}
