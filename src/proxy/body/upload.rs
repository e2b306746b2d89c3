//! A request's body on its way to a backend. A short one is kept, so that it can be sent again.

use std::future::poll_fn;
use std::mem::take;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::pump::{Pump, PumpError, Source, State};
use crate::memory::Reservation;
use crate::proxy::Failure;
use crate::proxy::downstream::Downstream;
use crate::proxy::exchange::Exchange;
use crate::wire::{Fields, Frame, Framing, Scratch, Stream};

pub struct Upload {
    pub(super) pump: Pump,
    replay: ReplayBody,
}

#[derive(Default)]
struct ReplayBody {
    /// All that was read so far, until that is too much or no retry can follow.
    kept: Option<Scratch>,
    reservation: Reservation,
    trailers: Option<Box<Fields>>,
    length: u64,
    has_ended: bool,
    is_rewound: bool,
}

impl Upload {
    /// The most of a body that is kept. Pingora keeps as much, so both lanes retry alike.
    pub const MAX_KEPT: u64 = 64 * 1024;

    /// For a request that goes to no backend.
    pub fn none() -> Self {
        let mut upload = Self::tunnel();
        upload.stop();
        upload
    }

    pub fn new(body: Framing) -> Self {
        let mut upload = Self::tunnel();
        upload.replay.kept = Some(Scratch::default());
        upload.replay.has_ended = body == Framing::EMPTY;
        upload
    }

    pub(super) fn tunnel() -> Self {
        Self {
            pump: Pump::new(true),
            replay: ReplayBody::default(),
        }
    }

    pub fn is_replayable(&self) -> bool {
        self.replay.kept.is_some()
    }

    /// Begins again, for a new attempt at a request with this body.
    pub fn rewind(&mut self, body: Framing) {
        self.pump = Pump::new(body != Framing::EMPTY);
        self.replay.is_rewound = self.replay.length > 0 || self.replay.has_ended;
    }

    /// No further attempt will be made.
    pub fn forget(&mut self) {
        self.replay.kept = None;
        self.replay.reservation.resize(0);
    }

    /// No more of the body goes to a backend.
    pub fn stop(&mut self) {
        self.pump.stop();
    }

    pub fn waits_for_client(&self) -> bool {
        self.pump.state == State::Reading
    }

    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        client: &mut impl Downstream,
        backend: &mut impl Stream,
        exchange: &mut Exchange,
    ) -> Result<(), Failure> {
        let mut source = RequestBody {
            replay: &mut self.replay,
            client: client.stream(),
            exchange,
        };
        match self.pump.poll(cx, &mut source, backend) {
            Ok(()) => {}
            Err(PumpError::Source(failure)) => return Err(failure),
            // A backend may answer before it has read everything, so its response is to say why.
            Err(PumpError::Sink(_)) => self.pump.stop(),
        }
        if take(&mut self.pump.has_moved) {
            client.timer().restart();
        }
        Ok(())
    }

    /// Moves all that is left, with nothing else going on.
    pub async fn complete(
        &mut self,
        client: &mut impl Downstream,
        backend: &mut impl Stream,
        exchange: &mut Exchange,
    ) -> Result<(), Failure> {
        client.timer().restart();
        poll_fn(|cx| {
            self.poll(cx, client, backend, exchange)?;
            if self.pump.state == State::Done {
                return Poll::Ready(Ok(()));
            }
            let (limit, failure) = self.limit(exchange);
            (client.timer().poll_expired(cx, limit)).map(|()| Err(failure))
        })
        .await
    }

    /// How long the present wait may last, and whose fault it is if it does.
    pub fn limit(&self, exchange: &Exchange) -> (Duration, Failure) {
        match self.pump.state {
            // A call's messages are a stream, which either side may leave quiet.
            State::Reading if exchange.has_http2_backends() && exchange.request.is_grpc() => {
                (exchange.timeouts().stream_idle, Failure::ClientTimeout)
            }
            State::Reading => (exchange.limits().client_timeout, Failure::ClientTimeout),
            State::Writing | State::Done => {
                (exchange.timeouts().response, Failure::ResponseTimeout)
            }
        }
    }
}

struct RequestBody<'a, S> {
    replay: &'a mut ReplayBody,
    client: &'a mut S,
    exchange: &'a mut Exchange,
}

impl<S: Stream> Source for RequestBody<'_, S> {
    fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        splice: bool,
    ) -> Poll<Result<Frame<'_>, Failure>> {
        let replay = &mut *self.replay;
        if take(&mut replay.is_rewound) {
            let kept = replay.kept.as_ref().ok_or(Failure::BackendClosed)?;
            let mut frame = Frame::new(kept.as_slice(), replay.has_ended);
            frame.trailers.clone_from(&replay.trailers);
            return Poll::Ready(Ok(frame));
        }
        let is_mirrored = self.exchange.copy.is_some();
        let next = (self.client).poll_frame(cx, splice && replay.kept.is_none() && !is_mirrored);
        let mut frame = ready!(next).map_err(|error| Failure::of_client(&error))?;
        replay.length += frame.length() as u64;
        self.exchange.request_body_filter(replay.length)?;
        if is_mirrored {
            self.exchange.mirror_body(&frame.data, frame.last);
        }
        if let Some(trailers) = &mut frame.trailers {
            self.exchange.request_trailer_filter(trailers);
        }
        if replay.length > Upload::MAX_KEPT {
            replay.kept = None;
        }
        if let Some(kept) = &mut replay.kept {
            kept.push_bytes(&frame.data);
            replay.has_ended = frame.last;
            replay.trailers.clone_from(&frame.trailers);
        }
        (replay.reservation).resize(replay.kept.as_ref().map_or(0, |kept| kept.capacity()));
        Poll::Ready(Ok(frame))
    }
}
