//! One fetch's way into the cache.

use std::sync::Arc;

use bytes::Bytes;

use super::HttpCache;
use super::draft::Draft;
use super::locks::FetchPermit;
use super::object::{OVERHEAD, Object};
use super::query::Query;
use super::storage::{Storage, Ticket};
use crate::allocation::allocated;

/// What the allocator needs for a piece of a body, beyond its bytes.
const PIECE_OVERHEAD: usize = 96;

/// The right to store a response, unless a purge comes first. It is taken before anything is read
/// that the response could be built on.
pub struct Claim {
    storage: &'static Storage,
    ticket: Ticket,
    permit: FetchPermit,
}

/// A response whose body is arriving. Dropped unfinished, it leaves nothing behind.
pub struct Fill {
    claim: Claim,
    draft: Draft,
    pieces: Vec<Bytes>,
    length: u64,
}

impl Claim {
    pub fn new(cache: &'static HttpCache, query: &Query, permit: FetchPermit) -> Self {
        Self {
            storage: &cache.storage,
            ticket: cache.storage.ticket(query.key.url()),
            permit,
        }
    }

    /// Whether others wait for this fetch instead of making their own.
    pub fn is_exclusive(&self) -> bool {
        self.permit.is_exclusive()
    }

    /// For a fetch that no client asked for, which is not to be made again if it is in vain.
    pub fn on_trial(mut self) -> Self {
        self.permit.on_trial = true;
        self
    }

    /// The response is not one to store.
    pub fn give_up(self) {
        self.permit.give_up();
    }

    /// `None` if the body is known to be too large.
    pub fn fill(self, draft: Draft) -> Option<Fill> {
        if draft
            .length
            .is_some_and(|length| length > self.storage.max_object())
        {
            self.give_up();
            return None;
        }
        Some(Fill {
            claim: self,
            draft,
            pieces: Vec::new(),
            length: 0,
        })
    }

    /// Stores a new head over the body of `stored`, whose tags the new head need not have.
    pub fn renew(self, draft: Draft, stored: &Object) {
        if self.ticket.admits(stored) {
            self.store(draft, Arc::clone(&stored.body));
        }
    }

    fn store(self, draft: Draft, body: Arc<[Bytes]>) {
        let Self {
            storage,
            ticket,
            permit,
        } = self;
        let length = body.iter().map(|piece| piece.len() as u64).sum();
        let Some((head, metadata)) = draft.into_parts(length) else {
            return;
        };
        let parts = [ticket.url().len(), head.fields.footprint(), metadata.size()];
        let size = OVERHEAD + parts.map(allocated).iter().sum::<usize>();
        let Some(reservation) = storage.reserve(size) else {
            return;
        };
        let always_validated = metadata.freshness.is_always_validated();
        let object = Object {
            head: Arc::new(head),
            body,
            metadata: Arc::new(metadata),
            _reservation: reservation,
        };
        match ticket.redeem(object) {
            true if always_validated => permit.give_up(),
            true => permit.done(),
            false => drop(permit),
        }
    }
}

impl Fill {
    /// The piece as it is kept, or `None` if there is no room for it.
    pub fn push(&mut self, piece: &[u8]) -> Option<Bytes> {
        let storage = self.claim.storage;
        self.length += piece.len() as u64;
        if self.length > storage.max_object() {
            return None;
        }
        let kept = storage
            .reserve(allocated(piece.len()) + PIECE_OVERHEAD)?
            .hold(piece);
        self.pieces.push(kept.clone());
        Some(kept)
    }

    /// Whether the body is as long as its head said.
    pub fn is_whole(&self) -> bool {
        self.draft.length == Some(self.length)
    }

    pub fn finish(self) {
        self.claim.store(self.draft, self.pieces.into());
    }

    pub fn give_up(self) {
        self.claim.give_up();
    }
}
