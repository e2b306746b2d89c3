//! What `h3` is given in place of a QUIC connection: streams in memory, which never wait to write.

use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{BufMut, Bytes};
use h3::proto::varint::VarInt;
use h3::quic::{self, ConnectionErrorIncoming, StreamErrorIncoming, StreamId, WriteBuf};
use parking_lot::Mutex;

use super::Code;

/// What `h3` has done since it was last looked at.
#[derive(Default)]
pub struct Effects {
    /// To whichever stream. Each call into it writes to one.
    pub written: Vec<u8>,
    pub closed: Option<Code>,
}

#[derive(Default)]
pub struct State {
    pub effects: Effects,
    /// What has come on the client's control stream.
    pub control: Vec<u8>,
    has_accepted_control: bool,
    has_opened_control: bool,
}

#[derive(Clone, Default)]
pub struct Transport(pub Arc<Mutex<State>>);

pub struct Stream {
    transport: Transport,
    input: Input,
}

enum Input {
    /// A frame, and then the end.
    Frame(Option<Bytes>),
    Control,
}

impl Transport {
    pub fn stream_of(&self, frame: Option<Bytes>) -> Stream {
        Stream {
            transport: self.clone(),
            input: Input::Frame(frame),
        }
    }
}

impl quic::Connection<Bytes> for Transport {
    type RecvStream = Stream;
    type OpenStreams = Self;

    fn poll_accept_recv(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<Result<Stream, ConnectionErrorIncoming>> {
        match std::mem::replace(&mut self.0.lock().has_accepted_control, true) {
            false => Poll::Ready(Ok(Stream {
                transport: self.clone(),
                input: Input::Control,
            })),
            true => Poll::Pending,
        }
    }

    fn poll_accept_bidi(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<Result<Stream, ConnectionErrorIncoming>> {
        Poll::Pending
    }

    fn opener(&self) -> Self {
        self.clone()
    }
}

impl quic::OpenStreams<Bytes> for Transport {
    type BidiStream = Stream;
    type SendStream = Stream;

    fn poll_open_bidi(&mut self, _: &mut Context<'_>) -> Poll<Result<Stream, StreamErrorIncoming>> {
        Poll::Pending
    }

    /// The first is the control stream. Those of QPACK are not needed without a dynamic table.
    fn poll_open_send(&mut self, _: &mut Context<'_>) -> Poll<Result<Stream, StreamErrorIncoming>> {
        Poll::Ready(
            match std::mem::replace(&mut self.0.lock().has_opened_control, true) {
                false => Ok(self.stream_of(None)),
                true => Err(StreamErrorIncoming::StreamTerminated { error_code: 0 }),
            },
        )
    }

    fn close(&mut self, code: Code, _: &[u8]) {
        self.0.lock().effects.closed = Some(code);
    }
}

impl quic::RecvStream for Stream {
    type Buf = Bytes;

    fn poll_data(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, StreamErrorIncoming>> {
        match &mut self.input {
            Input::Frame(frame) => Poll::Ready(Ok(frame.take())),
            Input::Control => match std::mem::take(&mut self.transport.0.lock().control) {
                bytes if bytes.is_empty() => Poll::Pending,
                bytes => Poll::Ready(Ok(Some(bytes.into()))),
            },
        }
    }

    fn stop_sending(&mut self, _: u64) {}

    fn recv_id(&self) -> StreamId {
        VarInt::default().into()
    }
}

impl quic::SendStream<Bytes> for Stream {
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), StreamErrorIncoming>> {
        Poll::Ready(Ok(()))
    }

    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, data: T) -> Result<(), StreamErrorIncoming> {
        self.transport.0.lock().effects.written.put(data.into());
        Ok(())
    }

    fn poll_finish(&mut self, _: &mut Context<'_>) -> Poll<Result<(), StreamErrorIncoming>> {
        Poll::Ready(Ok(()))
    }

    fn reset(&mut self, _: u64) {}

    fn send_id(&self) -> StreamId {
        VarInt::default().into()
    }
}
