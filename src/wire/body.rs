//! Where an HTTP/1 body ends.

use std::io::Write;

use http::Version;

use super::{Fields, Frame, Known, Malformed};

/// The most bytes of sizes, extensions and trailers that may come between two pieces of data.
/// Pingora allows no longer a size line and no more digits in it, and both lanes must agree.
const MAX_OVERHEAD: usize = 8 * 1024;
const MAX_DIGITS: u8 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

impl Framing {
    pub const EMPTY: Self = Self::Length(0);

    /// Writes a frame of a body, and becomes the framing of the rest. Only chunks carry trailers.
    pub fn encode(&mut self, frame: &Frame<'_>, out: &mut Vec<u8>) -> Result<(), Malformed> {
        match self {
            Self::Length(left) => {
                let rest = left.checked_sub(frame.length() as u64);
                let rest = rest.filter(|rest| *rest == 0 || !frame.last);
                *left = rest.ok_or(Malformed::Framing)?;
                out.extend_from_slice(&frame.data);
            }
            Self::UntilClose => out.extend_from_slice(&frame.data),
            Self::Chunked => {
                if !frame.data.is_empty() {
                    // Writing to a vector cannot fail.
                    let _ = write!(out, "{:x}\r\n", frame.data.len());
                    out.extend_from_slice(&frame.data);
                    out.extend_from_slice(b"\r\n");
                }
                if frame.last {
                    out.extend_from_slice(b"0\r\n");
                    frame.trailers.iter().for_each(|fields| fields.write(out));
                    out.extend_from_slice(b"\r\n");
                    *self = Self::EMPTY;
                }
            }
        }
        Ok(())
    }

    /// What the fields say. Whatever two parsers could read in two ways is an error.
    pub(super) fn stated(fields: &Fields, version: Version) -> Result<Option<Self>, Malformed> {
        if fields.has(Known::TransferEncoding) {
            let coding = fields.single(Known::TransferEncoding).unwrap_or(None);
            let clear = coding.is_some_and(|coding| coding.eq_ignore_ascii_case(b"chunked"))
                && version == Version::HTTP_11
                && !fields.has(Known::ContentLength);
            return clear
                .then_some(Some(Self::Chunked))
                .ok_or(Malformed::Framing);
        }
        let mut values = fields.all(Known::ContentLength);
        let Some(first) = values.next() else {
            return Ok(None);
        };
        let length = decimal(first).filter(|_| values.all(|other| other == first));
        Ok(Some(Self::Length(length.ok_or(Malformed::Framing)?)))
    }

    pub(super) fn of_request(fields: &Fields, version: Version) -> Result<Self, Malformed> {
        let repeated = |_| Malformed::Framing;
        fields.single(Known::ContentLength).map_err(repeated)?;
        Ok(Self::stated(fields, version)?.unwrap_or(Self::EMPTY))
    }
}

fn decimal(digits: &[u8]) -> Option<u64> {
    let valid = (1..=18).contains(&digits.len()) && digits.iter().all(u8::is_ascii_digit);
    let add = |sum, digit: &u8| sum * 10 + u64::from(digit - b'0');
    valid.then(|| digits.iter().fold(0, add))
}

/// Takes a body's data out of the bytes that follow a head, however those are split.
#[derive(Clone, Debug)]
pub struct Decoder {
    state: State,
    overhead: usize,
    trailers: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Done,
    Sized(u64),
    UntilClose,
    SizeStart,
    /// With the number of digits so far.
    Size(u64, u8),
    AfterSize(u64),
    Extension(u64),
    SizeLf(u64),
    Chunk(u64),
    ChunkCr,
    ChunkLf,
    TrailerStart,
    Trailer,
    TrailerLf,
    LastLf,
}

impl Decoder {
    pub fn new(framing: Framing) -> Self {
        let state = match framing {
            Framing::Length(0) => State::Done,
            Framing::Length(length) => State::Sized(length),
            Framing::Chunked => State::SizeStart,
            Framing::UntilClose => State::UntilClose,
        };
        Self {
            state,
            overhead: 0,
            trailers: Vec::new(),
        }
    }

    pub fn is_done(&self) -> bool {
        self.state == State::Done
    }

    /// The framing of what is still to come.
    pub fn framing(&self) -> Framing {
        match self.state {
            State::Done => Framing::EMPTY,
            State::Sized(left) => Framing::Length(left),
            State::UntilClose => Framing::UntilClose,
            _ => Framing::Chunked,
        }
    }

    /// Counts up to `length` bytes of a body that is not chunked, and returns how many are its own.
    pub(super) fn skip(&mut self, length: usize) -> usize {
        let State::Sized(left) = self.state else {
            return length;
        };
        let own = left.min(length as u64);
        *self = Self::new(Framing::Length(left - own));
        own as usize
    }

    /// Once the body has ended. Trailers that are not valid fields are dropped.
    pub(super) fn take_trailers(&mut self) -> Option<Fields> {
        let text = self.is_done().then(|| std::mem::take(&mut self.trailers))?;
        let mut headers = [httparse::EMPTY_HEADER; super::MAX_FIELDS];
        match httparse::parse_headers(&text, &mut headers) {
            Ok(httparse::Status::Complete((_, headers @ [_, ..]))) => {
                Some(Fields::parsed(&text, headers))
            }
            _ => None,
        }
    }

    /// Gives each piece of data in `input` to `data`, and returns how many bytes were the body's.
    pub fn decode(
        &mut self,
        input: &[u8],
        mut data: impl FnMut(&[u8]),
    ) -> Result<usize, Malformed> {
        let mut rest = input;
        while let [byte, after @ ..] = rest {
            let mut take = |left: u64| {
                let length = rest.len().min(usize::try_from(left).unwrap_or(usize::MAX));
                data(&rest[..length]);
                rest = &rest[length..];
                left - length as u64
            };
            self.state = match self.state {
                State::Done => break,
                State::UntilClose => {
                    take(u64::MAX);
                    State::UntilClose
                }
                State::Sized(left) => match take(left) {
                    0 => State::Done,
                    left => State::Sized(left),
                },
                State::Chunk(left) => {
                    self.overhead = 0;
                    match take(left) {
                        0 => State::ChunkCr,
                        left => State::Chunk(left),
                    }
                }
                state => {
                    rest = after;
                    self.overhead += 1;
                    if let State::TrailerStart | State::Trailer | State::TrailerLf | State::LastLf =
                        state
                    {
                        self.trailers.push(*byte);
                    }
                    let next = state.after(*byte).filter(|_| self.overhead <= MAX_OVERHEAD);
                    next.ok_or(Malformed::Framing)?
                }
            };
        }
        Ok(input.len() - rest.len())
    }
}

impl State {
    /// One step through the syntax around chunks (RFC 9112, section 7.1).
    fn after(self, byte: u8) -> Option<Self> {
        let digit = char::from(byte).to_digit(16).map(u64::from);
        let text = byte == b'\t' || !byte.is_ascii_control();
        Some(match (self, byte) {
            (Self::SizeStart, _) => Self::Size(digit?, 1),
            (Self::Size(size, _) | Self::AfterSize(size), b' ' | b'\t') => Self::AfterSize(size),
            (Self::Size(size, _) | Self::AfterSize(size), b';') => Self::Extension(size),
            (Self::Size(size, _) | Self::AfterSize(size) | Self::Extension(size), b'\r') => {
                Self::SizeLf(size)
            }
            (Self::Size(size, digits @ ..MAX_DIGITS), _) => {
                Self::Size(size * 16 + digit?, digits + 1)
            }
            (Self::Extension(size), _) if text => Self::Extension(size),
            (Self::SizeLf(0), b'\n') | (Self::TrailerLf, b'\n') => Self::TrailerStart,
            (Self::SizeLf(size), b'\n') => Self::Chunk(size),
            (Self::ChunkCr, b'\r') => Self::ChunkLf,
            (Self::ChunkLf, b'\n') => Self::SizeStart,
            (Self::TrailerStart, b'\r') => Self::LastLf,
            (Self::Trailer, b'\r') => Self::TrailerLf,
            (Self::TrailerStart | Self::Trailer, _) if text => Self::Trailer,
            (Self::LastLf, b'\n') => Self::Done,
            _ => return None,
        })
    }
}
