//! Moves bytes to a TCP socket, from another or from a file, inside the kernel, without copying them.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use rustix::fs::sendfile;
use rustix::net::{SendFlags, send};
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::task::spawn_blocking;

use crate::{descriptors, worker};

/// For each worker. A body that finds none is copied.
const MAX_PIPES: usize = 64;
const CAPACITY: usize = 256 * 1024;
/// A larger pipe takes fewer calls, but the kernel allows a user only 64 MiB of them in all.
const LARGE_CAPACITY: usize = 1024 * 1024;
const LARGE_PIPES: usize = 8;

thread_local! {
    static SPARE: RefCell<Vec<Ends>> = const { RefCell::new(Vec::new()) };
    static TAKEN: Cell<usize> = const { Cell::new(0) };
    static ALLOWED: usize = allowed();
}

/// Pipes are kept for good, so all the workers' together take at most an eighth of the descriptors.
fn allowed() -> usize {
    MAX_PIPES.min(descriptors::limit() / 8 / 2 / worker::count())
}

#[derive(Debug)]
struct Ends {
    outlet: OwnedFd,
    inlet: OwnedFd,
}

/// It must be dropped on the thread that took it.
#[derive(Debug)]
pub struct Pipe {
    ends: Option<Ends>,
    held: usize,
}

impl Pipe {
    pub fn take() -> Option<Self> {
        let open = || {
            let (outlet, inlet) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK).ok()?;
            // The inlet has the higher number of the two.
            let inlet = descriptors::unreserved(inlet).ok()?;
            // None is spare, so all that this worker has are taken.
            let capacity = if TAKEN.get() < LARGE_PIPES {
                LARGE_CAPACITY
            } else {
                CAPACITY
            };
            // A smaller pipe only takes more calls.
            let _ = fcntl_setpipe_size(&inlet, capacity);
            Some(Ends { outlet, inlet })
        };
        if TAKEN.get() == ALLOWED.with(|allowed| *allowed) {
            return None;
        }
        let ends = SPARE.with_borrow_mut(Vec::pop).or_else(open)?;
        TAKEN.set(TAKEN.get() + 1);
        Some(Self {
            ends: Some(ends),
            held: 0,
        })
    }

    pub fn held(&self) -> usize {
        self.held
    }

    /// Takes in up to `most` bytes; 0 means that the peer has closed. The pipe must be empty, or
    /// its lack of room would pass for the socket's silence.
    pub fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        from: &TcpStream,
        most: u64,
    ) -> Poll<io::Result<usize>> {
        let (ends, most) = (self.ends()?, most.min(LARGE_CAPACITY as u64) as usize);
        let fill = || splice(from, None, &ends.inlet, None, most, SpliceFlags::NONBLOCK);
        self.held = ready!(when_ready(cx, from, Interest::READABLE, fill))?;
        Poll::Ready(Ok(self.held))
    }

    /// Takes in the start of this range, by `sendfile`. Another thread makes the call, since it may
    /// wait for a disk. The pipe must be empty.
    pub async fn fill_from_file(&mut self, file: &Arc<File>, range: Range<u64>) -> io::Result<()> {
        let (ends, file) = (
            self.ends.take().ok_or(io::ErrorKind::BrokenPipe)?,
            Arc::clone(file),
        );
        let (mut start, most) = (range.start, (range.end - range.start).min(CAPACITY as u64));
        let fill = move || {
            let filled = sendfile(&ends.inlet, &*file, Some(&mut start), most as usize);
            filled.map(|held| (Some(ends), held))
        };
        (self.ends, self.held) = spawn_blocking(fill).await??;
        Ok(())
    }

    /// As [`Self::fill_from_file`], on this thread, for a file that the kernel has in memory.
    pub fn fill_from_memory(&mut self, file: &File, range: Range<u64>) -> io::Result<()> {
        let (mut start, most) = (range.start, (range.end - range.start).min(CAPACITY as u64));
        self.held = sendfile(&self.ends()?.inlet, file, Some(&mut start), most as usize)?;
        Ok(())
    }

    /// Sends some of `before` and returns how much, or if that is empty, some of what the pipe
    /// holds. The two go in the same packets.
    pub fn poll_drain(
        &mut self,
        cx: &mut Context<'_>,
        before: &[u8],
        to: &TcpStream,
    ) -> Poll<io::Result<usize>> {
        if !before.is_empty() {
            return poll_send_ahead(cx, to, before);
        }
        let (outlet, held) = (&self.ends()?.outlet, self.held);
        let drain = || splice(outlet, None, to, None, held, SpliceFlags::NONBLOCK);
        let sent @ 1.. = ready!(when_ready(cx, to, Interest::WRITABLE, drain))? else {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        };
        self.held -= sent;
        Poll::Ready(Ok(0))
    }

    fn ends(&self) -> io::Result<&Ends> {
        self.ends.as_ref().ok_or(io::ErrorKind::BrokenPipe.into())
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        TAKEN.set(TAKEN.get().saturating_sub(1));
        // What is left in one belongs to a client that has gone.
        if let Some(ends) = self.ends.take().filter(|_| self.held == 0) {
            SPARE.with_borrow_mut(|spare| spare.push(ends));
        }
    }
}

/// The bytes wait in the kernel to share a packet with what follows them.
pub fn poll_send_ahead(
    cx: &mut Context<'_>,
    to: &TcpStream,
    bytes: &[u8],
) -> Poll<io::Result<usize>> {
    let call = || send(to, bytes, SendFlags::MORE | SendFlags::NOSIGNAL);
    when_ready(cx, to, Interest::WRITABLE, call)
}

fn when_ready(
    cx: &mut Context<'_>,
    socket: &TcpStream,
    interest: Interest,
    call: impl Fn() -> rustix::io::Result<usize>,
) -> Poll<io::Result<usize>> {
    loop {
        ready!(match interest {
            Interest::READABLE => socket.poll_read_ready(cx),
            _ => socket.poll_write_ready(cx),
        })?;
        match socket.try_io(interest, || Ok(call()?)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            done => return Poll::Ready(done),
        }
    }
}
