//! Log lines on their way to a file or a pipe that may be slow.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::Duration;
use std::{mem, thread};

use parking_lot::Mutex;

use crate::worker::PerWorker;

/// How much one worker may have waiting before its lines are dropped.
const CAPACITY: usize = 4 << 20;
const INTERVAL: Duration = Duration::from_millis(25);
const FLUSH_LIMIT: Duration = Duration::from_secs(1);

type Output = Box<dyn Write + Send>;

/// Workers append to buffers of their own, and one thread does the writing.
#[derive(Clone)]
pub struct Spool {
    shared: Arc<Shared>,
    flushes: SyncSender<SyncSender<()>>,
}

#[derive(Default)]
struct Shared {
    buffers: PerWorker<Mutex<Vec<u8>>>,
    next_output: Mutex<Option<Output>>,
    dropped: AtomicU64,
}

impl Spool {
    pub fn start(name: &str, output: Output) -> io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let (flushes, requests) = mpsc::sync_channel(1);
        let writer = Arc::clone(&shared);
        let thread = thread::Builder::new().name(name.into());
        thread.spawn(move || writer.write_out(output, &requests))?;
        Ok(Self { shared, flushes })
    }

    pub fn append(&self, line: impl FnOnce(&mut Vec<u8>)) {
        let mut buffer = self.shared.buffers.local().lock();
        if buffer.len() < CAPACITY {
            line(&mut buffer);
        } else {
            self.shared.dropped.fetch_add(1, Relaxed);
        }
    }

    pub fn redirect(&self, output: Output) {
        *self.shared.next_output.lock() = Some(output);
    }

    /// Lines lost because the output was too slow or failed.
    pub fn dropped(&self) -> u64 {
        self.shared.dropped.load(Relaxed)
    }

    /// Blocks until what was appended is written, or the output proves to be stuck.
    pub fn flush(&self) {
        let (done, written) = mpsc::sync_channel(1);
        if self.flushes.try_send(done).is_ok() {
            let _ = written.recv_timeout(FLUSH_LIMIT);
        }
    }
}

impl Shared {
    fn write_out(&self, mut output: Output, flushes: &Receiver<SyncSender<()>>) {
        let mut lines = Vec::new();
        loop {
            let request = flushes.recv_timeout(INTERVAL);
            if let Some(next) = self.next_output.lock().take() {
                output = next;
            }
            for buffer in self.buffers.iter() {
                mem::swap(&mut *buffer.lock(), &mut lines);
                let lost = memchr::memchr_iter(b'\n', unwritten(&mut output, &lines)).count();
                self.dropped.fetch_add(lost as u64, Relaxed);
                lines.clear();
            }
            match request {
                Ok(done) => drop(done),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }
}

/// Writes the lines, and gives what is left of them if the output fails.
fn unwritten<'a>(output: &mut Output, lines: &'a [u8]) -> &'a [u8] {
    let mut rest = lines;
    while !rest.is_empty() {
        match output.write(rest) {
            Ok(length @ 1..) => rest = &rest[length..],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            _ => return rest,
        }
    }
    output.flush().map_or(lines, |()| rest)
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
