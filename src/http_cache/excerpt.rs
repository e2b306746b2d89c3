//! A stored body, or a range of it, piece by piece.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

#[derive(Default)]
pub struct Excerpt {
    body: Option<Arc<[Bytes]>>,
    next: usize,
    /// Counted from the start of the next piece.
    range: Range<usize>,
}

impl Excerpt {
    pub fn new(body: &Arc<[Bytes]>, range: Range<usize>) -> Self {
        Self {
            body: Some(Arc::clone(body)),
            next: 0,
            range,
        }
    }

    pub fn is_finished(&self) -> bool {
        self.range.is_empty()
    }
}

impl Iterator for Excerpt {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        while !self.range.is_empty() {
            let piece = self.body.as_ref()?.get(self.next)?;
            let Range { start, end } = self.range;
            self.next += 1;
            self.range = start.saturating_sub(piece.len())..end.saturating_sub(piece.len());
            if start < piece.len() {
                return Some(piece.slice(start..end.min(piece.len())));
            }
        }
        None
    }
}
