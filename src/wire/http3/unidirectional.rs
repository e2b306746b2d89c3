//! The client's unidirectional streams.

use std::future::poll_fn;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use quinn::RecvStream;

use super::frames::{FrameReader, Piece, Source};
use super::{Code, Codec, Error, Http3Connection, number};

// The types of stream. That of the control stream is 0.
const PUSH: u64 = 1;
const QPACK_ENCODER: u64 = 2;
const QPACK_DECODER: u64 = 3;
/// For all the control frames of a connection together. A client has a few dozen bytes to say.
const CONTROL_LIMIT: u64 = 16 * 1024;

/// Ends when the connection has.
pub async fn read_all(connection: &Http3Connection) {
    let (seen, mut streams) = (Mutex::new([false; 4]), FuturesUnordered::new());
    loop {
        tokio::select! {
            accepted = connection.quic.accept_uni() => match accepted {
                Ok(stream) => streams.push(read(stream, &connection.codec, &seen)),
                Err(_) => return,
            },
            Some(ended) = streams.next() => drop(ended.map_err(|error| connection.enforce(error))),
        }
    }
}

async fn read(stream: RecvStream, codec: &Codec, seen: &Mutex<[bool; 4]>) -> Result<(), Error> {
    let mut frames = FrameReader::new(stream, CONTROL_LIMIT);
    let kind = poll_fn(|cx| frames.poll_stream_type(cx)).await?;
    if kind > QPACK_DECODER {
        return frames
            .source
            .stop(number(Code::H3_STREAM_CREATION_ERROR))
            .map_err(|_| Error::Closed);
    }
    if kind == PUSH || std::mem::replace(&mut seen.lock()[kind as usize], true) {
        return Err(Error::Connection(Code::H3_STREAM_CREATION_ERROR));
    }
    match kind {
        // There is no dynamic table, so nothing that they say matters.
        QPACK_ENCODER | QPACK_DECODER => {
            while let Ok(Some(_)) = poll_fn(|cx| frames.source.poll_chunk(cx)).await {}
        }
        _ => read_control(frames, codec).await?,
    }
    Err(Error::Connection(Code::H3_CLOSED_CRITICAL_STREAM))
}

async fn read_control(mut frames: FrameReader<RecvStream>, codec: &Codec) -> Result<(), Error> {
    let mut total = 0;
    while total <= CONTROL_LIMIT {
        let frame = match poll_fn(|cx| frames.poll_next(cx)).await {
            Ok(Piece::Frame(_, frame)) => frame,
            Ok(Piece::End) | Err(Error::Closed) => return Ok(()),
            Ok(Piece::Data(_)) | Err(Error::Request(_)) => {
                return Err(Error::Connection(Code::H3_FRAME_UNEXPECTED));
            }
            Err(error) => return Err(error),
        };
        total += frame.len() as u64;
        codec.receive_control(&frame)?;
    }
    Err(Error::Connection(Code::H3_EXCESSIVE_LOAD))
}
