//! The stream of one request.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, MaybeDone};
use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use quinn::{RecvStream, SendStream};

use super::frames::{DATA, FrameReader, HEADERS, Piece, write_header};
use super::outgoing::Outgoing;
use super::{Code, Codec, Error, Http3Connection, number};
use crate::wire::http2::{CONNECTION_FIELDS, Unsent};
use crate::wire::{Fields, Frame, Malformed, Stream};

/// An upload moves at most this much in each round trip.
pub const STREAM_WINDOW: u32 = 1 << 20;
const UNEXPECTED: Error = Error::Connection(Code::H3_FRAME_UNEXPECTED);

/// Unless its response has been written whole, it is reset when dropped.
pub struct Http3Stream {
    connection: Arc<Http3Connection>,
    incoming: Incoming,
    /// What it counts for in the connection's uploads.
    unread: usize,
    outgoing: Outgoing,
    /// As of the last flush, so that the next one shows what has gone out since.
    queued: usize,
    /// The response's last frame has been queued.
    has_ended: bool,
    is_finished: bool,
    /// Done when the client has acknowledged the whole response, or wants no more of it.
    stopped: Option<MaybeDone<BoxFuture<'static, ()>>>,
}

struct Incoming {
    frames: FrameReader<RecvStream>,
    peeked: Option<Piece>,
    /// How much is still to come, if a length was stated.
    expected: Option<u64>,
    /// The end of a body waits for the stream's, so that no backend takes a broken one for whole.
    last: Frame<'static>,
}

impl Http3Stream {
    pub fn new(
        connection: Arc<Http3Connection>,
        (outgoing, incoming): (SendStream, RecvStream),
    ) -> Self {
        let incoming = Incoming {
            frames: FrameReader::new(incoming, connection.codec.limit),
            peeked: None,
            expected: None,
            last: Frame::end(),
        };
        let outgoing = Outgoing::new(outgoing);
        Self {
            connection,
            incoming,
            unread: 0,
            outgoing,
            queued: 0,
            has_ended: false,
            is_finished: false,
            stopped: None,
        }
    }

    pub fn poll_head(&mut self, cx: &mut Context<'_>) -> Poll<Result<Parts, Error>> {
        let head = ready!(self.incoming.frames.poll_next(cx)).and_then(|piece| match piece {
            Piece::Frame(HEADERS, frame) => self.connection.codec.decode_request(frame),
            Piece::End => Err(Malformed::Syntax.into()),
            Piece::Frame(..) | Piece::Data(_) => Err(UNEXPECTED),
        });
        let head = head.map_err(|error| self.connection.enforce(error))?;
        check_fields(&head.headers)?;
        let length = head
            .headers
            .get(CONTENT_LENGTH)
            .map(|it| it.to_str().ok()?.parse().ok());
        self.incoming.expected = length.map(|it| it.ok_or(Malformed::Framing)).transpose()?;
        Poll::Ready(Ok(head))
    }

    pub fn stated_length(&self) -> Option<u64> {
        self.incoming.expected
    }

    /// Unlike in HTTP/2, a head does not say. It is known once anything follows it.
    pub fn poll_has_body(&mut self, cx: &mut Context<'_>) -> Poll<Result<bool, Error>> {
        let incoming = &mut self.incoming;
        let piece = ready!(incoming.frames.poll_next(cx))
            .map_err(|error| self.connection.enforce(error))?;
        Poll::Ready(match (incoming.peeked.insert(piece), incoming.expected) {
            (Piece::End, Some(1..)) | (Piece::Data(_), Some(0)) => Err(Malformed::Framing.into()),
            (Piece::End, _) => Ok(false),
            _ => Ok(true),
        })
    }

    /// quinn does not say how much it holds, so while a body is not being read, all that the
    /// client may send of it counts toward the memory budget.
    pub fn set_unread(&mut self, is_unread: bool) {
        let window = STREAM_WINDOW.into();
        let most = self
            .incoming
            .expected
            .map_or(window, |left| left.min(window));
        self.connection
            .set_unread(&mut self.unread, if is_unread { most as usize } else { 0 });
    }

    /// Queues a head, interim or final.
    pub fn send_head(&mut self, head: http::Response<()>, is_last: bool) -> io::Result<()> {
        self.push_encoded(self.connection.codec.encode_response(head))?;
        self.has_ended = is_last;
        Ok(())
    }

    fn push_encoded(&mut self, encoded: Result<Bytes, Error>) -> io::Result<()> {
        self.push(encoded.map_err(|error| self.connection.enforce(error))?);
        Ok(())
    }

    fn push(&mut self, bytes: Bytes) {
        self.queued += bytes.len();
        self.outgoing.push(bytes);
    }

    pub fn is_finished(&self) -> bool {
        self.is_finished
    }

    /// Ready when the client has the whole response, or has said that it wants no more, or has gone.
    pub fn poll_stopped(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let watch = || {
            MaybeDone::Future(
                self.outgoing
                    .with_stream(|it| it.stopped())
                    .map(drop)
                    .boxed(),
            )
        };
        self.stopped.get_or_insert_with(watch).poll_unpin(cx)
    }

    /// A count that grows while the connection gets any stream's data out.
    pub fn progress(&self) -> u64 {
        self.connection.quic.stats().frame_tx.stream
    }

    pub fn reset(&mut self, code: Code) {
        self.outgoing.reset(number(code), &self.connection.turns);
        // It may have ended already.
        let _ = self.incoming.frames.source.stop(number(code));
        self.is_finished = true;
    }
}

impl Incoming {
    fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        codec: &Codec,
    ) -> Poll<Result<Frame<'static>, Error>> {
        loop {
            let piece = match self.peeked.take() {
                Some(piece) => piece,
                None => ready!(self.frames.poll_next(cx))?,
            };
            match piece {
                Piece::End if self.expected.is_some_and(|left| left > 0) => break,
                Piece::End => {
                    return Poll::Ready(Ok(std::mem::replace(&mut self.last, Frame::end())));
                }
                _ if self.last.trailers.is_some() => return Poll::Ready(Err(UNEXPECTED)),
                Piece::Frame(HEADERS, frame) => {
                    self.last.trailers =
                        Some(Box::new(Fields::from(&codec.decode_trailers(frame)?)));
                }
                Piece::Frame(..) => return Poll::Ready(Err(UNEXPECTED)),
                Piece::Data(data) => match self
                    .expected
                    .map(|left| left.checked_sub(data.len() as u64))
                {
                    Some(None) => break,
                    Some(Some(0)) => (self.expected, self.last.data) = (Some(0), data.into()),
                    left => {
                        self.expected = left.flatten();
                        return Poll::Ready(Ok(Frame::new(data, false)));
                    }
                },
            }
        }
        Poll::Ready(Err(Malformed::Framing.into()))
    }
}

/// RFC 9114, section 4.2.
fn check_fields(fields: &HeaderMap) -> Result<(), Malformed> {
    let is_valid = !CONNECTION_FIELDS
        .iter()
        .any(|name| fields.contains_key(*name))
        && fields.get_all("te").iter().all(|it| it == "trailers");
    is_valid.then_some(()).ok_or(Malformed::Syntax)
}

impl Stream for Http3Stream {
    fn poll_frame(&mut self, cx: &mut Context<'_>, _: bool) -> Poll<io::Result<Frame<'_>>> {
        let frame = self.incoming.poll_frame(cx, &self.connection.codec);
        self.set_unread(matches!(frame, Poll::Ready(Ok(Frame { last: false, .. }))));
        frame.map_err(|error| self.connection.enforce(error).into())
    }

    fn send(&mut self, frame: Frame<'_>) -> io::Result<()> {
        if self.has_ended {
            return Ok(());
        }
        if !frame.data.is_empty() {
            let mut header = Vec::new();
            write_header(DATA, frame.data.len(), &mut header);
            self.push(header.into());
            self.push(Unsent::counted(frame.data.into(), None));
        }
        if let Some(trailers) = frame.trailers {
            let mut map = HeaderMap::new();
            trailers.write(&mut map);
            self.push_encoded(self.connection.codec.encode_trailers(map))?;
        }
        self.has_ended = frame.last;
        Ok(())
    }

    /// The connection's task does the sending. This waits until quinn has taken what is queued.
    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = self.outgoing.poll_flush(cx, &self.connection.turns);
        self.queued = self.outgoing.queued();
        ready!(flushed)?;
        if !self.has_ended && self.poll_stopped(cx).is_ready() {
            return Poll::Ready(Err(ErrorKind::ConnectionReset.into()));
        }
        if self.has_ended && !self.is_finished {
            self.outgoing.with_stream(SendStream::finish)?;
            self.is_finished = true;
        }
        Poll::Ready(Ok(()))
    }

    fn queued(&self) -> usize {
        self.queued
    }
}

impl Drop for Http3Stream {
    /// quinn would end the stream in good order, and a cut response would pass for whole.
    fn drop(&mut self) {
        self.set_unread(false);
        match self.is_finished {
            true => drop(self.incoming.frames.source.stop(number(Code::H3_NO_ERROR))),
            false => self.reset(Code::H3_INTERNAL_ERROR),
        }
    }
}
