//! Bytes that are needed for a moment.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

const MAX_SPARE: usize = 64;
const MAX_CAPACITY: usize = 8 * 1024;

thread_local! {
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// A vector whose memory the worker uses again at once, while the processor's cache still has it.
/// The allocator would go through a whole page of other blocks first.
#[derive(Clone, Debug, Default)]
pub struct Scratch(Vec<u8>);

impl Scratch {
    pub fn with_room(room: usize) -> Self {
        let mut bytes = SPARE.with_borrow_mut(Vec::pop).unwrap_or_default();
        bytes.reserve(room);
        Self(bytes)
    }

    /// Appends, and takes a spare vector if this one has no memory yet.
    pub fn push_bytes(&mut self, bytes: &[u8]) {
        if self.capacity() == 0 {
            *self = Self::with_room(bytes.len());
        }
        self.extend_from_slice(bytes);
    }
}

impl From<Vec<u8>> for Scratch {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }
}

impl Deref for Scratch {
    type Target = Vec<u8>;

    fn deref(&self) -> &Vec<u8> {
        &self.0
    }
}

impl DerefMut for Scratch {
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if (1..=MAX_CAPACITY).contains(&self.capacity()) {
            self.clear();
            // There are no spares once the thread has begun to end.
            let _ = SPARE.try_with(|spare| {
                let mut spare = spare.borrow_mut();
                if spare.len() < MAX_SPARE {
                    spare.push(std::mem::take(&mut self.0));
                }
            });
        }
    }
}
