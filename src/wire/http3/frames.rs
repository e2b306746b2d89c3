//! The frames of one stream.

use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use h3::proto::varint::VarInt;

use super::{Code, Error};
use crate::memory::Reservation;
use crate::wire::Malformed;

pub const DATA: u64 = 0;
pub const HEADERS: u64 = 1;

/// The types that RFC 9114 defines or forbids. Any other frame is skipped.
fn is_known(kind: u64) -> bool {
    matches!(kind, 0..=9 | 0xd)
}

#[derive(Debug, PartialEq)]
pub enum Piece {
    /// A part of a DATA frame's payload. It is never empty.
    Data(Bytes),
    /// A frame of another type, with its header.
    Frame(u64, Bytes),
    End,
}

pub trait Source {
    /// `None` at the stream's end.
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Error>>;
}

impl Source for quinn::RecvStream {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Error>> {
        let chunk = ready!(pin!(self.read_chunk(usize::MAX, true)).poll(cx));
        Poll::Ready(chunk.map(|it| Some(it?.bytes)).map_err(|_| Error::Closed))
    }
}

pub struct FrameReader<S> {
    pub source: S,
    /// The most that the payload of a frame other than DATA may hold.
    limit: u64,
    unread: Bytes,
    /// What has come of a frame's header, and of a payload that is given whole.
    gathered: Vec<u8>,
    reservation: Reservation,
    /// The type of the frame whose payload is being read, and how much of that is to come.
    current: Option<(u64, u64)>,
}

impl<S: Source> FrameReader<S> {
    pub fn new(source: S, limit: u64) -> Self {
        Self {
            source,
            limit,
            unread: Bytes::new(),
            gathered: Vec::new(),
            reservation: Reservation::default(),
            current: None,
        }
    }

    /// `false` at the stream's end.
    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<bool, Error>> {
        while self.unread.is_empty() {
            self.reservation.resize(self.gathered.len());
            match ready!(self.source.poll_chunk(cx))? {
                Some(chunk) => self.unread = chunk,
                None => return Poll::Ready(Ok(false)),
            }
        }
        Poll::Ready(Ok(true))
    }

    /// The number that a unidirectional stream begins with.
    pub fn poll_stream_type(&mut self, cx: &mut Context<'_>) -> Poll<Result<u64, Error>> {
        while ready!(self.poll_fill(cx))? {
            self.gathered.push(self.unread.get_u8());
            if let Some(kind) = number(&mut &self.gathered[..]) {
                self.gathered.clear();
                return Poll::Ready(Ok(kind));
            }
        }
        Poll::Ready(Err(Error::Closed))
    }

    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Piece, Error>> {
        loop {
            if let Some((kind, 0)) = self.current {
                self.current = None;
                if !self.gathered.is_empty() {
                    self.reservation.resize(0);
                    return Poll::Ready(Ok(Piece::Frame(
                        kind,
                        std::mem::take(&mut self.gathered).into(),
                    )));
                }
            }
            if !ready!(self.poll_fill(cx))? {
                let is_cut = self.current.is_some() || !self.gathered.is_empty();
                return Poll::Ready(if is_cut {
                    Err(Error::Connection(Code::H3_FRAME_ERROR))
                } else {
                    Ok(Piece::End)
                });
            }
            let Some((kind, left)) = &mut self.current else {
                self.gathered.push(self.unread.get_u8());
                self.begin_frame()?;
                continue;
            };
            let part = self
                .unread
                .split_to((*left).min(self.unread.len() as u64) as usize);
            *left -= part.len() as u64;
            match *kind {
                DATA => return Poll::Ready(Ok(Piece::Data(part))),
                kind if is_known(kind) => self.gathered.extend(&part),
                _ => {}
            }
        }
    }

    /// Does nothing until the header is whole.
    fn begin_frame(&mut self) -> Result<(), Error> {
        let mut header = &self.gathered[..];
        let Some((kind, length)) =
            number(&mut header).and_then(|kind| Some((kind, number(&mut header)?)))
        else {
            return Ok(());
        };
        match kind {
            _ if kind == DATA || !is_known(kind) => self.gathered.clear(),
            HEADERS if length > self.limit => return Err(Malformed::TooLarge.into()),
            _ if length > self.limit => return Err(Error::Connection(Code::H3_EXCESSIVE_LOAD)),
            _ => {}
        }
        self.current = Some((kind, length));
        Ok(())
    }
}

fn number(bytes: &mut &[u8]) -> Option<u64> {
    VarInt::decode(bytes).ok().map(Into::into)
}

pub fn write_header(kind: u64, length: usize, out: &mut Vec<u8>) {
    for number in [kind, length as u64] {
        VarInt::from_u64(number).unwrap_or(VarInt::MAX).encode(out);
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    impl Source for std::slice::Chunks<'_, u8> {
        fn poll_chunk(&mut self, _: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Error>> {
            Poll::Ready(Ok(self.next().map(Bytes::copy_from_slice)))
        }
    }

    fn frame(kind: u64, payload: &[u8]) -> Vec<u8> {
        let mut frame = Vec::new();
        write_header(kind, payload.len(), &mut frame);
        [&frame, payload].concat()
    }

    /// The data and the other frames, one after another.
    fn read(bytes: &[u8], chunk: usize) -> Result<Vec<u8>, Error> {
        let (mut reader, mut all) = (FrameReader::new(bytes.chunks(chunk), 100), Vec::new());
        while let Poll::Ready(piece) = reader.poll_next(&mut Context::from_waker(Waker::noop())) {
            match piece? {
                Piece::Data(bytes) | Piece::Frame(_, bytes) => all.extend(bytes),
                Piece::End => break,
            }
        }
        Ok(all)
    }

    #[test]
    fn a_stream_is_the_same_in_chunks_of_any_size_and_is_never_whole_if_cut_in_a_frame() {
        let (head, data) = (frame(HEADERS, &[7; 100]), [9; 300]);
        let frames = [
            frame(0x21, &[1; 200]),
            head.clone(),
            frame(DATA, b""),
            frame(DATA, &data),
            frame(1 << 40, b""),
        ];
        let whole = frames.concat();
        let boundaries =
            Vec::from_iter((0..frames.len()).map(|count| frames[..count].concat().len()));

        for at in 1..whole.len() {
            assert_eq!(read(&whole, at).unwrap(), [&head[..], &data].concat());
            assert_eq!(
                read(&whole[..at], 7).is_ok(),
                boundaries.contains(&at),
                "{at}"
            );
        }
        assert_eq!(
            read(&frame(HEADERS, &[7; 101])[..3], 1),
            Err(Malformed::TooLarge.into())
        );
    }
}
