//! What the streams of one connection share.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use parking_lot::Mutex;

use super::outgoing::{Outgoing, Turns};
use super::{Codec, Error, number, unidirectional};
use crate::memory::Reservation;

/// The most that a connection holds of its uploads, and again of what is not yet acknowledged.
pub const CONNECTION_WINDOW: u32 = 4 << 20;

pub struct Http3Connection {
    pub quic: quinn::Connection,
    pub(super) codec: Codec,
    pub(super) turns: Turns,
    control: Outgoing,
    /// The sum of what its streams may hold unread, and that sum as far as the window allows it.
    unread: Mutex<(usize, Reservation)>,
}

impl Http3Connection {
    /// The last that a GOAWAY can name, which turns no request away.
    pub const LAST_STREAM: u64 = (1 << 62) - 4;

    /// The caller bounds the time.
    pub async fn open(quic: quinn::Connection, max_head: u64) -> Result<Self, Error> {
        let (codec, settings) = Codec::new(max_head)?;
        let control = quic.open_uni().await.map_err(|_| Error::Closed)?;
        control.set_priority(1).map_err(|_| Error::Closed)?;
        let connection = Self {
            quic,
            codec,
            turns: Turns::default(),
            control: Outgoing::new(control),
            unread: Mutex::default(),
        };
        connection.send_control(settings);
        Ok(connection)
    }

    /// Does what belongs to no request, and ends when the connection has.
    pub async fn drive(&self) {
        let writing = poll_fn(|cx| {
            self.turns.drive(cx);
            Poll::Pending
        });
        tokio::select! {
            () = unidirectional::read_all(self) => {}
            () = writing => {}
        }
    }

    /// Call once it has closed, so that the streams which wait to write find that out.
    pub fn wake_writers(&self) {
        self.turns.drive(&mut Context::from_waker(Waker::noop()));
    }

    pub fn go_away(&self, first_refused: u64) {
        match self.codec.encode_goaway(first_refused) {
            Ok(frame) => self.send_control(frame),
            Err(error) => drop(self.enforce(error)),
        }
    }

    /// It goes out as soon as the client has room for it.
    fn send_control(&self, bytes: Bytes) {
        self.control.push(bytes);
        let _ = self
            .control
            .poll_flush(&mut Context::from_waker(Waker::noop()), &self.turns);
    }

    /// Closes the connection if the error calls for that.
    pub(super) fn enforce(&self, error: Error) -> Error {
        if let Error::Connection(code) = error {
            self.quic.close(number(code), b"");
        }
        error
    }

    /// Changes one stream's part of what counts as unread.
    pub(super) fn set_unread(&self, own: &mut usize, new: usize) {
        if *own != new {
            let (sum, reservation) = &mut *self.unread.lock();
            *sum = *sum - std::mem::replace(own, new) + new;
            reservation.resize((*sum).min(CONNECTION_WINDOW as usize));
        }
    }
}
