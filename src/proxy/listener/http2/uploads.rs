//! What an HTTP/2 client has uploaded, and its streams have yet to read.
//!
//! A stream that waits for its backend is not woken as its window fills, so the connection counts.

use std::mem::{replace, take};

use ahash::AHashMap;
use h2::FlowControl;
use tokio::task::{AbortHandle, Id};

use super::Connection;
use super::settings::{CONNECTION_WINDOW, WINDOW_UNDER_PRESSURE};
use crate::memory::{self, Pressure, Refusal, Reservation};
use crate::wire::{Corked, Shared};

/// Less than this is not worth asking every stream about.
const STEP: usize = 64 * 1024;

pub struct Uploads {
    socket: Shared<Corked>,
    streams: AHashMap<Id, (FlowControl, AbortHandle)>,
    unread: Reservation,
    is_narrowed: bool,
}

impl Uploads {
    pub fn new(socket: Shared<Corked>) -> Self {
        Self {
            socket,
            streams: AHashMap::new(),
            unread: Reservation::default(),
            is_narrowed: false,
        }
    }

    pub fn begin(&mut self, task: AbortHandle, window: FlowControl) {
        self.streams.insert(task.id(), (window, task));
    }

    pub fn end(&mut self, task: Id) {
        self.streams.remove(&task);
    }

    /// Call whenever the connection has been polled. The client is slowed by its window alone: a
    /// socket that was not read would also hold back the frames that let its responses go on.
    pub fn account(&mut self, connection: &mut Connection) {
        let is_idle = self.unread.size() == 0 && !self.is_narrowed;
        if is_idle && (self.streams.is_empty() || self.socket.lock().bytes_read < STEP) {
            return;
        }
        let has_grown = take(&mut self.socket.lock().bytes_read) > 0;
        let unread = self.streams.values().map(|it| it.0.used_capacity()).sum();
        self.unread.resize(if unread < STEP { 0 } else { unread });

        let is_long = unread > WINDOW_UNDER_PRESSURE as usize;
        let narrows = (is_long || self.is_narrowed) && memory::pressure() == Pressure::Full;
        match (replace(&mut self.is_narrowed, narrows), narrows) {
            (false, true) => {
                memory::count(Refusal::Upload);
                connection.set_target_window_size(WINDOW_UNDER_PRESSURE);
            }
            (true, false) => connection.set_target_window_size(CONNECTION_WINDOW),
            _ => {}
        }
        // A window that was granted cannot be taken back, and many clients could fill theirs.
        if is_long && has_grown && memory::is_far_over() {
            self.reset_largest();
        }
    }

    fn reset_largest(&mut self) {
        let largest = self
            .streams
            .iter()
            .max_by_key(|(_, it)| it.0.used_capacity());
        if let Some((_, task)) = largest
            .map(|(id, _)| *id)
            .and_then(|id| self.streams.remove(&id))
        {
            memory::count(Refusal::Stream);
            task.abort();
        }
    }
}
