//! A large body that is fetched and kept in ranges, each when it is first asked for.

use std::ops::Range;
use std::sync::Arc;

use futures::StreamExt;
use http::Method;
use tokio::time::Instant;

use super::miss::Miss;
use super::{Exchange, Purpose};
use crate::http_cache::{
    Claim, Content, Draft, Forward, Lookup, Object, Part, Query, Refusal, first_wanted,
    is_same_body, strong_validator, whole_of,
};
use crate::proxy::Failure;
use crate::proxy::actions::forward::fetch;
use crate::proxy::body::{Body, Chain, Message, UpstreamBody};
use crate::proxy::downstream::NoClient;
use crate::wire::{Known, Response};

/// What is left to send of a sliced response.
struct Slices {
    /// Each fetch is a copy of this.
    template: Exchange,
    query: Query,
    whole: Arc<Object>,
    size: u64,
    left: Range<u64>,
    has_fetched: bool,
}

impl Exchange {
    /// The range to ask the origin for, on a route with `slice`.
    pub(super) fn first_slice(&self, claim: &Claim) -> Option<Range<u64>> {
        let size = self.cache_rules()?.slice?;
        let start = first_wanted(&self.request) / size * size;
        (self.request.method == Method::GET && claim.may_slice()).then(|| start..start + size)
    }

    /// For a 206 or a 416. `None` if the origin must be asked again, as the client asked.
    pub(super) async fn keep_first_slice(
        &mut self,
        miss: Miss<'_>,
        asked: &Range<u64>,
        head: &Response,
        body: UpstreamBody,
    ) -> Result<Option<Message>, Failure> {
        let Some(whole) = whole_of(head, asked).map(Arc::new) else {
            // A client's range beyond the end says nothing of the others'.
            if asked.start == 0 || head.status.is_success() {
                miss.claim.note_unsliceable();
            }
            return Ok(None);
        };
        let (size, length) = (asked.end - asked.start, whole.length.unwrap_or(0));
        let is_all = length <= size;
        let draft = self.draft(miss.query, miss.forwarded, miss.asked, &whole);
        if is_all
            && head.length == Some(length)
            && (draft.is_ok() || !self.request.fields.has(Known::Range))
        {
            return self.keep(miss, whole, body).map(Some);
        }
        let draft = draft.and_then(|it| {
            strong_validator(&whole)
                .map(|_| it)
                .ok_or(Refusal::NoValidator)
        });
        let (draft, query) = match draft {
            Ok(draft) => (draft, miss.query),
            Err(refusal) => {
                miss.claim.note_unsliceable();
                miss.claim.give_up(refusal);
                return Ok(None);
            }
        };
        let index = asked.start / size;
        let (object, claim) =
            (miss.claim.store_sliced(query, draft, size, index)).ok_or(Failure::BadResponse)?;
        self.amend_report(|report| {
            (report.stored, report.forward_status) = (true, Some(head.status.as_u16()))
        });
        let (selected, range) = self.select(&whole)?;
        let range = range.start as u64..range.end as u64;
        let held = asked.start..asked.end.min(length);
        let is_first = held.contains(&range.start) && !range.is_empty();
        let wanted = if is_first {
            range.start - held.start..range.end.min(held.end) - held.start
        } else {
            0..0
        };
        let first = self.fill_slice(claim, &object, (head, body), held.end - held.start, wanted)?;
        if self.purpose == Purpose::BackgroundFetch || range.is_empty() {
            return Ok(Some(Message::new(selected, Body::EMPTY)));
        }
        let range = range.start as usize..range.end as usize;
        let body = self
            .sliced(query, &object, range, is_first.then_some(first))
            .await?;
        Ok(body.map(|body| Message::new(selected, body)))
    }

    /// `wanted` counts from the start of the slice, which has this length.
    fn fill_slice(
        &self,
        claim: Claim,
        whole: &Object,
        (head, body): (&Response, UpstreamBody),
        length: u64,
        wanted: Range<u64>,
    ) -> Result<Body, Failure> {
        if head.length.is_some_and(|stated| stated != length) {
            return Err(Failure::BadResponse);
        }
        let fill = claim
            .fill(Draft::of_part(whole, Some(length)))
            .ok_or(Failure::Exhausted)?;
        Ok(Body::filling(fill, body, wanted, self.patience(head)))
    }

    /// This range of `whole`, of which `first` may be the first slice's share. `None` if the origin does
    /// not give the first slice.
    pub(super) async fn sliced(
        &mut self,
        query: &Query,
        whole: &Arc<Object>,
        range: Range<usize>,
        first: Option<Body>,
    ) -> Result<Option<Body>, Failure> {
        let Content::Sliced(size) = whole.content else {
            return Ok(None);
        };
        let mut slices = Box::new(Slices {
            template: self.for_background(),
            query: query.clone(),
            whole: Arc::clone(whole),
            size,
            left: range.start as u64..range.end as u64,
            has_fetched: false,
        });
        // The first is had before the head goes out, while a failure can still be told as one.
        let first = match first {
            Some(first) => (slices.advance(), first).1,
            None => match slices.next().await? {
                Some(first) => first,
                None => return Ok(None),
            },
        };
        if slices.has_fetched {
            self.amend_report(|report| report.forward_if_hit(Forward::Partial));
        }
        let rest = futures::stream::unfold(slices, async |mut slices| {
            // Once the head has gone, another version can only break the response off.
            let next = slices
                .next()
                .await
                .and_then(|body| body.ok_or(Failure::BadResponse));
            Some((next, slices))
        });
        Ok(Some(Body::Chain(Box::new(Chain::new(
            first,
            rest.boxed(),
            range.len() as u64,
        )))))
    }
}

impl Slices {
    /// The next slice's index, and what is wanted of it.
    fn advance(&mut self) -> (u64, Range<u64>) {
        let (index, start) = (self.left.start / self.size, self.left.start % self.size);
        let length = (self.size - start).min(self.left.end - self.left.start);
        self.left.start += length;
        (index, start..start + length)
    }

    /// `None` if the origin does not give it, or not of this version.
    async fn next(&mut self) -> Result<Option<Body>, Failure> {
        let (index, wanted) = self.advance();
        let (cache, query) = (
            &self.template.proxy.cache,
            self.query.for_part(&self.whole, Part::Slice(index)),
        );
        let deadline = Instant::now() + self.template.timeouts().response;
        let claim = match cache.look_up_part(&query, deadline).await {
            Lookup::Hit(found, _) => {
                let wanted = wanted.start as usize..wanted.end as usize;
                return Ok(found
                    .object
                    .and_then(|slice| Body::of_content(&slice.content, wanted)));
            }
            Lookup::Fetch(claim, ..) => claim,
            Lookup::Absent(_) => return Err(Failure::NotCached),
        };
        self.has_fetched = true;
        let (mut exchange, asked) = (
            self.template.for_background(),
            index * self.size..(index + 1) * self.size,
        );
        exchange.slice = Some(Box::new(asked.clone()));
        let (head, body) = match fetch(&mut NoClient::default(), &mut exchange).await {
            Ok(answer) if !answer.0.status.is_server_error() => answer,
            failed => {
                claim.fail();
                return failed.map(|_| None);
            }
        };
        let whole = whole_of(&head, &asked).filter(|whole| is_same_body(whole, &self.whole.head));
        // Each slice must be as fit to be shared as the first was.
        let forwarded = exchange.upstream_fields();
        let is_fit = |whole: &Response| {
            exchange
                .draft(&self.query, &forwarded, Instant::now(), whole)
                .is_ok()
        };
        let Some(length) = whole.filter(is_fit).and_then(|whole| whole.length) else {
            // Any other status may be about this client alone, who must not empty the cache by it.
            if matches!(head.status.as_u16(), 200 | 206 | 404 | 410 | 416) {
                cache.withdraw(&self.query).await;
            }
            return Ok(None);
        };
        let length = asked.end.min(length) - asked.start;
        exchange
            .fill_slice(claim, &self.whole, (&head, body), length, wanted)
            .map(Some)
    }
}
