//! Escapes the `:path` of an HTTP/2 request before `h2` reads it.
//!
//! `h2` resets a stream whose path has a byte that a URI may not hold, and ends the whole connection
//! if the path is not UTF-8. Clients send both, so such a path is percent-encoded in its frame.

use std::io;
use std::ops::Range;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use httlib_huffman::DecoderSpeed;
use tokio::io::ReadBuf;

use super::BufSocket;
use super::http2::escaped_path;

const PREFACE: usize = 24;
const FRAME_HEADER: usize = 9;
/// HTTP/2's default, which the listener does not raise.
const MAX_PAYLOAD: usize = 16_384;
const HEADERS: u8 = 1;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;
/// Where `:path` is in HPACK's static table.
const PATH_INDEXES: [usize; 2] = [4, 5];

#[derive(Debug)]
pub struct PathEscaper {
    /// How many of the bytes to come pass as they are.
    checked: usize,
    /// What is left of a frame that was changed.
    rewritten: Bytes,
}

impl Default for PathEscaper {
    fn default() -> Self {
        Self {
            checked: PREFACE,
            rewritten: Bytes::new(),
        }
    }
}

impl PathEscaper {
    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut BufSocket,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            self.check(socket);
            if !self.rewritten.is_empty() {
                let length = self.rewritten.len().min(out.remaining());
                out.put_slice(&self.rewritten[..length]);
                self.rewritten.advance(length);
                return Poll::Ready(Ok(()));
            }
            if let available @ 1.. = self.checked.min(socket.unread().len()) {
                let length = available.min(out.remaining());
                out.put_slice(&socket.unread()[..length]);
                socket.consume(length);
                self.checked -= length;
                return Poll::Ready(Ok(()));
            }
            if ready!(socket.poll_fill(cx))? == 0 {
                return Poll::Ready(Ok(()));
            }
        }
    }

    /// Goes over the frames that have arrived, as far as one that is changed or incomplete.
    fn check(&mut self, socket: &mut BufSocket) {
        while self.rewritten.is_empty()
            && let Some(rest @ &[a, b, c, kind, _, _, _, _, _, ..]) =
                socket.unread().get(self.checked..)
        {
            let length = FRAME_HEADER + u32::from_be_bytes([0, a, b, c]) as usize;
            if kind == HEADERS && length <= FRAME_HEADER + MAX_PAYLOAD {
                match rest.get(..length).map(rewrite) {
                    Some(None) => {}
                    Some(Some(frame)) if self.checked == 0 => {
                        self.rewritten = frame.into();
                        return socket.consume(length);
                    }
                    _ => return,
                }
            }
            self.checked += length;
        }
    }
}

/// A `HEADERS` frame with its path escaped, if it needs that.
pub(super) fn rewrite(frame: &[u8]) -> Option<Vec<u8>> {
    let (path, is_indexed) = find_path(frame)?;
    let escaped = path.escaped_in(frame)?;
    let resized = |mut new: Vec<u8>| {
        let length = Some(new.len() - FRAME_HEADER).filter(|length| *length <= MAX_PAYLOAD)?;
        new[..3].copy_from_slice(&(length as u32).to_be_bytes()[1..]);
        Some(new)
    };
    // A longer entry in the dynamic table would evict others that the client still counts on. A
    // shorter one is safe, so a path that cannot grow is made one that fails only its stream.
    (resized(escaped).filter(|_| !is_indexed)).or_else(|| resized(path.replaced_in(frame, b" ")))
}

/// A string literal (RFC 7541, section 5.2), by its place in the frame.
pub(super) struct Literal {
    start: usize,
    bytes: Range<usize>,
    is_huffman: bool,
}

impl Literal {
    pub(super) fn read(frame: &[u8], at: &mut usize) -> Option<Self> {
        Self::read_with(frame, at, 0x7f)
    }

    /// Its length begins in the bits of `mask`, and the bit above says whether it is Huffman-coded.
    pub(super) fn read_with(frame: &[u8], at: &mut usize, mask: u8) -> Option<Self> {
        let (start, length) = (*at, read_integer(frame, at, mask)?);
        let (bytes, is_huffman) = (*at..*at + length, frame[start] & (mask + 1) != 0);
        *at = bytes.end;
        (bytes.end <= frame.len()).then_some(Self {
            start,
            bytes,
            is_huffman,
        })
    }

    /// The frame with this path escaped, if it needs that.
    pub(super) fn escaped_in(&self, frame: &[u8]) -> Option<Vec<u8>> {
        Some(self.replaced_in(
            frame,
            escaped_path(self.text(frame, &mut Vec::new())?)?.as_bytes(),
        ))
    }

    fn replaced_in(&self, frame: &[u8], text: &[u8]) -> Vec<u8> {
        let mut new = frame[..self.start].to_vec();
        write_length(text.len(), &mut new);
        new.extend([text, &frame[self.bytes.end..]].into_iter().flatten());
        new
    }

    pub(super) fn text<'a>(&self, frame: &'a [u8], decoded: &'a mut Vec<u8>) -> Option<&'a [u8]> {
        let bytes = &frame[self.bytes.clone()];
        if !self.is_huffman {
            return Some(bytes);
        }
        decoded.reserve(2 * bytes.len());
        httlib_huffman::decode(bytes, decoded, DecoderSpeed::FiveBits).ok()?;
        Some(decoded)
    }
}

/// The value of `:path`, and whether it goes into the dynamic table.
fn find_path(frame: &[u8]) -> Option<(Literal, bool)> {
    let has = |flag| usize::from(frame[4] & flag != 0);
    let mut at = FRAME_HEADER + has(PADDED) + 5 * has(PRIORITY);
    // Pseudo-fields come first, after at most two changes of the table's size.
    for _ in 0..7 {
        let (mask, has_value) = match frame.get(at)? {
            0x80.. => (0x7f, false),
            0x40.. => (0x3f, true),
            0x20.. => (0x1f, false),
            _ => (0x0f, true),
        };
        let index = read_integer(frame, &mut at, mask)?;
        let is_path = match index {
            0 if has_value => {
                Literal::read(frame, &mut at)?.text(frame, &mut Vec::new())? == b":path"
            }
            index => PATH_INDEXES.contains(&index),
        };
        if has_value {
            let value = Literal::read(frame, &mut at)?;
            if is_path {
                return Some((value, mask == 0x3f));
            }
        }
    }
    None
}

/// RFC 7541, section 5.1. Nothing in one frame needs more than three bytes after the prefix.
pub(super) fn read_integer(frame: &[u8], at: &mut usize, mask: u8) -> Option<usize> {
    let mut next = || frame.get(std::mem::replace(at, *at + 1)).copied();
    let mut value = usize::from(next()? & mask);
    if value < usize::from(mask) {
        return Some(value);
    }
    for shift in [0, 7, 14] {
        let byte = next()?;
        value += usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

fn write_length(length: usize, out: &mut Vec<u8>) {
    out.push(length.min(0x7f) as u8);
    if let Some(mut rest) = length.checked_sub(0x7f) {
        while rest >= 0x80 {
            out.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        out.push(rest as u8);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `:method: GET`, a `:path` that begins with the byte `form`, and `:scheme: http`.
    fn frame(form: u8, path: &[u8], huffman: bool) -> Vec<u8> {
        let mut text = Vec::new();
        match huffman {
            true => httlib_huffman::encode(path, &mut text).unwrap(),
            false => text.extend(path),
        }
        let mut block = vec![0x82, form];
        write_length(text.len(), &mut block);
        block[2] |= u8::from(huffman) << 7;
        block.extend(text.iter().chain(&[0x86]));
        let length = (block.len() as u32).to_be_bytes();
        [&length[1..], &[HEADERS, 5, 0, 0, 0, 1], &block].concat()
    }

    #[test]
    fn only_a_path_that_h2_would_refuse_is_changed() {
        for (huffman, padding) in [(false, 0), (true, 0), (false, 300), (true, 300)] {
            let path = |end: &[u8]| [b"/", "a".repeat(padding).as_bytes(), end].concat();
            let odd = |form| rewrite(&frame(form, &path(b"?\"\xe9"), huffman));

            assert_eq!(odd(0x04), Some(frame(0x04, &path(b"?%22%E9"), false)));
            assert_eq!(odd(0x45), Some(frame(0x45, b" ", false)));
            assert_eq!(
                rewrite(&frame(0x04, &path("é?a=1".as_bytes()), huffman)),
                None
            );
        }
    }

    #[test]
    fn a_path_that_would_outgrow_its_frame_fails_alone() {
        let long = frame(0x04, &[0xe9; 6000], false);

        assert_eq!(rewrite(&long), Some(frame(0x04, b" ", false)));
    }
}
