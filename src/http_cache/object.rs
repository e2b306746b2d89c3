//! A stored response.

use std::sync::Arc;

use bytes::Bytes;

use super::freshness::Freshness;
use super::reservation::Reservation;
use super::sharing::Requester;
use super::vary::{Variance, Vary};
use crate::wire::Response;

/// What the allocator and the index need for a response, beyond its bytes.
pub(super) const OVERHEAD: usize = 672;

/// A URL's responses, the latest first.
pub(super) type Variants = Arc<[Arc<Object>]>;

pub struct Object {
    /// As it answers a `GET`, without `Age`.
    pub head: Arc<Response>,
    pub body: Arc<[Bytes]>,
    pub(super) metadata: Arc<Metadata>,
    /// For all but the pieces of the body, each of which has its own.
    pub(super) _reservation: Reservation,
}

/// What decides whether a response is used again.
pub(super) struct Metadata {
    pub freshness: Freshness,
    pub audience: Requester,
    pub scope: Box<[u8]>,
    pub vary: Vary,
    pub variance: Variance,
    /// Digests: a collision only purges too much.
    pub tags: Box<[u64]>,
}

impl Metadata {
    /// Whether the same requests select both.
    pub fn is_variant(&self, other: &Self) -> bool {
        self.scope == other.scope && self.variance == other.variance
    }

    pub fn size(&self) -> usize {
        self.scope.len() + self.vary.size() + size_of_val(&*self.tags)
    }
}
