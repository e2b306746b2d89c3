//! Log lines on their way to an output that may be slow, full or away.

mod file;
mod writer;

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

pub use self::file::LogFile;
use self::writer::Writer;
use crate::worker::PerWorker;

/// How much one worker may have waiting before its lines are dropped.
const CAPACITY: usize = 4 << 20;
const FLUSH_LIMIT: Duration = Duration::from_secs(1);

pub trait Output: Send {
    /// For warnings, and to tell another output from the same one opened again.
    fn name(&self) -> String;

    /// Writes some of the lines, and gives how many bytes that was. After `WouldBlock` they are
    /// offered again later, and after any other error they are dropped.
    fn write(&mut self, lines: &[u8]) -> io::Result<usize>;
}

impl Output for io::Sink {
    fn name(&self) -> String {
        "nowhere".into()
    }

    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        Ok(lines.len())
    }
}

/// Workers append to buffers of their own, and one thread does the writing.
#[derive(Clone)]
pub struct Spool {
    shared: Arc<Shared>,
    calls: SyncSender<Call>,
}

enum Call {
    Wake,
    /// Answered when all has been written.
    Flush(SyncSender<()>),
}

#[derive(Default)]
struct Shared {
    buffers: PerWorker<Mutex<Vec<u8>>>,
    next_output: Mutex<Option<Box<dyn Output>>>,
    dropped: AtomicU64,
    /// The writer has found nothing to do, and looks no more until it is called.
    is_asleep: AtomicBool,
}

impl Spool {
    pub fn start(name: &'static str, output: Box<dyn Output>) -> io::Result<Self> {
        let shared = Arc::new(Shared::default());
        // A call to wake must leave room for a flush.
        let (calls, requests) = mpsc::sync_channel(4);
        let writer = Writer::new(name, output, Arc::clone(&shared));
        let thread = thread::Builder::new().name(name.replace(' ', "-"));
        thread.spawn(move || writer.run(&requests))?;
        Ok(Self { shared, calls })
    }

    pub fn append(&self, line: impl FnOnce(&mut Vec<u8>)) {
        let mut buffer = self.shared.buffers.local().lock();
        if buffer.len() < CAPACITY {
            line(&mut buffer);
        } else {
            self.shared.dropped.fetch_add(1, Relaxed);
        }
        self.wake();
    }

    /// Call after taking the lock on what has changed, which the writer takes after it sets the flag.
    fn wake(&self) {
        let is_asleep = &self.shared.is_asleep;
        if is_asleep.load(Relaxed) && is_asleep.swap(false, Relaxed) {
            let _ = self.calls.try_send(Call::Wake);
        }
    }

    pub fn redirect(&self, output: Box<dyn Output>) {
        *self.shared.next_output.lock() = Some(output);
        self.wake();
    }

    /// Lines lost because the output was too slow or failed.
    pub fn dropped(&self) -> u64 {
        self.shared.dropped.load(Relaxed)
    }

    /// Blocks until what was appended is written, or the output proves to be stuck.
    pub fn flush(&self) {
        let (done, written) = mpsc::sync_channel(1);
        if self.calls.try_send(Call::Flush(done)).is_ok() {
            let _ = written.recv_timeout(FLUSH_LIMIT);
        }
    }
}

/// A [`Spool`] for a logger that writes one whole line at a time.
pub struct SpoolWriter(pub Spool);

impl Write for SpoolWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.append(|buffer| buffer.extend_from_slice(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
