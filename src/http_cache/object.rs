//! A stored response, or a part that belongs to one.

use std::sync::Arc;

use bytes::Bytes;

use super::disk::BodyFile;
use super::feed::FeedReader;
use super::freshness::Freshness;
use super::reservation::{PIECE_OVERHEAD, Reservation};
use super::sharing::Requester;
use super::vary::{Variance, Vary};
use crate::allocation::allocated;
use crate::wire::Response;

/// What the allocator and the index need for a response, beyond its bytes.
const OVERHEAD: usize = 800;

/// A URL's responses, the latest first.
pub(super) type Variants = Arc<[Arc<Object>]>;

pub struct Object {
    /// As it answers a `GET`, without `Age`.
    pub head: Arc<Response>,
    pub content: Content,
    pub(super) metadata: Arc<Metadata>,
    /// For all but the pieces of the body, each of which has its own.
    pub(super) reservation: Reservation,
}

#[derive(Clone)]
pub enum Content {
    Memory(Arc<[Bytes]>),
    /// A reader that stays at the start, so that others can begin there.
    Arriving(Arc<FeedReader>),
    Disk(Arc<BodyFile>),
    /// In parts of this size, which are fetched as they are wanted.
    Sliced(u64),
}

/// What decides whether a response is used again.
#[derive(Clone)]
pub(super) struct Metadata {
    /// Names the body. It is random, and a validation keeps it.
    pub version: u64,
    pub freshness: Freshness,
    pub audience: Requester,
    pub scope: Box<[u8]>,
    pub vary: Vary,
    pub variance: Variance,
    /// Digests: a collision only purges too much.
    pub tags: Box<[u64]>,
}

impl Object {
    /// The memory for all but its body.
    pub(super) fn overhead(url: &[u8], head: &Response, metadata: &Metadata) -> usize {
        let parts = [url.len(), head.fields.footprint(), metadata.size()];
        OVERHEAD + parts.map(allocated).iter().sum::<usize>()
    }

    /// The memory that its eviction would free.
    pub(super) fn weight(&self) -> usize {
        let pieces = self.content.pieces().iter();
        let body = pieces.map(|piece| allocated(piece.len()) + PIECE_OVERHEAD);
        self.reservation.size() + body.sum::<usize>()
    }

    /// Another, which shares the body's bytes.
    pub(super) fn with(
        &self,
        head: Arc<Response>,
        content: Content,
        metadata: Arc<Metadata>,
    ) -> Self {
        Self {
            head,
            content,
            metadata,
            reservation: self.reservation.again(),
        }
    }

    pub fn is_arriving(&self) -> bool {
        matches!(self.content, Content::Arriving(_))
    }
}

impl Content {
    /// Those that are in memory for good.
    pub fn pieces(&self) -> &[Bytes] {
        match self {
            Self::Memory(pieces) => pieces,
            _ => &[],
        }
    }
}

impl Metadata {
    /// Whether the same requests select both.
    pub fn is_variant(&self, other: &Self) -> bool {
        self.scope == other.scope && self.variance == other.variance
    }

    pub fn has_any(&self, tags: &[u64]) -> bool {
        tags.iter().any(|tag| self.tags.contains(tag))
    }

    fn size(&self) -> usize {
        self.scope.len() + self.vary.size() + size_of_val(&*self.tags)
    }
}
