//! Each worker's own handles on its most wanted responses, so that a hit on one takes no lock and
//! counts no reference that another worker touches.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::object::{Content, Object, Variants};
use crate::worker::PerWorker;

const CELLS: usize = 1024;
const BETWEEN_REPORTS: Duration = Duration::from_millis(50);
/// With more variants and pieces than this, copying the handles costs more than sharing them.
const MAX_PARTS: usize = 16;

pub struct WorkerCaches(PerWorker<Mutex<Box<[Cell]>>>);

#[derive(Default)]
struct Cell {
    held: Option<(Box<[u8]>, Variants)>,
    /// The hash of the last URL that was looked for here in vain.
    candidate: u64,
    reported: LastReport,
}

/// When the eviction policy was last told of a use. It has one lock, so it does not hear of each.
#[derive(Default)]
pub struct LastReport(Option<Instant>);

impl LastReport {
    /// Whether to tell it of this one.
    pub fn is_due(&mut self, now: Instant) -> bool {
        let is_due = self.0.is_none_or(|last| now > last + BETWEEN_REPORTS);
        self.0 = if is_due { Some(now) } else { self.0 };
        is_due
    }
}

pub enum Lookup {
    Held {
        variants: Variants,
        is_report_due: bool,
    },
    /// Asked for twice in a row.
    Wanted,
    Absent,
}

/// Takes a URL out of every worker's cache when it is dropped.
pub struct Invalidator {
    worker_caches: &'static WorkerCaches,
    cell: usize,
}

impl Default for WorkerCaches {
    fn default() -> Self {
        let cells = || (0..CELLS).map(|_| Cell::default()).collect();
        Self(PerWorker::new(|| Mutex::new(cells())))
    }
}

fn cell_of(hash: u64) -> usize {
    hash as usize % CELLS
}

impl WorkerCaches {
    pub fn look_up(&self, url: &[u8], hash: u64, now: Instant) -> Lookup {
        let cell = &mut self.0.local().lock()[cell_of(hash)];
        let candidate = std::mem::replace(&mut cell.candidate, hash);
        match &cell.held {
            Some((held, variants)) if **held == *url => Lookup::Held {
                variants: Arc::clone(variants),
                is_report_due: cell.reported.is_due(now),
            },
            _ if candidate == hash => Lookup::Wanted,
            _ => Lookup::Absent,
        }
    }

    /// `invalidator` must be dropped whenever `variants` change, and the two must not race.
    pub fn hold(
        &'static self,
        (url, hash): (&[u8], u64),
        variants: &Variants,
        invalidator: &mut Option<Invalidator>,
    ) {
        let parts = variants.iter().map(|it| 1 + it.content.pieces().len());
        if parts.sum::<usize>() > MAX_PARTS || variants.iter().any(|it| it.is_arriving()) {
            return;
        }
        let (worker_caches, cell) = (self, cell_of(hash));
        invalidator.get_or_insert_with(|| Invalidator {
            worker_caches,
            cell,
        });
        let copies = variants.iter().map(|object| local_copy(object)).collect();
        self.0.local().lock()[cell].held = Some((url.into(), copies));
    }
}

/// The body's bytes are shared, behind reference counts of its own.
fn local_copy(object: &Object) -> Arc<Object> {
    let content = match &object.content {
        Content::Memory(pieces) => {
            Content::Memory(pieces.iter().cloned().map(Bytes::from_owner).collect())
        }
        other => other.clone(),
    };
    let head = Arc::new((*object.head).clone());
    Arc::new(object.with(head, content, Arc::clone(&object.metadata)))
}

impl Drop for Invalidator {
    fn drop(&mut self) {
        for cache in self.worker_caches.0.iter() {
            cache.lock()[self.cell] = Cell::default();
        }
    }
}
