//! The thread that empties a spool, and says when its output fails and recovers.

use std::io::{self, ErrorKind};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use log::warn;
use memchr::{memchr, memchr_iter};

use super::{Call, Output, Shared};

const INTERVAL: Duration = Duration::from_millis(25);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

pub struct Writer {
    name: &'static str,
    output: Box<dyn Output>,
    shared: Arc<Shared>,
    /// Taken from one worker's buffer, and dealt with up to `done`.
    lines: Vec<u8>,
    done: usize,
    warned: Option<Instant>,
    /// The latest warning was of a failure, so its end is worth another.
    is_failing: bool,
    /// How many of the dropped lines a warning has counted.
    reported: u64,
}

impl Writer {
    pub fn new(name: &'static str, output: Box<dyn Output>, shared: Arc<Shared>) -> Self {
        Self {
            name,
            output,
            shared,
            lines: Vec::new(),
            done: 0,
            warned: None,
            is_failing: false,
            reported: 0,
        }
    }

    pub fn run(mut self, calls: &Receiver<Call>) {
        let shared = Arc::clone(&self.shared);
        loop {
            let request = match calls.recv_timeout(INTERVAL) {
                Err(RecvTimeoutError::Timeout) if self.fall_asleep() => {
                    calls.recv().map_err(Into::into)
                }
                request => request,
            };
            let next = shared.next_output.lock().take();
            next.into_iter().for_each(|next| self.redirect(next));
            if self.write() {
                for buffer in shared.buffers.iter() {
                    mem::swap(&mut *buffer.lock(), &mut self.lines);
                    if !self.write() {
                        break;
                    }
                }
            }
            match request {
                Ok(Call::Flush(_done)) if !self.is_failing && self.lines.is_empty() => {
                    // The process may be about to end, so a count that was held back is due now.
                    self.warned = None;
                    self.report_losses();
                }
                Ok(_) | Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    /// Returns whether there is nothing to do. The next line or output then wakes this thread.
    fn fall_asleep(&self) -> bool {
        let shared = &self.shared;
        shared.is_asleep.store(true, Relaxed);
        let is_idle = self.lines.is_empty()
            && shared.next_output.lock().is_none()
            && shared.buffers.iter().all(|it| it.lock().is_empty());
        shared.is_asleep.fetch_and(is_idle, Relaxed);
        is_idle
    }

    fn redirect(&mut self, next: Box<dyn Output>) {
        let (written, rest) = self.lines.split_at(self.done);
        // The end of a line makes sense only where its beginning went.
        if written.last().is_some_and(|&last| last != b'\n') && next.name() != self.output.name() {
            self.done += memchr(b'\n', rest).map_or(rest.len(), |end| end + 1);
            self.shared.dropped.fetch_add(1, Relaxed);
        }
        self.output = next;
    }

    /// `false` if some of the lines have to wait.
    fn write(&mut self) -> bool {
        while let rest @ [_, ..] = &self.lines[self.done..] {
            match self.output.write(rest) {
                Ok(length) => {
                    self.done += length;
                    if self.done == self.lines.len() {
                        self.report_losses();
                    }
                }
                Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => {
                    self.report_failure("holding", &cause);
                    return false;
                }
                Err(cause) => {
                    let lost = memchr_iter(b'\n', rest).count();
                    self.shared.dropped.fetch_add(lost as u64, Relaxed);
                    self.report_failure("losing", &cause);
                    break;
                }
            }
        }
        self.lines.clear();
        self.done = 0;
        true
    }

    fn report_failure(&mut self, doing: &str, cause: &io::Error) {
        if self.may_warn() {
            let (name, output) = (self.name, self.output.name());
            warn!("the {name} is {doing} lines: {output}: {cause}");
            (self.warned, self.is_failing) = (Some(Instant::now()), true);
        }
    }

    fn report_losses(&mut self) {
        let lost = self.shared.dropped.load(Relaxed) - self.reported;
        if mem::take(&mut self.is_failing) {
            warn!("the {} is written again; lines lost: {lost}", self.name);
        } else if lost > 0 && self.may_warn() {
            warn!("the {} has gaps; lines lost: {lost}", self.name);
            self.warned = Some(Instant::now());
        } else {
            return;
        }
        self.reported += lost;
    }

    fn may_warn(&self) -> bool {
        (self.warned).is_none_or(|at| at.elapsed() >= BETWEEN_WARNINGS)
    }
}
