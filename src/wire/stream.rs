//! The bodies of a request and its response, in terms that hold for any protocol and either side.

use std::io;
use std::ops::Deref;
use std::task::{Context, Poll};

use bytes::Bytes;

use super::{Fields, Pipe};
use crate::memory;

/// Reads one body and writes the other. An error of the kind `InvalidData` is a broken rule, and
/// any other is a peer that has gone.
pub trait Stream: Send {
    /// The next part of the incoming body. With `splice`, it may come in a pipe.
    fn poll_frame(&mut self, cx: &mut Context<'_>, splice: bool) -> Poll<io::Result<Frame<'_>>>;

    /// Queues a part of the outgoing body.
    fn send(&mut self, frame: Frame<'_>) -> io::Result<()>;

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>>;

    /// How many bytes wait for a flush.
    fn queued(&self) -> usize;

    /// Whether a flush must come before the next frame.
    fn is_full(&self) -> bool {
        self.queued() >= memory::buffer_size(16 * 1024)
    }

    /// Whether the outgoing body may be given in pipes.
    fn can_splice(&self) -> bool {
        false
    }

    /// From now on, both directions carry bytes that are not HTTP until they are closed.
    fn upgrade(&mut self) {}
}

/// A part of a body. Only the last can be empty or have trailers.
#[derive(Debug, Default)]
pub struct Frame<'a> {
    pub data: Data<'a>,
    /// In place of `data`: bytes that stay in the kernel.
    pub pipe: Option<Pipe>,
    pub last: bool,
    pub trailers: Option<Box<Fields>>,
}

impl<'a> Frame<'a> {
    pub fn new(data: impl Into<Data<'a>>, last: bool) -> Self {
        Self {
            data: data.into(),
            last,
            ..Self::default()
        }
    }

    pub fn end() -> Self {
        Self::new(Data::default(), true)
    }

    pub fn length(&self) -> usize {
        self.pipe.as_ref().map_or(self.data.len(), Pipe::held)
    }

    pub fn into_owned(self) -> Frame<'static> {
        Frame {
            data: Data::Owned(self.data.into()),
            pipe: self.pipe,
            last: self.last,
            trailers: self.trailers,
        }
    }
}

/// Borrowed where it can be, so that bytes between two HTTP/1 connections are copied only once.
#[derive(Debug)]
pub enum Data<'a> {
    Borrowed(&'a [u8]),
    Owned(Bytes),
}

impl Default for Data<'_> {
    fn default() -> Self {
        Self::Borrowed(b"")
    }
}

impl Deref for Data<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Owned(bytes) => bytes,
        }
    }
}

impl<'a> From<&'a [u8]> for Data<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self::Borrowed(bytes)
    }
}

impl From<Bytes> for Data<'_> {
    fn from(bytes: Bytes) -> Self {
        Self::Owned(bytes)
    }
}

impl From<Data<'_>> for Bytes {
    fn from(data: Data<'_>) -> Self {
        match data {
            Data::Borrowed(bytes) => Self::copy_from_slice(bytes),
            Data::Owned(bytes) => bytes,
        }
    }
}
