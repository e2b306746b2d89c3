//! The sending half of a stream, and the turns that such halves take when the window is full.
//!
//! quinn wakes the writers that wait in an order that gives all the room to the same two.

use std::collections::VecDeque;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures::task::AtomicWaker;
use parking_lot::Mutex;
use quinn::{SendStream, WriteError};

/// The most that one turn writes.
const TURN: usize = 16 * 1024;

/// The streams of one connection that wait to write, with the next in turn first.
#[derive(Default)]
pub struct Turns {
    waiting: Mutex<VecDeque<Outgoing>>,
    driver: AtomicWaker,
}

#[derive(Clone)]
pub struct Outgoing(Arc<Mutex<State>>);

struct State {
    stream: SendStream,
    queue: VecDeque<Bytes>,
    error: Option<WriteError>,
    /// It is among the [`Turns`], and only they write for it.
    is_waiting: bool,
    owner: AtomicWaker,
}

impl Turns {
    /// Poll it for as long as the connection lasts.
    pub fn drive(&self, cx: &mut Context<'_>) {
        self.driver.register(cx.waker());
        let (mut waiting, mut blocked) = (self.waiting.lock(), VecDeque::new());
        while let Some(next) = waiting.pop_front() {
            let mut state = next.0.lock();
            // Its own window may be what is full, so it keeps its place and holds up no other.
            let Poll::Ready(()) = state.poll_write(cx) else {
                drop(state);
                blocked.push_back(next);
                continue;
            };
            state.owner.wake();
            state.is_waiting = !state.queue.is_empty();
            waiting.extend(state.is_waiting.then(|| next.clone()));
        }
        *waiting = blocked;
    }
}

impl State {
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(front) = self.queue.front_mut() {
            let mut piece = [front.slice(..front.len().min(TURN))];
            match ready!(pin!(self.stream.write_chunks(&mut piece)).poll(cx)) {
                Ok(written) => front.advance(written.bytes),
                Err(error) => (self.error, self.queue) = (Some(error), VecDeque::new()),
            }
            self.queue.pop_front_if(|it| it.is_empty());
        }
        Poll::Ready(())
    }
}

impl Outgoing {
    pub fn new(stream: SendStream) -> Self {
        let state = State {
            stream,
            queue: VecDeque::new(),
            error: None,
            is_waiting: false,
            owner: AtomicWaker::new(),
        };
        Self(Mutex::new(state).into())
    }

    pub fn push(&self, bytes: Bytes) {
        self.0.lock().queue.push_back(bytes);
    }

    pub fn queued(&self) -> usize {
        self.0.lock().queue.iter().map(Bytes::len).sum()
    }

    /// Ready when quinn has taken all that is queued. The writing goes on if this is not polled again.
    pub fn poll_flush(&self, cx: &mut Context<'_>, turns: &Turns) -> Poll<io::Result<()>> {
        let (mut waiting, mut state) = (turns.waiting.lock(), self.0.lock());
        while waiting.is_empty() && !state.queue.is_empty() && state.poll_write(cx).is_ready() {}
        if state.queue.is_empty() {
            return Poll::Ready(
                state
                    .error
                    .clone()
                    .map_or(Ok(()), |error| Err(error.into())),
            );
        }
        state.owner.register(cx.waker());
        if !std::mem::replace(&mut state.is_waiting, true) {
            waiting.push_back(self.clone());
            turns.driver.wake();
        }
        Poll::Pending
    }

    pub fn with_stream<T>(&self, act: impl FnOnce(&mut SendStream) -> T) -> T {
        act(&mut self.0.lock().stream)
    }

    /// Discards what is queued.
    pub fn reset(&self, code: quinn::VarInt, turns: &Turns) {
        let mut state = self.0.lock();
        // It may have ended already.
        let _ = state.stream.reset(code);
        state.queue.clear();
        if state.is_waiting {
            turns.driver.wake();
        }
    }
}
