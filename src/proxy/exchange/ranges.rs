//! A 206 that a client has asked for is stored while the whole is not (RFC 9111, section 3.3).

use std::ops::Range;
use std::sync::Arc;

use http::{Method, StatusCode};
use tokio::time::Instant;

use super::Exchange;
use super::miss::Miss;
use crate::http_cache::{Fill, Query, Report, Verdict, content_range, whole_of};
use crate::proxy::body::{Body, Message};
use crate::wire::{Fields, Known, Response};

/// The bytes that a 206 holds and the head of the whole, if its length is that of its range.
pub fn held_by(part: &Response) -> Option<(Range<u64>, Arc<Response>)> {
    let (held, _) = content_range(part)?;
    let whole = whole_of(part, &held).filter(|_| part.length == Some(held.end - held.start))?;
    Some((held, Arc::new(whole)))
}

impl Exchange {
    fn asks_for_range(&self) -> bool {
        self.request.method == Method::GET && self.request.fields.has(Known::Range)
    }

    /// If a stored range has all that is asked for.
    pub(super) async fn range_hit(&mut self, query: &Query, forwarded: &Fields) -> Option<Message> {
        if !self.asks_for_range() {
            return None;
        }
        let (cache, of_range) = (&self.proxy.cache, query.for_range());
        let (found, now) = (
            cache.find_here(&of_range, || forwarded.clone()).await,
            Instant::now(),
        );
        let part = found
            .object
            .as_ref()
            .filter(|_| query.judge(&found, now) == Verdict::Use)?;
        let (held, whole) = held_by(&part.head)?;
        let (head, wanted) = self.select(&whole).ok()?;
        let start = wanted.start.checked_sub(held.start as usize)?;
        if head.status != StatusCode::PARTIAL_CONTENT || wanted.end as u64 > held.end {
            return None;
        }
        let body = Body::of_content(&part.content, start..start + wanted.len())?;
        self.note_hit(query, &found, Report::default(), (Verdict::Use, now));
        Some(Message::new(head, body))
    }

    /// Whether an earlier range is in memory.
    pub(super) fn has_range(&self, miss: &Miss<'_>) -> bool {
        let find = || {
            self.proxy
                .cache
                .find(&miss.query.for_range(), || miss.forwarded.clone())
        };
        self.asks_for_range() && find().object.is_some()
    }

    /// It takes the place of the URL's last. A long one is not kept: it would be fetched to its end
    /// for a client that has long since sought elsewhere.
    pub(super) fn fill_range(&self, miss: &Miss<'_>, part: &Response) -> Option<Fill> {
        let (held, whole) = held_by(part).filter(|_| self.asks_for_range())?;
        let query = miss.query.for_range();
        let draft = self
            .draft(&query, miss.forwarded, miss.asked, &whole)
            .ok()?;
        let fits = held.end - held.start <= self.snapshot.config.caches.response.max_object;
        let is_useful = fits && !draft.time_to_live().is_zero();
        is_useful.then(|| miss.claim.fill_beside(&query, draft.narrowed_to(part)))?
    }
}
