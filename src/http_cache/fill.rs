//! A response whose body is arriving. It is kept in memory, or on disk if it outgrows that, or else
//! it is only relayed to the clients that have begun on it.

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::claim::Claim;
use super::disk::Upload;
use super::draft::Draft;
use super::feed::{Feed, FeedReader};
use super::object::Content;
use super::refusal::Refusal;
use super::storage::Storage;
use crate::wire::Fields;

/// How long, in all, the slowest client of a body that is relayed may hold up the others.
const MAX_HOLD_UP: Duration = Duration::from_secs(10);

/// Dropped unfinished, it leaves nothing behind.
pub struct Fill {
    storage: &'static Storage,
    feed: Feed,
    /// `None` once the body is not to be kept.
    keeping: Option<Keeping>,
    /// How far apart the clients of a relayed body may be.
    window: u64,
    held_up: Duration,
}

struct Keeping {
    claim: Claim,
    draft: Draft,
    /// Set once the body goes to disk alone.
    upload: Option<Box<Upload>>,
}

impl Fill {
    pub(super) fn new(claim: Claim, draft: Draft) -> Self {
        Self {
            storage: &claim.cache.storage,
            feed: Feed::default(),
            keeping: Some(Keeping {
                claim,
                draft,
                upload: None,
            }),
            window: 0,
            held_up: Duration::ZERO,
        }
    }

    /// For the client whose request this answers.
    pub fn reader(&self, range: Range<u64>) -> FeedReader {
        self.feed.reader(range, true)
    }

    /// Lets other clients read the body as it arrives.
    pub fn publish(&mut self) {
        if let Some(Keeping { claim, draft, .. }) = &mut self.keeping {
            let start = Arc::new(self.feed.reader(0..u64::MAX, false));
            claim.publish(draft.clone(), Content::Arriving(start));
        }
    }

    /// The length that the body must have to be kept, if that is known.
    pub fn expected_length(&self) -> Option<u64> {
        self.keeping.as_ref()?.draft.length
    }

    pub fn is_whole(&self) -> bool {
        self.expected_length() == Some(self.feed.length())
    }

    pub fn is_kept(&self) -> bool {
        self.keeping.is_some()
    }

    /// Whether it goes to disk as it arrives.
    pub fn is_spilled(&self) -> bool {
        self.keeping.as_ref().is_some_and(|it| it.upload.is_some())
    }

    /// Waits for nothing. Call [`Self::make_room`] before the next piece.
    pub fn push(&mut self, piece: &[u8]) {
        let length = self.feed.length() + piece.len() as u64;
        let expected = self.expected_length().unwrap_or(length);
        let lease = self.keeping.as_mut().map(|it| &mut it.claim.lease);
        if let Some(lease) = lease.and_then(|it| it.take_if(|lease| expected > lease.max_object()))
        {
            lease.give_up();
        }
        let stays = |it: &Keeping| it.upload.is_none();
        let is_small = expected <= self.storage.max_object();
        let reservation = (self.keeping.as_ref().is_some_and(stays) && is_small)
            .then(|| self.storage.reserve_piece(piece.len()))
            .flatten();
        let fits = reservation.is_some();
        let reservation = reservation.unwrap_or_else(|| self.storage.overdraw(piece.len()));
        let piece = reservation.hold(piece);
        self.feed.push(piece.clone());
        let Some(keeping) = self.keeping.as_mut().filter(|_| !fits) else {
            return;
        };
        match (
            &mut keeping.upload,
            keeping.claim.cache.disk().filter(|it| it.is_open()),
        ) {
            (Some(upload), _) => upload.push([piece]),
            (none, Some(disk)) => {
                let upload = Upload::new(disk, keeping.claim.ticket.key.url(), &keeping.draft);
                none.insert(Box::new(upload)).push(self.feed.pieces());
            }
            (None, None) if is_small => self.give_up(Refusal::NoRoom),
            (None, None) => self.give_up(Refusal::TooLarge),
        }
    }

    /// Waits until the disk has what is for it, or the clients of a relayed body want more.
    /// Returns whether the rest is wanted.
    pub async fn make_room(&mut self) -> bool {
        self.write(false).await;
        while !self.is_kept() {
            self.feed.until_wanted().await;
            let (began, left) = (Instant::now(), MAX_HOLD_UP.saturating_sub(self.held_up));
            if timeout(left, self.feed.until_within(self.window))
                .await
                .is_ok()
            {
                self.held_up += began.elapsed();
                return !self.feed.is_deserted();
            }
            self.feed.leave_behind_slowest();
            self.held_up = Duration::ZERO;
        }
        true
    }

    async fn write(&mut self, is_last: bool) {
        if let Some(upload) = self.keeping.as_mut().and_then(|it| it.upload.as_mut()) {
            match upload.flush(is_last).await {
                Ok(written) => written.into_iter().for_each(|it| self.feed.spill(it)),
                Err(refusal) => self.give_up(refusal),
            }
        }
    }

    /// Ready when the body is not kept, and has no client left.
    pub async fn until_unwanted(&self) {
        match self.is_kept() {
            true => std::future::pending().await,
            false => self.feed.until_deserted().await,
        }
    }

    /// The body is relayed from now on.
    pub fn give_up(&mut self, refusal: Refusal) {
        if let Some(claim) = self.withdraw() {
            claim.give_up(refusal);
        }
    }

    fn withdraw(&mut self) -> Option<Claim> {
        let Keeping { claim, draft, .. } = self.keeping.take()?;
        (self.storage).discard(&claim.ticket.key, draft.metadata.version);
        self.window = self.feed.held();
        self.feed.relay();
        Some(claim)
    }

    pub async fn finish(mut self, trailers: Option<Box<Fields>>) {
        let length = self.feed.length();
        if self.expected_length().is_some_and(|it| it != length) {
            return self.fail(ErrorKind::InvalidData);
        }
        self.write(true).await;
        if let Some(mut keeping) = self.keeping.take() {
            let content = match keeping.upload.and_then(|upload| upload.into_body()) {
                Some(file) => Content::Disk(file),
                None => Content::Memory(self.feed.pieces().into()),
            };
            keeping.draft.length = Some(length);
            keeping.claim.store(keeping.draft, content);
        }
        self.feed.end(Ok(trailers));
    }

    pub fn fail(mut self, cause: ErrorKind) {
        if let Some(claim) = self.withdraw() {
            claim.cache.refusals.count(Refusal::Incomplete);
            claim.fail();
        }
        self.feed.end(Err(cause));
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        self.withdraw();
    }
}
