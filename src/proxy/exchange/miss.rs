//! When memory cannot answer at once: the other tiers, another's fetch, and asking the origin.

use std::sync::Arc;

use http::{Method, StatusCode};
use tokio::time::Instant;

use super::{Exchange, Purpose};
use crate::http_cache::{
    Claim, Forward, Found, Lookup, Object, Query, Report, Verdict, confirms, has_validator,
    is_error, merge,
};
use crate::proxy::Failure;
use crate::proxy::actions::forward::fetch;
use crate::proxy::body::{Body, Message};
use crate::proxy::downstream::{Downstream, NoClient};
use crate::proxy::failure::Blame;
use crate::wire::{Fields, Response};

/// A fetch that the cache may keep the result of.
pub struct Miss<'a> {
    pub query: &'a Query,
    pub claim: Claim,
    /// The request's fields as every lookup sees them: without a session or validators.
    pub forwarded: &'a Fields,
    pub asked: Instant,
}

impl Exchange {
    /// `None` if the request is to go past the cache after all.
    pub async fn cache_miss(
        &mut self,
        client: &mut impl Downstream,
        query: Query,
        pool: usize,
    ) -> Result<Option<Message>, Failure> {
        let found = (self
            .proxy
            .cache
            .find_here(&query, || self.upstream_fields()))
        .await;
        match query.judge(&found, Instant::now()) {
            // Boxed, so that a hit on disk does not pay for the size of a fetch's state.
            Verdict::Forward(reason) => {
                Box::pin(self.wait_or_fetch(client, query, pool, (found, reason))).await
            }
            Verdict::Use | Verdict::UseAndRefresh => {
                self.reuse(&query, found, Report::default()).await
            }
        }
    }

    async fn wait_or_fetch(
        &mut self,
        client: &mut impl Downstream,
        query: Query,
        pool: usize,
        missed: (Found, Forward),
    ) -> Result<Option<Message>, Failure> {
        let (cache, forwarded) = (&self.proxy.cache, self.upstream_fields());
        if missed.0.object.is_none()
            && let Some(answer) = self.range_hit(&query, &forwarded).await
        {
            return Ok(Some(answer));
        }
        let deadline = self.outcome.began + self.timeouts().response;
        let (claim, stored, reason) = match cache
            .look_further(&query, &forwarded, missed, deadline)
            .await
        {
            Lookup::Hit(found, None) => return self.reuse(&query, found, Report::default()).await,
            Lookup::Hit(found, Some(reason)) => {
                let mut report = Report::forwarded(reason);
                report.collapsed = true;
                return self.reuse(&query, found, report).await;
            }
            Lookup::Fetch(claim, stored, reason) => (Some(claim), stored, reason),
            Lookup::Absent(reason) => (None, None, reason),
        };
        self.pass_cache(reason);
        cache.meter().miss(&query.key);
        let claim = claim.ok_or(Failure::NotCached)?;
        self.open_session(pool).await?;
        let miss = Miss {
            query: &query,
            claim,
            forwarded: &forwarded,
            asked: Instant::now(),
        };
        let result = self.ask_origin(client, miss, stored).await;
        let status = match &result {
            Ok(Some(answer)) if is_error(answer.head.status) => Some(answer.head.status.as_u16()),
            Ok(_) => return result,
            Err(_) => None,
        };
        // Looked up again, since a purge may have come meanwhile.
        let (found, now) = (
            cache.find_here(&query, || forwarded.clone()).await,
            Instant::now(),
        );
        let Some(stale) = found.object.filter(|object| query.settles_for(object, now)) else {
            return result;
        };
        (self.session, self.outcome.failure) = (None, None);
        self.amend_report(|report| {
            *report = report.serving(&stale, now);
            report.forward_status = status;
        });
        self.answer_with(&query, &stale.head, &stale).await
    }

    async fn reuse(
        &mut self,
        query: &Query,
        found: Found,
        report: Report,
    ) -> Result<Option<Message>, Failure> {
        let now = Instant::now();
        let verdict = query.judge(&found, now);
        self.note_hit(query, &found, report, (verdict, now));
        let object = found.object.ok_or(Failure::NotCached)?;
        match self.answer_with(query, &object.head, &object).await? {
            None if query.is_only_if_cached() => Err(Failure::NotCached),
            answer => Ok(answer),
        }
    }

    pub(super) fn amend_report(&mut self, amend: impl FnOnce(&mut Report)) {
        self.report.as_mut().map(amend);
    }

    /// An exchange that asks for the same response on the cache's own behalf.
    pub(super) fn for_background(&self) -> Self {
        let mut background = self.fork(self.request.clone(), Purpose::BackgroundFetch);
        (background.route_index, background.filters) = (self.route_index, self.filters);
        (background.rewritten, background.identity) =
            (self.rewritten.clone(), self.identity.clone());
        (background.request.method, background.ignores_cookies) =
            (Method::GET, self.ignores_cookies);
        self.pool_index()
            .inspect(|pool| background.begin_dispatch(*pool));
        background.keep_signed_in_connections_apart();
        background
    }

    /// Has the whole response fetched and stored while this request goes on.
    pub(super) fn fetch_in_background(&self, query: &Query, claim: Claim) {
        let mut background = self.for_background();
        // Its fields must be those that lookups see, from before it leaves any out.
        background.purpose = self.purpose;
        let (query, forwarded) = (query.clone(), background.upstream_fields());
        background.purpose = Purpose::BackgroundFetch;
        tokio::spawn(async move {
            let (cache, asked) = (&background.proxy.cache, Instant::now());
            let deadline = asked + background.timeouts().response;
            let Err(claim) = cache.ask_fleet(&query, &forwarded, claim, deadline).await else {
                return;
            };
            let stored = cache
                .find_here(&query, || forwarded.clone())
                .await
                .into_whole();
            let miss = Miss {
                query: &query,
                claim,
                forwarded: &forwarded,
                asked: Instant::now(),
            };
            // A failure is held against the backend, and leaves what is stored as it is.
            let _ = background
                .ask_origin(&mut NoClient::default(), miss, stored)
                .await;
        });
    }

    async fn ask_origin(
        &mut self,
        client: &mut impl Downstream,
        mut miss: Miss<'_>,
        stored: Option<Arc<Object>>,
    ) -> Result<Option<Message>, Failure> {
        let stored_head = stored.as_ref().map(|object| Arc::clone(&object.head));
        self.validating = stored_head.filter(|head| has_validator(head));
        self.slice = self.first_slice(&miss.claim).map(Box::new);
        let mut fetched = fetch(client, self).await;
        let was_validating = self.validating.take().is_some();
        if let (Some(stored), Ok((head, _))) = (&stored, &fetched) {
            let (head, method) = (Arc::clone(head), &self.request.method);
            if confirms(&head, method, &stored.head) {
                drop(fetched);
                self.slice = None;
                return self.freshen(miss, stored, &head).await;
            }
            if was_validating && head.status == StatusCode::NOT_MODIFIED {
                drop(fetched);
                fetched = fetch(client, self).await;
            }
        }
        let slice = self.slice.take();
        let (head, body) = match fetched {
            Ok(answer) => answer,
            Err(failure) => {
                // After a failure that is this request's own, another takes over.
                if failure.blame() == Blame::Backend {
                    miss.claim.fail();
                }
                return Err(failure);
            }
        };
        match stored {
            Some(_) if is_error(head.status) => {
                miss.claim.fail();
                return Ok(Some(Message::new(head, Body::Upstream(body))));
            }
            Some(stored)
                if self.purpose == Purpose::BackgroundFetch
                    && head.status != StatusCode::PARTIAL_CONTENT =>
            {
                miss.claim.replace_when_whole(stored);
            }
            Some(stored) => self.proxy.cache.discard(&miss.query.key, &stored),
            None => {}
        }
        let is_range = matches!(head.status.as_u16(), 206 | 416);
        match slice.filter(|_| is_range) {
            Some(asked) => self.keep_first_slice(miss, &asked, &head, body).await,
            None => self.keep(miss, head, body).map(Some),
        }
    }

    async fn freshen(
        &mut self,
        miss: Miss<'_>,
        stored: &Arc<Object>,
        news: &Response,
    ) -> Result<Option<Message>, Failure> {
        let head = merge(&stored.head, news).map_err(|_| Failure::BadResponse)?;
        let draft = self.draft(miss.query, miss.forwarded, miss.asked, &head);
        self.amend_report(|report| {
            (report.forward_status, report.stored) = (Some(news.status.as_u16()), draft.is_ok());
        });
        match draft {
            Ok(draft) => miss.claim.renew(draft, stored),
            Err(refusal) => {
                self.proxy.cache.discard(&miss.query.key, stored);
                miss.claim.give_up(refusal);
            }
        }
        if self.purpose == Purpose::BackgroundFetch {
            return Ok(None);
        }
        self.answer_with(miss.query, &head.into(), stored).await
    }
}
