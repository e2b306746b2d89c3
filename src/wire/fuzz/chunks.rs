//! A body decodes alike however it is split, and as a second reading has it.

use super::reading::is_text;
use crate::fuzz::piece_size;
use crate::wire::{Decoder, Fields, Frame, Framing, Malformed};

/// The data, and the length of the body if it has ended.
type Decoded = (Vec<u8>, Result<Option<usize>, Malformed>);

pub fn chunks(input: &[u8]) {
    let size = piece_size(input);
    let (data, end) = decode(Framing::Chunked, input, usize::MAX);
    for size in [1, size] {
        assert_eq!(decode(Framing::Chunked, input, size), (data.clone(), end));
    }
    let whole = end.ok().flatten().map(|length| (data, length));
    assert_eq!(whole, read(input));

    let (mut framing, mut body) = (Framing::Chunked, Vec::new());
    let end = Frame {
        trailers: trailers_in(input).map(Box::new),
        ..Frame::end()
    };
    let pieces = input.chunks(size).map(|piece| Frame::new(piece, false));
    for frame in pieces.chain([end]) {
        assert_eq!(framing.encode(&frame, &mut body), Ok(()));
    }
    assert_eq!(written(trailers_in(&body)), written(trailers_in(input)));
    let followed = [&body, input].concat();
    let expected = (input.to_vec(), Ok(Some(body.len())));
    assert_eq!(decode(Framing::Chunked, &followed, size), expected);

    let half = input.len() / 2;
    let expected = (input[..half].to_vec(), Ok(Some(half)));
    assert_eq!(decode(Framing::Length(half as u64), input, size), expected);
}

fn trailers_in(body: &[u8]) -> Option<Fields> {
    let mut decoder = Decoder::new(Framing::Chunked);
    decoder.decode(body, |_| {}).ok()?;
    decoder.take_trailers()
}

fn written(trailers: Option<Fields>) -> Vec<u8> {
    let mut out = Vec::new();
    trailers.inspect(|fields| fields.write(&mut out));
    out
}

fn decode(framing: Framing, input: &[u8], size: usize) -> Decoded {
    let (mut decoder, mut data) = (Decoder::new(framing), Vec::new());
    let used: Result<usize, _> = input
        .chunks(size)
        .map(|piece| decoder.decode(piece, |piece| data.extend_from_slice(piece)))
        .sum();
    (data, used.map(|used| decoder.is_done().then_some(used)))
}

/// The data and the length of a whole, sound body, read line by line.
fn read(input: &[u8]) -> Option<(Vec<u8>, usize)> {
    let (mut rest, mut data) = (input, Vec::new());
    loop {
        let size = line(&mut rest)?.split(|&b| b == b';').next()?;
        let size = str::from_utf8(size.trim_ascii_end()).ok();
        let size = size.filter(|size| size.len() <= 16 && !size.starts_with('+'))?;
        match usize::from_str_radix(size, 16).ok()? {
            0 => break,
            size => data.extend_from_slice(rest.split_off(..size)?),
        }
        rest = rest.strip_prefix(b"\r\n")?;
    }
    while !line(&mut rest)?.is_empty() {}
    Some((data, input.len() - rest.len()))
}

fn line<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (line, after) = rest.split_at(memchr::memmem::find(rest, b"\r\n")?);
    *rest = &after[2..];
    is_text(line).then_some(line)
}
