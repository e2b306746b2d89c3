//! `h3`, as the codec of one connection's heads, trailers and control frames. It runs nowhere else,
//! so a panic in it is caught here, and ends only that connection.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use futures::FutureExt;
use h3::error::StreamError;
use h3::frame::FrameStream;
use h3::proto::varint::VarInt;
use h3::quic::StreamId;
use h3::server::{Connection, RequestStream};
use h3::stream::BufRecvStream;
use http::HeaderMap;
use http::request::Parts;
use parking_lot::Mutex;

use super::memory::{Stream, Transport};
use super::qpack::with_path_escaped;
use super::{Code, Error};
use crate::wire::Malformed;

const FAULT: Error = Error::Connection(Code::H3_INTERNAL_ERROR);
/// A field counts for 32 bytes or more, and `h3` panics if there are more than a header map holds.
const MAX_FIELD_SECTION: u64 = 32 * 24_000;
/// `GET https://a/`. Only the stream of a request can encode a response, and a refusal has none.
const ANY_REQUEST: &[u8] = b"\x01\x08\0\0\xd1\xd7\xc1\x50\x01a";

pub struct Codec {
    state: Mutex<State>,
    /// The most that a head may take, encoded or not.
    pub(super) limit: u64,
}

struct State {
    transport: Transport,
    connection: Connection<Transport, Bytes>,
    encoder: Option<RequestStream<Stream, Bytes>>,
    last_goaway: Option<StreamId>,
}

impl Codec {
    /// Also gives what the control stream begins with.
    pub fn new(limit: u64) -> Result<(Self, Bytes), Error> {
        let (transport, limit) = (Transport::default(), limit.min(MAX_FIELD_SECTION));
        let mut builder = h3::server::builder();
        let building = builder
            .max_field_section_size(limit)
            .send_grease(false)
            .build(transport.clone());
        let connection = building.now_or_never().and_then(Result::ok).ok_or(FAULT)?;
        let state = State {
            transport,
            connection,
            encoder: None,
            last_goaway: None,
        };
        let codec = Self {
            state: Mutex::new(state),
            limit,
        };
        let ((), settings) = codec.call(|state| {
            // The type of the client's control stream.
            state.transport.0.lock().control.push(0);
            state.encoder = Some(state.resolve(ANY_REQUEST.into())?.1);
            Ok(())
        })?;
        Ok((codec, settings))
    }

    pub fn decode_request(&self, frame: Bytes) -> Result<Parts, Error> {
        let decode = |frame| Ok(self.call(|state| state.resolve(frame))?.0.0.into_parts().0);
        match decode(frame.clone()) {
            Err(error @ Error::Request(Malformed::Syntax)) => {
                decode(with_path_escaped(&frame).ok_or(error)?)
            }
            decoded => decoded,
        }
    }

    pub fn decode_trailers(&self, frame: Bytes) -> Result<HeaderMap, Error> {
        let decode = |state: &mut State| {
            let (frames, shared) = (
                state.frames(frame),
                Arc::clone(&state.connection.inner.shared),
            );
            let mut stream = h3::connection::RequestStream::new(frames, self.limit, shared, false);
            outcome(std::future::poll_fn(|cx| stream.poll_recv_trailers(cx)))
        };
        Ok(self.call(decode)?.0.unwrap_or_default())
    }

    /// It fails if the head is larger than the client allows.
    pub fn encode_response(&self, head: http::Response<()>) -> Result<Bytes, Error> {
        Ok(self
            .call(|state| outcome(state.encoder.as_mut().ok_or(FAULT)?.send_response(head)))?
            .1)
    }

    pub fn encode_trailers(&self, trailers: HeaderMap) -> Result<Bytes, Error> {
        Ok(self
            .call(|state| outcome(state.encoder.as_mut().ok_or(FAULT)?.send_trailers(trailers)))?
            .1)
    }

    pub(super) fn encode_goaway(&self, first_refused: u64) -> Result<Bytes, Error> {
        let id = VarInt::from_u64(first_refused).map_err(|_| FAULT)?.into();
        let encode = |state: &mut State| {
            let sent = state
                .connection
                .inner
                .shutdown(&mut state.last_goaway, id)
                .now_or_never();
            sent.and_then(Result::ok).ok_or(FAULT)
        };
        Ok(self.call(encode)?.1)
    }

    pub(super) fn receive_control(&self, frame: &[u8]) -> Result<(), Error> {
        let receive = |state: &mut State| {
            state.transport.0.lock().control.extend(frame);
            Ok(())
        };
        self.call(receive).map(drop)
    }

    /// Gives the result of the work, and what `h3` has written meanwhile.
    fn call<T>(
        &self,
        work: impl FnOnce(&mut State) -> Result<T, Error>,
    ) -> Result<(T, Bytes), Error> {
        let mut state = self.state.lock();
        let result = catch_unwind(AssertUnwindSafe(|| {
            let result = work(&mut state);
            // It reads the control stream, and closes the connection for a stream's error.
            let polled = state
                .connection
                .poll_accept_request_stream(&mut Context::from_waker(Waker::noop()));
            if matches!(polled, Poll::Ready(Err(_))) {
                Err(FAULT)
            } else {
                result
            }
        }));
        let effects = std::mem::take(&mut state.transport.0.lock().effects);
        match effects.closed {
            Some(code) => Err(Error::Connection(code)),
            None => Ok((result.unwrap_or(Err(FAULT))?, effects.written.into())),
        }
    }
}

impl State {
    fn frames(&self, frame: Bytes) -> FrameStream<Stream, Bytes> {
        FrameStream::new(BufRecvStream::new(self.transport.stream_of(Some(frame))))
    }

    fn resolve(
        &self,
        frame: Bytes,
    ) -> Result<(http::Request<()>, RequestStream<Stream, Bytes>), Error> {
        outcome(
            self.connection
                .create_resolver(self.frames(frame))
                .resolve_request(),
        )
    }
}

/// Nothing in memory has to be waited for.
fn outcome<T>(work: impl Future<Output = Result<T, StreamError>>) -> Result<T, Error> {
    work.now_or_never()
        .ok_or(FAULT)?
        .map_err(|error| match error {
            StreamError::HeaderTooBig { .. } => Malformed::TooLarge.into(),
            _ => Malformed::Syntax.into(),
        })
}

#[cfg(test)]
mod tests {
    use super::super::frames::{HEADERS, write_header};
    use super::*;

    fn head(block: &[u8]) -> Bytes {
        let mut frame = Vec::new();
        write_header(HEADERS, block.len(), &mut frame);
        [&frame, block].concat().into()
    }

    #[test]
    fn a_panic_ends_its_own_connection_only() {
        let [(faulty, _), (other, _)] = [4096; 2].map(|limit| Codec::new(limit).unwrap());

        let result = faulty.call::<()>(|_| panic!("as a fault in h3 would"));

        assert_eq!(result, Err(FAULT));
        assert_eq!(
            other.decode_request(ANY_REQUEST.into()).unwrap().uri,
            "https://a/"
        );
    }

    #[test]
    fn more_fields_than_a_map_holds_are_too_large_at_any_limit() {
        // The line for `age: 0`, which is among the shortest.
        let block = [&ANY_REQUEST[2..], &[0xc2; 40_000]].concat();

        let decoded = Codec::new(u64::MAX).unwrap().0.decode_request(head(&block));

        assert_eq!(decoded.err(), Some(Malformed::TooLarge.into()));
    }

    #[test]
    fn a_path_that_a_uri_may_not_hold_is_escaped() {
        // With a reference to the name, and with the name spelled out.
        for name in [&b"\x51"[..], b"\x25:path"] {
            let block = [b"\0\0\xd1\xd7\x50\x01a", name, b"\x04/?\"\xe9"].concat();

            let decoded = Codec::new(4096).unwrap().0.decode_request(head(&block));

            assert_eq!(decoded.unwrap().uri, "https://a/?%22%E9");
        }
    }

    #[test]
    fn no_damage_to_a_head_is_a_fault() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut block = ANY_REQUEST[2..].to_vec();
            for _ in 0..random.usize(1..12) {
                let byte = if random.bool() { 0xff } else { random.u8(..) };
                block.insert(random.usize(..=block.len()), byte);
            }
            let codec = || Codec::new(4096).unwrap().0;
            assert_ne!(
                codec().decode_request(head(&block)).err(),
                Some(FAULT),
                "{block:02x?}"
            );
            assert_ne!(
                codec().decode_trailers(head(&block)).err(),
                Some(FAULT),
                "{block:02x?}"
            );
        }
    }
}
