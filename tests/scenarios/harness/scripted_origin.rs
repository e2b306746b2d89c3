//! A backend of either protocol, whose end of each exchange is handed to the scenario.

use std::fmt::{self, Display};

use http::Request;
use http::request::Parts;

use super::endpoint::Framing;
use super::{Endpoint, Http2Origin, Protocol, RawOrigin};

pub enum ScriptedOrigin {
    Http1(RawOrigin),
    Http2(Http2Origin),
}

impl ScriptedOrigin {
    pub fn start(protocol: Protocol) -> Self {
        match protocol {
            Protocol::Http1 => Self::Http1(RawOrigin::start()),
            Protocol::Http2 => Self::Http2(Http2Origin::with_extended_connect()),
        }
    }

    /// The next request's head. Over HTTP/1 it must come on a new connection.
    pub async fn next(&self) -> (Parts, Endpoint) {
        match self {
            Self::Http1(origin) => {
                let mut wire = origin.accept().await;
                let line = wire.read_until("\r\n").await;
                let words: Vec<_> = line.split(' ').collect();
                let request = Request::builder().method(words[0]).uri(words[1]);
                let (mut head, ()) = request.body(()).unwrap().into_parts();
                head.headers = wire.fields().await;
                let incoming = Framing::of(&head.headers);
                (
                    head,
                    Endpoint::Http1 {
                        wire,
                        incoming,
                        sends_chunks: false,
                    },
                )
            }
            Self::Http2(origin) => {
                let asked = origin.next().await;
                let (head, body) = asked.request.into_parts();
                let endpoint = Endpoint::Http2 {
                    response: None,
                    respond: Some(asked.respond),
                    incoming: Some(body),
                    outgoing: None,
                };
                (head, endpoint)
            }
        }
    }
}

/// Its entry in `backends`.
impl Display for ScriptedOrigin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Http1(origin) => origin.fmt(out),
            Self::Http2(origin) => origin.fmt(out),
        }
    }
}
