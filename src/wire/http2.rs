//! A stream of an HTTP/2 connection, and the header maps that the `h2` crate works with.

use std::io::{self, ErrorKind};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{RecvStream, SendStream};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, percent_encode};
use tokio::sync::oneshot;

use super::{FieldSink, Fields, Frame, Stream};
use crate::memory::{self, Pressure, Reservation};

/// What a message of HTTP/2 or HTTP/3 may not have.
pub const CONNECTION_FIELDS: [&str; 5] = [
    "connection",
    "keep-alive",
    "proxy-connection",
    "transfer-encoding",
    "upgrade",
];
/// How much `h2` may hold for one stream before it is given no further frame.
pub const SEND_BUFFER: usize = 32 * 1024;
/// A shorter frame is not worth the allocation that counts it toward the memory budget.
const MIN_COUNTED: usize = 2048;

/// Each half is `None` until its head has passed.
#[derive(Debug, Default)]
pub struct Http2Stream {
    pub incoming: Option<RecvStream>,
    outgoing: Option<SendStream<Bytes>>,
    has_ended: bool,
    /// What `h2` was given since it last had room for more.
    queued: usize,
    /// Under memory pressure: closed once `h2` has let go of the latest data.
    pub written: Option<oneshot::Receiver<()>>,
}

/// Data that `h2` or quinn has yet to deliver, which it keeps even when the stream's task has ended.
pub(super) struct Unsent {
    data: Bytes,
    _reservation: Reservation,
    _written: Option<oneshot::Sender<()>>,
}

impl Unsent {
    /// Under memory pressure, `written` is given a channel that closes when the data is let go of.
    pub(super) fn counted(
        data: Bytes,
        written: Option<&mut Option<oneshot::Receiver<()>>>,
    ) -> Bytes {
        if data.len() < MIN_COUNTED {
            return data;
        }
        let mut sender = None;
        if let Some(written) = written {
            (sender, *written) = (memory::pressure() != Pressure::Low)
                .then(oneshot::channel)
                .unzip();
        }
        Bytes::from_owner(Self {
            _reservation: Reservation::new(data.len()),
            _written: sender,
            data,
        })
    }
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Http2Stream {
    /// `has_ended` if the head that was sent has no body.
    pub fn begin_sending(&mut self, outgoing: SendStream<Bytes>, has_ended: bool) {
        (self.outgoing, self.has_ended) = (Some(outgoing), has_ended);
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Ready when the peer has reset the stream; `None` before the outgoing head.
    pub fn poll_reset(&mut self, cx: &mut Context<'_>) -> Option<Poll<()>> {
        Some(self.outgoing.as_mut()?.poll_reset(cx).map(drop))
    }
}

impl Stream for Http2Stream {
    fn poll_frame(&mut self, cx: &mut Context<'_>, _: bool) -> Poll<io::Result<Frame<'_>>> {
        let incoming = self.incoming.as_mut().ok_or(ErrorKind::NotConnected)?;
        while let Some(data) = ready!(incoming.poll_data(cx).map_err(stream_error)?) {
            let released = incoming.flow_control().release_capacity(data.len());
            released.map_err(stream_error)?;
            let last = incoming.is_end_stream();
            if last || !data.is_empty() {
                return Poll::Ready(Ok(Frame::new(data, last)));
            }
        }
        let trailers = ready!(incoming.poll_trailers(cx)).map_err(stream_error)?;
        Poll::Ready(Ok(Frame {
            trailers: trailers.map(|map| Box::new(Fields::from(&map))),
            ..Frame::end()
        }))
    }

    fn send(&mut self, frame: Frame<'_>) -> io::Result<()> {
        let Some(outgoing) = self.outgoing.as_mut().filter(|_| !self.has_ended) else {
            return Ok(());
        };
        self.has_ended = frame.last;
        self.queued += frame.data.len();
        let ends_with_data = frame.last && frame.trailers.is_none();
        if ends_with_data || !frame.data.is_empty() {
            let data = Unsent::counted(frame.data.into(), Some(&mut self.written));
            let sent = outgoing.send_data(data, ends_with_data);
            sent.map_err(stream_error)?;
        }
        if let Some(trailers) = frame.trailers {
            let mut map = HeaderMap::new();
            trailers.write(&mut map);
            outgoing.send_trailers(map).map_err(stream_error)?;
        }
        Ok(())
    }

    /// The connection's task does the writing. This waits until `h2` has room for more, and fails
    /// once the peer wants no more.
    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Some(outgoing) = self.outgoing.as_mut().filter(|_| !self.has_ended) {
            if outgoing.poll_reset(cx).is_ready() {
                return Poll::Ready(Err(ErrorKind::ConnectionReset.into()));
            }
            if self.queued > 0 {
                outgoing.reserve_capacity(1);
                while outgoing.capacity() == 0 {
                    let grown = ready!(outgoing.poll_capacity(cx));
                    grown.ok_or(ErrorKind::BrokenPipe)?.map_err(stream_error)?;
                }
                // A silent stream must not hold a part of the connection's window.
                outgoing.reserve_capacity(0);
            }
        }
        self.queued = 0;
        Poll::Ready(Ok(()))
    }

    fn queued(&self) -> usize {
        self.queued
    }
}

pub fn stream_error(error: h2::Error) -> io::Error {
    let broke_the_rules = error.is_library() && error.reason().is_some();
    let kind = match broke_the_rules {
        true => ErrorKind::InvalidData,
        false => ErrorKind::ConnectionReset,
    };
    io::Error::new(kind, error)
}

/// Every name and value was checked when it was read, by a parser or by the configuration.
impl FieldSink for HeaderMap {
    fn field(&mut self, name: &[u8], value: &[u8]) {
        if let (Ok(name), Ok(value)) =
            (HeaderName::from_bytes(name), HeaderValue::from_bytes(value))
        {
            let _ = self.try_append(name, value);
        }
    }
}

impl From<&HeaderMap> for Fields {
    fn from(map: &HeaderMap) -> Self {
        let mut fields = Self::with_room();
        for (name, value) in map {
            // Space around a value means nothing in HTTP/1, and is forbidden in HTTP/2.
            fields.field(name.as_ref(), value.as_bytes().trim_ascii());
        }
        fields
    }
}

/// A target with its bytes percent-encoded, if it has some that `h2` will not take in a `:path`.
pub fn escaped_path(target: &[u8]) -> Option<String> {
    const ODD: &AsciiSet = &AsciiSet::EMPTY.add(b'"').add(b'<').add(b'>').add(b'`');
    let has_odd = (target.iter()).any(|b| matches!(b, b'"' | b'<' | b'>' | b'`' | 0x80..));
    let is_refused = has_odd && PathAndQuery::try_from(target).is_err();
    is_refused.then(|| percent_encode(target, ODD).to_string())
}
