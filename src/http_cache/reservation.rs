//! Room that counts toward a tier's size for as long as anyone holds it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

/// What the allocator needs for a piece of a body, beyond its bytes.
pub const PIECE_OVERHEAD: usize = 96;

/// The bytes in use, those of responses that are still arriving or being read included.
#[derive(Default)]
pub struct Usage(AtomicU64);

impl Usage {
    pub fn total(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn reserve(&'static self, size: usize) -> Reservation {
        self.0.fetch_add(size as u64, Relaxed);
        Reservation { usage: self, size }
    }
}

pub struct Reservation {
    usage: &'static Usage,
    size: usize,
}

impl Reservation {
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn absorb(&mut self, mut other: Self) {
        self.size += std::mem::take(&mut other.size);
    }

    /// Another of the same size.
    pub fn again(&self) -> Self {
        self.usage.reserve(self.size)
    }

    /// `piece` with no spare capacity, which releases the reservation when it is dropped.
    pub fn hold(self, piece: impl Into<Box<[u8]>>) -> Bytes {
        Bytes::from_owner(ReservedBytes {
            bytes: piece.into(),
            _reservation: self,
        })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.usage.0.fetch_sub(self.size as u64, Relaxed);
    }
}

struct ReservedBytes {
    bytes: Box<[u8]>,
    _reservation: Reservation,
}

impl AsRef<[u8]> for ReservedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
