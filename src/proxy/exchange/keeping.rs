//! What becomes of a new response on a cached route.

use std::ops::Range;
use std::sync::Arc;

use http::Method;
use tokio::time::Instant;

use super::caching::MAX_AWAITED;
use super::miss::Miss;
use super::ranges::held_by;
use super::{Exchange, Purpose, gap_limit};
use crate::http_cache::{Draft, Query, Refusal, is_error};
use crate::proxy::Failure;
use crate::proxy::body::{Body, Message, Patience, UpstreamBody};
use crate::wire::{Fields, Response};

impl Exchange {
    /// Passes it on, and stores it if it may be.
    pub(super) fn keep(
        &mut self,
        miss: Miss<'_>,
        head: Arc<Response>,
        body: UpstreamBody,
    ) -> Result<Message, Failure> {
        // Media players begin by asking for `bytes=0-`, which is the whole.
        let is_all = |(held, whole): &(Range<u64>, Arc<Response>)| {
            whole.length == Some(held.end - held.start)
        };
        let whole = held_by(&head)
            .filter(is_all)
            .map_or_else(|| Arc::clone(&head), |it| it.1);
        let fill = match self.draft(miss.query, miss.forwarded, miss.asked, &whole) {
            Ok(draft) if self.request.method == Method::GET => miss.claim.fill(draft),
            other => {
                let is_first_range = !self.has_range(&miss);
                let range = self.fill_range(&miss, &head);
                // One range may be all that is ever wanted, and the whole may be gigabytes.
                if !(is_first_range && range.is_some()) {
                    self.forgo(miss, &head, other.err());
                }
                if let Some(fill) = range {
                    self.amend_report(|report| report.stored = true);
                    let body = Body::filling(fill, body, 0..u64::MAX, self.patience(&head));
                    return Ok(Message::new(head, body));
                }
                None
            }
        };
        let Some(fill) = fill else {
            return Ok(Message::new(head, Body::Upstream(body)));
        };
        let (mut selected, range) = self.select(&whole)?;
        // The origin has ignored the range, and may be long in getting to it.
        if range.start as u64 > MAX_AWAITED && !range.is_empty() {
            selected = whole;
        }
        let is_whole = selected.selected_from.is_none();
        let status = (selected.status != head.status).then(|| head.status.as_u16());
        self.amend_report(|report| (report.stored, report.forward_status) = (true, status));
        let range = if is_whole {
            0..u64::MAX
        } else {
            range.start as u64..range.end as u64
        };
        Ok(Message::new(
            selected,
            Body::filling(fill, body, range, self.patience(&head)),
        ))
    }

    pub(super) fn patience(&self, head: &Response) -> Patience {
        let timeouts = self.timeouts();
        Patience {
            gap: gap_limit(&timeouts, head),
            whole: timeouts.response,
        }
    }

    /// For a response that is not stored: decides what becomes of those who wait for it.
    fn forgo(&self, miss: Miss<'_>, head: &Response, refusal: Option<Refusal>) {
        let Miss {
            query,
            claim,
            forwarded,
            ..
        } = miss;
        let max_object = self.snapshot.config.caches.response.max_object;
        let is_promised =
            |rules| Draft::is_promised_by(head, (query, rules), forwarded, max_object);
        let is_first = claim.is_exclusive() && self.purpose != Purpose::BackgroundFetch;
        match refusal.filter(|_| self.request.method == Method::GET) {
            _ if is_first && self.cache_rules().is_some_and(is_promised) => {
                self.fetch_in_background(query, claim.on_trial());
            }
            _ if is_error(head.status) => claim.fail(),
            Some(refusal) => claim.give_up(refusal),
            // The next in line asks for the body.
            None => {}
        }
    }

    pub(super) fn draft(
        &self,
        query: &Query,
        forwarded: &Fields,
        asked: Instant,
        head: &Response,
    ) -> Result<Draft, Refusal> {
        let affinity = self.pool_index().and_then(|it| self.snapshot.affinity(it));
        if affinity.is_some_and(|rule| rule.is_issued_in(head)) {
            return Err(Refusal::Session);
        }
        let rules = self.cache_rules().ok_or(Refusal::NoStore)?;
        Draft::of(head, (query, rules), forwarded, asked)
    }
}
