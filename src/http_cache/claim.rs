//! One fetch's way into the cache.

use std::sync::Arc;

use super::HttpCache;
use super::draft::Draft;
use super::fill::Fill;
use super::locks::FetchPermit;
use super::object::{Content, Object};
use super::part::Part;
use super::query::{Found, Query};
use super::record::Record;
use super::refusal::Refusal;
use super::shared::Lease;
use super::storage::Ticket;

/// The right to store a response, unless a purge comes first. It is taken before anything is read
/// that the response could be built on.
pub struct Claim {
    pub(super) cache: &'static HttpCache,
    pub(super) ticket: Ticket,
    permit: FetchPermit,
    /// Set if the other replicas wait for this fetch too.
    pub(super) lease: Option<Box<Lease>>,
    /// A stale response that is served until this one is whole.
    replaced: Option<Arc<Object>>,
}

impl Claim {
    pub fn new(cache: &'static HttpCache, query: &Query, permit: FetchPermit) -> Self {
        Self {
            cache,
            ticket: cache.storage.ticket(&query.key),
            permit,
            lease: None,
            replaced: None,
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

    /// For a refresh that no client waits for. If its body is cut off, `stale` stays.
    pub fn replace_when_whole(&mut self, stale: Arc<Object>) {
        self.replaced = Some(stale);
    }

    /// Whether no slice of it has lately been fetched in vain.
    pub fn may_slice(&self) -> bool {
        self.permit.may_slice()
    }

    pub fn note_unsliceable(&self) {
        self.permit.note_unsliceable();
    }

    /// The response is not one to store.
    pub fn give_up(self, refusal: Refusal) {
        self.cache.refusals.count(refusal);
        self.replaced
            .inspect(|stale| self.cache.discard(&self.ticket.key, stale));
        self.permit.give_up();
        self.lease.into_iter().for_each(|lease| lease.give_up());
    }

    /// The origin has given no response, or an error.
    pub fn fail(self) {
        self.permit.fail();
        self.lease.into_iter().for_each(|lease| lease.give_up());
    }

    /// `None` if the body is known to be too large.
    pub fn fill(self, draft: Draft) -> Option<Fill> {
        match self.cache.check_length(&draft) {
            Ok(()) => Some(Fill::new(self, draft)),
            Err(refusal) => {
                self.give_up(refusal);
                None
            }
        }
    }

    /// For something else that this fetch has brought, unless it is being fetched or has been purged.
    pub fn fill_beside(&self, query: &Query, draft: Draft) -> Option<Fill> {
        let claim = self.cache.claim_if_first(query, &Found::default())?;
        self.ticket
            .admits(&draft.metadata)
            .then(|| claim.fill(draft))?
    }

    /// Stores a new head over the body of `stored`, whose tags the new head need not have.
    pub fn renew(self, mut draft: Draft, stored: &Object) {
        let (cache, key) = (self.cache, self.ticket.key.clone());
        (draft.metadata.version, draft.length) = (stored.metadata.version, stored.head.length);
        if !draft.metadata.is_variant(&stored.metadata) {
            cache.discard(&key, stored);
        }
        if self.ticket.admits(&stored.metadata) {
            self.store(draft, stored.content.clone());
        }
    }

    /// Returns the response as the cache would give it, whether or not it has been kept.
    pub fn store(self, draft: Draft, content: Content) -> Option<Arc<Object>> {
        let (object, has_room) = self.build(draft, content)?;
        self.commit(&object, has_room);
        Some(object)
    }

    fn commit(mut self, object: &Arc<Object>, has_room: bool) {
        let (is_kept, key) = (self.put(object, has_room), &self.ticket.key);
        match &self.replaced {
            // Its file has been replaced, and memory may have no room for the new one.
            Some(stale) if is_kept && stale.metadata.is_variant(&object.metadata) => {
                self.cache.storage.discard(key, stale.metadata.version);
            }
            Some(stale) => self.cache.discard(key, stale),
            None => {}
        }
        if is_kept {
            self.lease
                .take()
                .into_iter()
                .for_each(|it| it.share(&self.ticket.key, object));
            self.end(object);
        }
    }

    /// Stores the head of a body that is in slices of this size. The claim for the slice at `index` is
    /// taken first, so that those who have waited for the head wait for that too.
    pub fn store_sliced(
        mut self,
        query: &Query,
        draft: Draft,
        size: u64,
        index: u64,
    ) -> Option<(Arc<Object>, Self)> {
        let (object, has_room) = self.build(draft, Content::Sliced(size))?;
        let (cache, query) = (self.cache, query.for_part(&object, Part::Slice(index)));
        let mut first = cache.claim_if_first(&query, &Found::default())?;
        first.lease = self.lease.as_mut().map(|lease| lease.branch(&query.key));
        self.commit(&object, has_room);
        Some((object, first))
    }

    /// As [`Self::store`], for a body that is at hand. `None` if there is no room for it.
    pub fn store_bytes(self, draft: Draft, body: &[u8]) -> Option<Arc<Object>> {
        let content = self.cache.storage.copy(body)?;
        self.store(draft, content)
    }

    /// For a response that another replica has fetched.
    pub(super) fn adopt(self, object: &Arc<Object>) {
        if self.put(object, true) {
            self.end(object);
        }
    }

    /// Lets those who wait, and those who come, read the body as it arrives.
    pub(super) fn publish(&mut self, draft: Draft, content: Content) {
        if self.is_exclusive()
            && self.replaced.is_none()
            && !draft.metadata.freshness.is_always_validated()
            && let Some((object, true)) = self.build(draft, content)
            && (self.ticket).redeem(&object.metadata, Some(Arc::clone(&object)), || ())
        {
            self.permit.admit_waiters();
        }
    }

    /// With whether the memory tier has room for it.
    fn build(&self, draft: Draft, content: Content) -> Option<(Arc<Object>, bool)> {
        let (storage, (head, metadata)) = (&self.cache.storage, draft.into_parts()?);
        let size = Object::overhead(self.ticket.key.slot(), &head, &metadata);
        let reservation = storage.reserve(size);
        let has_room = reservation.is_some();
        let object = Object {
            head: Arc::new(head),
            content,
            metadata: Arc::new(metadata),
            reservation: reservation.unwrap_or_else(|| storage.overdraw(size)),
        };
        Some((Arc::new(object), has_room))
    }

    fn put(&self, object: &Arc<Object>, has_room: bool) -> bool {
        let (cache, key) = (self.cache, &self.ticket.key);
        let fits = has_room && !matches!(object.content, Content::Disk(_));
        let in_memory = fits.then(|| Arc::clone(object));
        let on_disk = cache
            .disk()
            .map(|disk| (disk, Record::all_for(key, object)));
        let write = |(disk, records)| super::disk::Disk::write(disk, records, &object.content);
        let refusal = match (&in_memory, &on_disk) {
            (None, None) => Some(Refusal::NoRoom),
            _ => {
                let also = || on_disk.into_iter().for_each(write);
                (!self.ticket.redeem(&object.metadata, in_memory, also)).then_some(Refusal::Purged)
            }
        };
        if refusal.is_some() || !fits {
            // It may have been published while it arrived.
            cache.storage.discard(key, object.metadata.version);
        }
        refusal.inspect(|it| cache.refusals.count(*it)).is_none()
    }

    fn end(self, object: &Object) {
        match object.metadata.freshness.is_always_validated() {
            true => self.permit.give_up(),
            false => self.permit.done(),
        }
    }
}
