//! Answers from the response cache.

use std::sync::Arc;

use tokio::time::Instant;

use super::Exchange;
use crate::http_cache::{Content, Forward, Found, Object, Query, Report, Verdict, select_range};
use crate::proxy::Failure;
use crate::proxy::body::{Body, Message};
use crate::wire::{Known, Response};

/// A range that begins further than this beyond what has arrived is not waited for.
pub const MAX_AWAITED: u64 = 1 << 20;

impl Exchange {
    /// The answer, if it is in memory and needs no wait.
    pub fn cache_hit(&mut self, query: &Query) -> Result<Option<Message>, Failure> {
        let found = self.proxy.cache.find(query, || self.upstream_fields());
        let (now, verdict) = (self.outcome.began, query.judge(&found, self.outcome.began));
        let (Some(object), Verdict::Use | Verdict::UseAndRefresh) = (&found.object, verdict) else {
            return Ok(None);
        };
        if !matches!(object.content, Content::Memory(_)) {
            return Ok(None);
        }
        let (head, range) = self.select(&object.head)?;
        let answer = match self.coding_to_store(object, &head) {
            None => Body::of_content(&object.content, range).map(|body| Message::new(head, body)),
            Some(coding) => self.compressed_in_memory(query, object, coding),
        };
        if answer.is_some() {
            self.note_hit(query, &found, Report::default(), (verdict, now));
        }
        Ok(answer)
    }

    /// Counts it, and has it refreshed if that is due.
    pub(super) fn note_hit(
        &mut self,
        query: &Query,
        found: &Found,
        mut report: Report,
        (verdict, now): (Verdict, Instant),
    ) {
        let cache = &self.proxy.cache;
        if verdict == Verdict::UseAndRefresh
            && let Some(claim) = cache.claim_if_first(query, found)
        {
            self.fetch_in_background(query, claim);
        }
        cache.count_hit(&query.key, found.tier);
        report.tier = found.tier;
        self.report = found
            .object
            .as_ref()
            .map(|object| report.serving(object, now));
    }

    pub(super) fn select(
        &self,
        head: &Arc<Response>,
    ) -> Result<(Arc<Response>, std::ops::Range<usize>), Failure> {
        select_range(&self.request, head).map_err(|_| Failure::BadResponse)
    }

    /// From any tier. `head` is the object's, or a newer one. `None` if the request is better served
    /// by the origin after all.
    pub(super) async fn answer_with(
        &mut self,
        query: &Query,
        head: &Arc<Response>,
        object: &Arc<Object>,
    ) -> Result<Option<Message>, Failure> {
        let (selected, range) = self.select(head)?;
        let is_far_ahead = match &object.content {
            Content::Arriving(body)
                if self.request.fields.has(Known::Range) && !range.is_empty() =>
            {
                head.length.is_none() || range.start as u64 > body.arrived() + MAX_AWAITED
            }
            _ => false,
        };
        if let Some(coding) = self.coding_to_store(object, &selected)
            && let Some(answer) = Box::pin(self.compressed(query, (head, object), coding)).await
        {
            return Ok(Some(answer));
        }
        let body = match Body::of_content(&object.content, range.clone()) {
            _ if is_far_ahead => None,
            None => Box::pin(self.sliced(query, object, range, None)).await?,
            body => body,
        };
        if body.is_none() {
            self.pass_cache(Forward::Partial);
        }
        Ok(body.map(|body| Message::new(selected, body)))
    }
}
