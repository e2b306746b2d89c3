//! One side of a relay: a connection, how its peer has ended, and the pump for what that says.

use std::io::{self, ErrorKind};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::time::{Instant, sleep};

use crate::proxy::body::{Pump, PumpError, Source, State};
use crate::proxy::{Failure, Http1, Next};
use crate::wire::{Frame, Socket, Stream};

/// How long a side may leave unread what the other said before it went. It may be stuck in a write
/// that nobody takes any more.
pub const LAST_WORDS_LIMIT: Duration = Duration::from_secs(2);
const LOOK_AGAIN: Duration = Duration::from_millis(10);
/// A peer that has vanished is noticed after about two minutes.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(15))
    .with_retries(4);

pub struct Side {
    peer: Peer,
    pump: Pump,
}

struct Peer {
    connection: Http1,
    /// Read from it, and not yet counted.
    bytes: u64,
    /// It takes no more bytes. What it has said still goes to the other side.
    is_gone: bool,
    /// It went without ending what it was saying.
    has_reset: bool,
    /// All that it said before its reset has been read.
    is_cut_off: bool,
}

impl Peer {
    /// A reset that follows a clean close is reported as a broken pipe.
    fn note_error(&mut self, error: &io::Error) {
        self.is_gone = true;
        self.has_reset |= !matches!(
            error.kind(),
            ErrorKind::BrokenPipe | ErrorKind::NotConnected
        );
    }
}

impl Source for Peer {
    /// After a reset there is no last frame, which would pass for a clean end.
    fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        splice: bool,
    ) -> Poll<Result<Frame<'_>, Failure>> {
        if !self.is_cut_off {
            match ready!(self.connection.stream.poll_frame(cx, splice)) {
                Ok(frame) if !(frame.last && self.has_reset) => {
                    self.bytes += frame.length() as u64;
                    return Poll::Ready(Ok(frame));
                }
                _ => (self.is_gone, self.has_reset, self.is_cut_off) = (true, true, true),
            }
        }
        Poll::Pending
    }
}

impl Side {
    pub fn new(mut connection: Http1) -> Self {
        connection.stream.upgrade();
        Self {
            peer: Peer {
                connection,
                bytes: 0,
                is_gone: false,
                has_reset: false,
                is_cut_off: false,
            },
            pump: Pump::new(true),
        }
    }

    fn socket(&self) -> &Socket {
        &self.peer.connection.stream.socket.socket
    }

    /// Returns whether any bytes have moved.
    pub fn pass_to(&mut self, other: &mut Self, cx: &mut Context<'_>) -> bool {
        let to = &mut other.peer;
        if let Err(PumpError::Sink(error)) =
            self.pump
                .poll(cx, &mut self.peer, &mut to.connection.stream)
        {
            to.note_error(&error);
            self.pump.stop();
        }
        std::mem::take(&mut self.pump.has_moved)
    }

    pub fn take_byte_count(&mut self) -> u64 {
        std::mem::take(&mut self.peer.bytes)
    }

    /// Whether nothing more will be passed on from it.
    pub fn is_done(&self) -> bool {
        self.pump.state == State::Done
            || (self.peer.is_cut_off && self.pump.state == State::Reading)
    }

    pub fn is_gone(&self) -> bool {
        self.peer.is_gone
    }

    pub fn has_reset(&self) -> bool {
        self.peer.has_reset
    }

    /// Only a side that is being read wakes its task when it fails.
    pub fn is_being_read(&self) -> bool {
        self.pump.state == State::Reading
    }

    pub fn look_for_error(&mut self) {
        if let Some(Ok(Some(error))) = self.socket().transport().map(|it| it.take_error()) {
            self.peer.note_error(&error);
        }
    }

    /// Sends any ACK that is waiting for bytes to go with.
    pub fn acknowledge(&self) {
        self.set_option(|it| it.set_tcp_quickack(true));
    }

    pub fn start_keepalive(&self) {
        self.set_option(|it| it.set_tcp_keepalive(&KEEPALIVE));
    }

    /// It fails only on a connection that has gone, which the next read or write shows.
    fn set_option(&self, set: impl FnOnce(SockRef<'_>) -> io::Result<()>) {
        let _ = self.socket().transport().map(SockRef::from).map(set);
    }

    /// Passes on the other side's reset, once the kernel has sent what came before it.
    pub async fn reset(self) {
        let (mut unsent, mut moved) = (self.socket().unsent(), Instant::now());
        while unsent > 0 && moved.elapsed() < LAST_WORDS_LIMIT {
            sleep(LOOK_AGAIN).await;
            if std::mem::replace(&mut unsent, self.socket().unsent()) > unsent {
                moved = Instant::now();
            }
        }
        self.set_option(|it| it.set_linger(Some(Duration::ZERO)));
    }

    /// A side that still speaks is given time to read the other's last words, which a close would
    /// destroy with a reset.
    pub async fn close(self) {
        if !self.pump.has_ended {
            self.peer.connection.close(Next::Linger).await;
        }
    }
}
