//! The client's or the backend's end of one exchange, moved step by step, over either protocol.

use std::future::poll_fn;
use std::net::SocketAddr;

use bytes::Bytes;
use h2::client::ResponseFuture;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderMap, HeaderName, Request, Response};

use super::{Reply, Wire, dial, eventually, patiently};

pub type Fields<'a> = &'a [(&'a str, &'a str)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Http1,
    Http2,
}

pub enum Endpoint {
    Http1 {
        wire: Wire,
        incoming: Framing,
        sends_chunks: bool,
    },
    /// Each is there from when the exchange gets that far, and only on the side that has one.
    Http2 {
        response: Option<ResponseFuture>,
        respond: Option<SendResponse<Bytes>>,
        incoming: Option<RecvStream>,
        outgoing: Option<SendStream<Bytes>>,
    },
}

pub enum Framing {
    Remaining(usize),
    Chunked,
    UntilClose,
}

impl Framing {
    pub(super) fn of(headers: &HeaderMap) -> Self {
        match (
            headers.get("content-length"),
            headers.get("transfer-encoding"),
        ) {
            (Some(length), None) => Self::Remaining(length.to_str().unwrap().parse().unwrap()),
            (None, Some(_)) => Self::Chunked,
            (None, None) => Self::UntilClose,
            _ => panic!("the framing is ambiguous: {headers:?}"),
        }
    }
}

impl Endpoint {
    /// Sends a head for `/` on a new connection. Any method but GET has a body to follow.
    ///
    /// Over HTTP/2, a field named `:protocol` makes it an extended CONNECT.
    pub async fn request(
        protocol: Protocol,
        to: SocketAddr,
        method: &str,
        fields: Fields<'_>,
    ) -> Self {
        match protocol {
            Protocol::Http1 => {
                let mut wire = Wire::connect(to).await;
                let sends_chunks = method != "GET" && !has_length(fields);
                let start = format!("{method} / HTTP/1.1\r\nHost: cirque.test");
                wire.send(head(&start, fields, sends_chunks)).await;
                Self::Http1 {
                    wire,
                    incoming: Framing::UntilClose,
                    sends_chunks,
                }
            }
            Protocol::Http2 => Self::open_stream(to, method, fields).await,
        }
    }

    async fn open_stream(to: SocketAddr, method: &str, fields: Fields<'_>) -> Self {
        let (mut client, connection) = h2::client::handshake(dial(to).await).await.unwrap();
        tokio::spawn(connection);
        let mut request = Request::builder().method(method).uri("http://cirque.test/");
        for &(name, value) in fields {
            request = if name == ":protocol" {
                eventually(async || client.is_extended_connect_protocol_enabled()).await;
                request.extension(h2::ext::Protocol::from(value))
            } else {
                request.header(name, value)
            };
        }
        let sent = client.send_request(request.body(()).unwrap(), method == "GET");
        let (response, outgoing) = sent.unwrap();
        Self::Http2 {
            response: Some(response),
            respond: None,
            incoming: None,
            outgoing: Some(outgoing),
        }
    }

    /// The client's next head, interim or final.
    pub async fn reply_head(&mut self) -> Reply {
        match self {
            Self::Http1 { wire, incoming, .. } => {
                let reply = wire.reply_head().await;
                *incoming = Framing::of(&reply.headers);
                reply
            }
            Self::Http2 {
                response, incoming, ..
            } => {
                let response = response.as_mut().expect("a client");
                let head = match patiently(poll_fn(|cx| response.poll_informational(cx))).await {
                    Some(interim) => interim.unwrap().into_parts().0,
                    None => {
                        let (head, body) = patiently(response).await.unwrap().into_parts();
                        *incoming = Some(body);
                        head
                    }
                };
                Reply {
                    status: head.status.as_u16(),
                    headers: head.headers,
                    body: Bytes::new(),
                }
            }
        }
    }

    /// Sends the backend's next head, interim or final.
    pub async fn respond(&mut self, status: u16, fields: Fields<'_>) {
        match self {
            Self::Http1 {
                wire, sends_chunks, ..
            } => {
                *sends_chunks = status >= 200 && !has_length(fields);
                wire.send(head(&format!("HTTP/1.1 {status} "), fields, *sends_chunks))
                    .await;
            }
            Self::Http2 {
                respond, outgoing, ..
            } => {
                let respond = respond.as_mut().expect("a backend");
                let mut response = Response::builder().status(status).body(()).unwrap();
                *response.headers_mut() = header_map(fields);
                if status < 200 {
                    respond.send_informational(response).unwrap();
                } else {
                    *outgoing = Some(respond.send_response(response, false).unwrap());
                }
            }
        }
    }

    /// Sends more of the body, as fast as the peer takes it.
    pub async fn send(&mut self, piece: impl Into<Bytes>) {
        let mut piece: Bytes = piece.into();
        match self {
            Self::Http1 {
                wire,
                sends_chunks: true,
                ..
            } => {
                let size = format!("{:x}\r\n", piece.len());
                wire.send([size.as_bytes(), &piece, b"\r\n"].concat()).await;
            }
            Self::Http1 { wire, .. } => wire.send(piece).await,
            Self::Http2 { outgoing, .. } => {
                let stream = outgoing.as_mut().expect("a head first");
                while !piece.is_empty() {
                    stream.reserve_capacity(piece.len());
                    while stream.capacity() == 0 {
                        let granted = patiently(poll_fn(|cx| stream.poll_capacity(cx))).await;
                        granted.expect("an open stream").unwrap();
                    }
                    let part = piece.split_to(stream.capacity().min(piece.len()));
                    stream.send_data(part, false).unwrap();
                }
            }
        }
    }

    /// Ends the body.
    pub async fn finish(&mut self, trailers: Fields<'_>) {
        match self {
            Self::Http1 {
                wire,
                sends_chunks: true,
                ..
            } => wire.send(head("0", trailers, false)).await,
            Self::Http1 { .. } => assert!(trailers.is_empty(), "trailers need chunks"),
            Self::Http2 { outgoing, .. } => {
                let stream = outgoing.as_mut().expect("a head first");
                match trailers {
                    [] => stream.send_data(Bytes::new(), true).unwrap(),
                    _ => stream.send_trailers(header_map(trailers)).unwrap(),
                }
            }
        }
    }

    /// More of the peer's body; `None` at its end.
    pub async fn piece(&mut self) -> Option<Bytes> {
        match self {
            Self::Http1 { wire, incoming, .. } => match incoming {
                Framing::Remaining(0) => None,
                Framing::Remaining(length) => {
                    let piece = wire.read_some(*length).await.expect("a whole body");
                    *length -= piece.len();
                    Some(piece)
                }
                Framing::Chunked => wire.chunk().await,
                Framing::UntilClose => wire.read_some(usize::MAX).await,
            },
            Self::Http2 { incoming, .. } => {
                let stream = incoming.as_mut().expect("a head first");
                let piece = patiently(stream.data()).await?.expect("a whole body");
                stream.flow_control().release_capacity(piece.len()).unwrap();
                Some(piece)
            }
        }
    }

    /// Waits for the peer's body to go on with exactly this.
    pub async fn expect(&mut self, text: &str) {
        let mut read = Vec::new();
        while read.len() < text.len() {
            read.extend_from_slice(&self.piece().await.expect("more body"));
        }
        assert_eq!(String::from_utf8_lossy(&read), text);
    }

    /// Waits for the peer's body to end here, and gives its trailers as sorted `name: value` lines.
    pub async fn trailers(&mut self) -> Vec<String> {
        while let Some(piece) = self.piece().await {
            assert_eq!(piece, "", "the body goes on");
        }
        let trailers = match self {
            Self::Http1 {
                wire,
                incoming: Framing::Chunked,
                ..
            } => wire.fields().await,
            Self::Http1 { .. } => HeaderMap::new(),
            Self::Http2 { incoming, .. } => {
                let trailers = patiently(incoming.as_mut().unwrap().trailers()).await;
                trailers.unwrap().unwrap_or_default()
            }
        };
        let lines = trailers
            .iter()
            .map(|(name, value)| format!("{name}: {}", value.to_str().unwrap()));
        let mut lines: Vec<_> = lines.collect();
        lines.sort();
        lines
    }

    /// Waits until the peer has closed the connection, or ended or reset the stream.
    pub async fn until_closed(&mut self) {
        match self {
            Self::Http1 { wire, .. } => drop(wire.rest().await),
            Self::Http2 { incoming, .. } => {
                let stream = incoming.as_mut().expect("a head first");
                while let Some(Ok(_)) = patiently(stream.data()).await {}
            }
        }
    }

    /// Leaves a tunnel in good order.
    pub async fn close(&mut self) {
        match self {
            Self::Http1 { wire, .. } => wire.half_close().await,
            Self::Http2 { .. } => self.finish(&[]).await,
        }
    }

    pub fn reset(self) {
        match self {
            Self::Http1 { wire, .. } => wire.reset(),
            Self::Http2 { outgoing, .. } => {
                outgoing.expect("a head first").send_reset(Reason::CANCEL)
            }
        }
    }
}

fn has_length(fields: Fields) -> bool {
    header_map(fields).contains_key("content-length")
}

fn header_map(fields: Fields) -> HeaderMap {
    let parsed = |&(name, value): &(&str, &str)| {
        (HeaderName::try_from(name).unwrap(), value.parse().unwrap())
    };
    fields.iter().map(parsed).collect()
}

fn head(start: &str, fields: Fields, is_chunked: bool) -> String {
    let framing = is_chunked.then_some(&("transfer-encoding", "chunked"));
    let lines = fields.iter().chain(framing);
    let lines: Vec<_> = lines
        .map(|(name, value)| format!("{name}: {value}\r\n"))
        .collect();
    format!("{start}\r\n{}\r\n", lines.concat())
}
