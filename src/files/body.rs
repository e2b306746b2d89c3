//! A range of a large file, piece by piece.

use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use rustix::io::{ReadWriteFlags, preadv2};
use tokio::task::spawn_blocking;

use crate::memory;
use crate::wire::{Frame, Pipe};

/// How much is read at once for a client that cannot be sent it from inside the kernel.
const PIECE: usize = 64 * 1024;

pub trait Readable: Send + Sync {
    /// The start of this range, which is not empty. With `splice`, the frame may come in a pipe.
    fn read(self: Arc<Self>, range: Range<u64>, splice: bool) -> Reading;
}

type Reading = BoxFuture<'static, io::Result<Frame<'static>>>;

impl Readable for File {
    fn read(self: Arc<Self>, range: Range<u64>, splice: bool) -> Reading {
        read(self, range, splice).boxed()
    }
}

pub struct FileBody {
    file: Arc<dyn Readable>,
    left: Range<u64>,
    reading: Option<Reading>,
}

impl FileBody {
    pub fn new(file: Arc<dyn Readable>, range: Range<u64>) -> Self {
        Self {
            file,
            left: range,
            reading: None,
        }
    }

    /// With `splice`, the frame may come in a pipe.
    pub fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        splice: bool,
    ) -> Poll<io::Result<Frame<'static>>> {
        if self.left.is_empty() {
            return Poll::Ready(Ok(Frame::end()));
        }
        let begin = || Arc::clone(&self.file).read(self.left.clone(), splice);
        let read = ready!(self.reading.get_or_insert_with(begin).poll_unpin(cx));
        self.reading = None;
        let mut frame = read?;
        // The file has shrunk since its length was sent.
        if frame.length() == 0 {
            return Poll::Ready(Err(ErrorKind::UnexpectedEof.into()));
        }
        self.left.start += frame.length() as u64;
        frame.last = self.left.is_empty();
        Poll::Ready(Ok(frame))
    }
}

async fn read(file: Arc<File>, range: Range<u64>, splice: bool) -> io::Result<Frame<'static>> {
    if let Some(mut pipe) = splice.then(Pipe::take).flatten()
        && pipe.fill_from_file(&file, range.clone()).await.is_ok()
    {
        return Ok(Frame {
            pipe: Some(pipe),
            ..Frame::default()
        });
    }
    let most = memory::buffer_size(PIECE) as u64;
    let mut piece = vec![0; most.min(range.end - range.start) as usize];
    let room = &mut [IoSliceMut::new(&mut piece)];
    // What the kernel has in memory needs no other thread.
    let (mut piece, length) = match preadv2(&*file, room, range.start, ReadWriteFlags::NOWAIT) {
        Ok(length @ 1..) => (piece, length),
        _ => {
            spawn_blocking(move || file.read_at(&mut piece, range.start).map(|it| (piece, it)))
                .await??
        }
    };
    piece.truncate(length);
    Ok(Frame::new(Bytes::from(piece), false))
}
