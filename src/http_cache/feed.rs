//! A body that is arriving, which any number of clients read, each at its own pace.

use std::collections::{HashMap, VecDeque};
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::disk::Written;
use crate::wire::{Fields, Frame};

/// How far a body that is not kept is read ahead of its fastest client.
const READ_AHEAD: u64 = 64 * 1024;

/// The writer's side. Dropped unfinished, it breaks the body off.
#[derive(Default)]
pub struct Feed(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// The end of the body so far, each piece with its offset.
    pieces: VecDeque<(u64, Bytes)>,
    length: u64,
    /// The start of the body, once it has left memory.
    written: Option<Written>,
    end: Option<Result<Option<Box<Fields>>, ErrorKind>>,
    readers: HashMap<u64, Cursor>,
    readers_made: u64,
    /// Set once the body is not to be kept. What every reader has had is then dropped.
    is_relayed: bool,
    writer: Option<Waker>,
}

struct Cursor {
    position: u64,
    waker: Option<Waker>,
}

pub struct FeedReader {
    state: Arc<Mutex<State>>,
    id: u64,
    left: Range<u64>,
    /// Trailers are not stored, so they are for the client whose request this answers.
    gets_trailers: bool,
    /// The lock only lets the reader be shared while it is not reading.
    reading: Mutex<Option<BoxFuture<'static, io::Result<Bytes>>>>,
}

impl Feed {
    pub fn reader(&self, range: Range<u64>, gets_trailers: bool) -> FeedReader {
        FeedReader::new(&self.0, range, gets_trailers)
    }

    pub fn length(&self) -> u64 {
        self.0.lock().length
    }

    /// How many bytes are in memory.
    pub fn held(&self) -> u64 {
        self.0.lock().held()
    }

    pub fn pieces(&self) -> Vec<Bytes> {
        let state = self.0.lock();
        state.pieces.iter().map(|it| it.1.clone()).collect()
    }

    pub fn push(&self, piece: Bytes) {
        let state = &mut *self.0.lock();
        let offset = state.length;
        state.length += piece.len() as u64;
        state.pieces.push_back((offset, piece));
        state.wake_readers();
    }

    /// What `written` has is read from there from now on.
    pub fn spill(&self, written: Written) {
        let state = &mut *self.0.lock();
        state.drop_before(written.length());
        state.written = Some(written);
    }

    pub fn end(&self, end: Result<Option<Box<Fields>>, ErrorKind>) {
        let state = &mut *self.0.lock();
        state.end.get_or_insert(end);
        state.wake_readers();
    }

    pub fn relay(&self) {
        let state = &mut *self.0.lock();
        state.is_relayed = true;
        state.trim();
    }

    /// Waits until a reader is about to need more.
    pub async fn until_wanted(&self) {
        self.until(|state| {
            let mut positions = state.readers.values().map(|it| it.position);
            state.readers.is_empty()
                || positions.any(|it| it.saturating_add(READ_AHEAD) >= state.length)
        })
        .await;
    }

    /// Waits until the slowest reader keeps no more than `window` in memory.
    pub async fn until_within(&self, window: u64) {
        self.until(|state| state.held() <= window.max(2 * READ_AHEAD))
            .await;
    }

    pub fn is_deserted(&self) -> bool {
        self.0.lock().readers.is_empty()
    }

    pub async fn until_deserted(&self) {
        self.until(|state| state.readers.is_empty()).await;
    }

    /// The slowest readers lose their place, if there are faster ones.
    pub fn leave_behind_slowest(&self) {
        let state = &mut *self.0.lock();
        let positions = || state.readers.values().map(|it| it.position);
        if let (Some(slowest), Some(fastest)) = (positions().min(), positions().max())
            && slowest < fastest
        {
            state.wake_readers();
            state.readers.retain(|_, cursor| cursor.position > slowest);
            state.trim();
        }
    }

    async fn until(&self, holds: impl Fn(&State) -> bool) {
        poll_fn(|cx| {
            let mut state = self.0.lock();
            if holds(&state) {
                return Poll::Ready(());
            }
            state.writer = Some(cx.waker().clone());
            Poll::Pending
        })
        .await;
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.end(Err(ErrorKind::UnexpectedEof));
    }
}

impl State {
    fn start(&self) -> u64 {
        self.pieces.front().map_or(self.length, |it| it.0)
    }

    fn held(&self) -> u64 {
        self.length - self.start()
    }

    fn wake_readers(&mut self) {
        let wakers = self.readers.values_mut().filter_map(|it| it.waker.take());
        wakers.for_each(Waker::wake);
    }

    fn drop_before(&mut self, position: u64) {
        let is_past = |(offset, piece): &mut (u64, Bytes)| *offset + piece.len() as u64 <= position;
        while self.pieces.pop_front_if(is_past).is_some() {}
    }

    fn trim(&mut self) {
        if self.is_relayed {
            let slowest = self.readers.values().map(|it| it.position).min();
            self.drop_before(slowest.unwrap_or(u64::MAX));
            self.writer.take().into_iter().for_each(Waker::wake);
        }
    }

    fn piece_at(&self, position: u64) -> Option<Bytes> {
        let after = self.pieces.partition_point(|it| it.0 <= position);
        let (offset, piece) = self.pieces.get(after.checked_sub(1)?)?;
        let skipped = (position - offset) as usize;
        (skipped < piece.len()).then(|| piece.slice(skipped..))
    }
}

impl FeedReader {
    fn new(shared: &Arc<Mutex<State>>, range: Range<u64>, gets_trailers: bool) -> Self {
        let state = &mut *shared.lock();
        state.readers_made += 1;
        let (position, waker) = (range.start, None);
        (state.readers).insert(state.readers_made, Cursor { position, waker });
        Self {
            state: Arc::clone(shared),
            id: state.readers_made,
            left: range,
            gets_trailers,
            reading: Mutex::default(),
        }
    }

    /// Another reader. A range that ends at `u64::MAX` goes on to the end of the body.
    pub fn fork(&self, range: Range<u64>) -> Self {
        Self::new(&self.state, range, false)
    }

    /// How much of the body has come.
    pub fn arrived(&self) -> u64 {
        self.state.lock().length
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Frame<'static>>> {
        let mut piece = ready!(self.poll_piece(cx))?;
        piece.truncate(usize::try_from(self.left.end - self.left.start).unwrap_or(usize::MAX));
        self.left.start += piece.len() as u64;
        let state = &mut *self.state.lock();
        if let Some(cursor) = state.readers.get_mut(&self.id) {
            cursor.position = self.left.start;
        }
        state.trim();
        let mut frame = Frame::new(piece, self.left.is_empty());
        if let Some(Ok(trailers)) = &mut state.end
            && self.left.start >= state.length
        {
            frame.last = true;
            frame.trailers = trailers.take_if(|_| self.gets_trailers);
        }
        Poll::Ready(Ok(frame))
    }

    /// Empty at the end of the body.
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        let (reading, position) = (self.reading.get_mut(), self.left.start);
        let read = match reading {
            Some(read) => read,
            None => {
                let state = &mut *self.state.lock();
                let piece = state.piece_at(position);
                let on_disk = state.written.as_ref().filter(|it| position < it.length());
                let is_lost = position < state.start();
                match (piece, on_disk, state.readers.get_mut(&self.id), &state.end) {
                    (Some(piece), _, Some(_), _) => return Poll::Ready(Ok(piece)),
                    (_, Some(written), Some(_), _) => reading.insert(written.read_from(position)),
                    (_, _, Some(_), Some(Err(kind))) => return Poll::Ready(Err((*kind).into())),
                    (_, _, Some(_), Some(Ok(_))) if !is_lost => {
                        return Poll::Ready(Ok(Bytes::new()));
                    }
                    (_, _, Some(cursor), None) if !is_lost => {
                        cursor.waker = Some(cx.waker().clone());
                        return Poll::Pending;
                    }
                    _ => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                }
            }
        };
        let piece = ready!(read.poll_unpin(cx));
        *reading = None;
        Poll::Ready(piece.map_err(io::Error::other))
    }
}

impl Drop for FeedReader {
    fn drop(&mut self) {
        let state = &mut *self.state.lock();
        state.readers.remove(&self.id);
        state.trim();
    }
}
