//! Values that each worker thread has its own copy of, so that no two write to one cache line.

use std::cell::Cell;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

static COUNT: AtomicUsize = AtomicUsize::new(1);

thread_local! {
    static INDEX: Cell<usize> = const { Cell::new(0) };
}

/// Sets how many copies a [`PerWorker`] made from now on holds.
pub fn set_count(count: usize) {
    COUNT.store(count.max(1), Relaxed);
}

pub fn count() -> usize {
    COUNT.load(Relaxed)
}

/// Makes the calling thread a worker. Other threads share the first worker's copies.
pub fn register(index: usize) {
    INDEX.set(index);
}

#[derive(Debug)]
pub struct PerWorker<T>(Box<[CachePadded<T>]>);

impl<T> PerWorker<T> {
    pub fn new(mut make: impl FnMut() -> T) -> Self {
        let copies = (0..count()).map(|_| CachePadded::new(make()));
        Self(copies.collect())
    }

    pub fn local(&self) -> &T {
        self.0.get(INDEX.get()).unwrap_or(&self.0[0])
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(Deref::deref)
    }

    /// The calling worker's part of a total that is divided among all of them.
    pub fn share_of(&self, total: usize) -> usize {
        let workers = self.0.len();
        total / workers + usize::from(INDEX.get() < total % workers)
    }
}

impl<T: Default> Default for PerWorker<T> {
    fn default() -> Self {
        Self::new(T::default)
    }
}

/// A handle on a shared value, with a reference count that only one worker touches.
pub type Local<T> = Arc<LocalRef<T>>;

#[derive(Debug)]
pub struct LocalRef<T>(CachePadded<Arc<T>>);

impl<T> LocalRef<T> {
    pub fn local(shared: &Arc<T>) -> Local<T> {
        Arc::new(Self(CachePadded::new(Arc::clone(shared))))
    }
}

impl<T> Deref for LocalRef<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
