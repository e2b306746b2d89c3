//! Moves a body in one direction, no faster than its receiver takes it.

use std::io;
use std::task::{Context, Poll};

use crate::memory::Reservation;
use crate::proxy::Failure;
use crate::wire::{Frame, Stream};

/// After this many frames the other direction, and other tasks, get their time.
const FRAMES_PER_POLL: usize = 16;
/// The most that a source has read ahead: a buffer, a piece of a file, or a backend's HTTP/2 window.
const READ_AHEAD: usize = 64 * 1024;

pub trait Source {
    /// With `splice`, the frame may come in a pipe.
    fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        splice: bool,
    ) -> Poll<Result<Frame<'_>, Failure>>;

    /// How much of the body is left, if all of that is in memory.
    fn in_memory(&self) -> usize {
        0
    }
}

pub enum PumpError {
    Source(Failure),
    Sink(io::Error),
}

/// What the pump was waiting for when it last returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Reading,
    Writing,
    Done,
}

pub struct Pump {
    pub state: State,
    /// The source has given its last frame.
    pub has_ended: bool,
    /// Set whenever bytes move. The owner of the timeouts clears it.
    pub has_moved: bool,
    /// For the source, while the receiver makes it wait. The receiver counts its own queue.
    read_ahead: Reservation,
}

impl Pump {
    /// With no body it only flushes the head.
    pub fn new(has_body: bool) -> Self {
        Self {
            state: State::Writing,
            has_ended: !has_body,
            has_moved: false,
            read_ahead: Reservation::default(),
        }
    }

    pub fn stop(&mut self) {
        self.state = State::Done;
        self.read_ahead.resize(0);
    }

    /// Moves what it can, and has the task woken when there is more. Frames that are at hand go out
    /// together, and none is held back for one that is not.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut impl Source,
        to: &mut impl Stream,
    ) -> Result<(), PumpError> {
        if self.state == State::Done {
            return Ok(());
        }
        let moved = self.move_frames(cx, from, to);
        let is_held_up = self.state == State::Writing && !self.has_ended;
        let read_ahead = is_held_up.then(|| READ_AHEAD.max(from.in_memory()));
        self.read_ahead.resize(read_ahead.unwrap_or(0));
        moved
    }

    #[inline]
    fn move_frames(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut impl Source,
        to: &mut impl Stream,
    ) -> Result<(), PumpError> {
        for _ in 0..FRAMES_PER_POLL {
            if self.has_ended {
                return self.flush(cx, to, State::Done);
            }
            if to.is_full() {
                self.flush(cx, to, State::Reading)?;
                if self.state == State::Writing {
                    return Ok(());
                }
            }
            let Poll::Ready(frame) = from.poll_frame(cx, to.can_splice()) else {
                return self.flush(cx, to, State::Reading);
            };
            let frame = frame.map_err(PumpError::Source)?;
            (self.has_ended, self.has_moved) = (frame.last, true);
            to.send(frame).map_err(PumpError::Sink)?;
        }
        cx.waker().wake_by_ref();
        Ok(())
    }

    fn flush(
        &mut self,
        cx: &mut Context<'_>,
        to: &mut impl Stream,
        then: State,
    ) -> Result<(), PumpError> {
        let before = to.queued();
        self.state = match to.poll_flush(cx).map_err(PumpError::Sink)? {
            Poll::Ready(()) => then,
            Poll::Pending => State::Writing,
        };
        self.has_moved |= to.queued() < before;
        Ok(())
    }
}
