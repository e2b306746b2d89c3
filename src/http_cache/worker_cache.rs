//! Each worker's own handles on its most wanted responses, so that a hit on one takes no lock and
//! counts no reference that another worker touches.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::object::{OVERHEAD, Object, Variants};
use super::reservation::MemoryUsage;
use crate::worker::PerWorker;

const CELLS: usize = 1024;
/// With more variants and pieces than this, copying the handles costs more than sharing them.
const MAX_PARTS: usize = 16;

pub struct WorkerCaches(PerWorker<Mutex<Box<[Cell]>>>);

#[derive(Default)]
struct Cell {
    held: Option<(Box<[u8]>, Variants)>,
    /// The hash of the last URL that was looked for here in vain.
    candidate: u64,
}

pub enum Lookup {
    Held(Variants),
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
    pub fn look_up(&self, url: &[u8], hash: u64) -> Lookup {
        let cell = &mut self.0.local().lock()[cell_of(hash)];
        let candidate = std::mem::replace(&mut cell.candidate, hash);
        match &cell.held {
            Some((held, variants)) if **held == *url => Lookup::Held(Arc::clone(variants)),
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
        usage: &'static MemoryUsage,
    ) {
        if variants
            .iter()
            .map(|object| 1 + object.body.len())
            .sum::<usize>()
            > MAX_PARTS
        {
            return;
        }
        let (worker_caches, cell) = (self, cell_of(hash));
        invalidator.get_or_insert_with(|| Invalidator {
            worker_caches,
            cell,
        });
        let copies = variants
            .iter()
            .map(|object| local_copy(object, url, usage))
            .collect();
        self.0.local().lock()[cell].held = Some((url.into(), copies));
    }
}

/// The body's bytes are shared, behind reference counts of its own.
fn local_copy(object: &Object, url: &[u8], usage: &'static MemoryUsage) -> Arc<Object> {
    Arc::new(Object {
        head: Arc::new((*object.head).clone()),
        body: object.body.iter().cloned().map(Bytes::from_owner).collect(),
        metadata: Arc::clone(&object.metadata),
        _reservation: usage.reserve(OVERHEAD + url.len() + object.head.fields.footprint()),
    })
}

impl Drop for Invalidator {
    fn drop(&mut self) {
        for cache in self.worker_caches.0.iter() {
            cache.lock()[self.cell] = Cell::default();
        }
    }
}
