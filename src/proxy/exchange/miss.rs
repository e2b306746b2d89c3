//! When the cache cannot answer at once: waiting for another's fetch, validating, and storing.

use std::sync::Arc;

use http::{Method, StatusCode};
use tokio::time::Instant;

use super::{Exchange, Purpose};
use crate::http_cache::{
    Claim, Draft, Object, Query, Report, confirms, has_validator, is_not_modified, merge,
    not_modified,
};
use crate::proxy::Failure;
use crate::proxy::actions::forward::fetch;
use crate::proxy::body::{Body, Message, UpstreamBody};
use crate::proxy::downstream::{Downstream, NoClient};
use crate::wire::{Fields, Response};

/// One wait shows what a URL varies on, the next brings the variant, and one more allows for a
/// fetch that fails. After that a request fetches for itself.
const MAX_WAITS: usize = 3;

/// A fetch that the cache may keep the result of.
struct Miss<'a> {
    query: &'a Query,
    claim: Claim,
    /// The request's fields as every lookup sees them: without a session or validators.
    forwarded: Fields,
    stored: Option<Arc<Object>>,
    asked: Instant,
}

impl Exchange {
    pub async fn cache_miss(
        &mut self,
        client: &mut impl Downstream,
        query: Query,
        pool: usize,
    ) -> Result<Message, Failure> {
        let (cache, forwarded) = (&self.proxy.cache, self.upstream_fields());
        let find = || cache.find(&query, || forwarded.clone());
        let deadline = self.outcome.began + self.timeouts().response;
        if query.is_only_if_cached() {
            cache.meter().miss(&query.key);
            return Err(Failure::NotCached);
        }
        let (mut found, mut waits) = (find(), 0);
        let claim = loop {
            let until = if waits < MAX_WAITS {
                deadline
            } else {
                self.outcome.began
            };
            let permit = cache.lock(&query, &found).acquire(until).await;
            let claim = permit.map(|permit| Claim::new(cache, &query, permit));
            found = find();
            self.amend_report(|report| report.collapsed = true);
            if let Some(answer) = self.reuse(&query, &found, Instant::now())? {
                return Ok(answer);
            }
            match claim {
                Some(claim) => break claim,
                None => waits += 1,
            }
        };
        cache.meter().miss(&query.key);
        self.open_session(pool).await?;
        let miss = Miss {
            query: &query,
            claim,
            forwarded: forwarded.clone(),
            stored: found.object,
            asked: Instant::now(),
        };
        let result = self.ask_origin(client, miss).await;
        let status = result.as_ref().map(|answer| answer.head.status);
        if status.is_ok_and(|status| !is_error(status)) {
            return result;
        }
        // Looked up again, since a purge may have come meanwhile.
        let now = Instant::now();
        let Some(stale) = find()
            .object
            .filter(|object| !is_error(object.head.status) && query.settles_for(object, now))
        else {
            return result;
        };
        (self.session, self.outcome.failure) = (None, None);
        self.amend_report(|report| {
            *report = report.serving(&stale, now);
            report.forward_status = status.ok().map(|status| status.as_u16());
        });
        self.answer_with(&stale.head, &stale.body)
    }

    fn amend_report(&mut self, amend: impl FnOnce(&mut Report)) {
        self.report.as_mut().map(amend);
    }

    /// Has the whole response fetched and stored while this request goes on.
    pub(super) fn fetch_in_background(&self, query: &Query, claim: Claim) {
        let mut background = self.fork(self.request.clone(), Purpose::BackgroundFetch);
        (background.route_index, background.filters) = (self.route_index, self.filters);
        (background.rewritten, background.identity) =
            (self.rewritten.clone(), self.identity.clone());
        self.pool_index()
            .inspect(|pool| background.begin_dispatch(*pool));
        background.keep_signed_in_connections_apart();
        // Its fields must be those that lookups see, from before it leaves any out.
        background.purpose = self.purpose;
        let (query, forwarded) = (query.clone(), background.upstream_fields());
        (background.request.method, background.purpose) = (Method::GET, Purpose::BackgroundFetch);
        tokio::spawn(async move {
            let miss = Miss {
                stored: background
                    .proxy
                    .cache
                    .find(&query, || forwarded.clone())
                    .object,
                query: &query,
                claim,
                forwarded,
                asked: Instant::now(),
            };
            // A failure is held against the backend, and leaves what is stored as it is.
            let _ = background.ask_origin(&mut NoClient::default(), miss).await;
        });
    }

    async fn ask_origin(
        &mut self,
        client: &mut impl Downstream,
        mut miss: Miss<'_>,
    ) -> Result<Message, Failure> {
        let stored_head = miss.stored.as_ref().map(|object| Arc::clone(&object.head));
        self.validating = stored_head.filter(|head| has_validator(head));
        let (mut head, mut body) = fetch(client, self).await?;
        if let Some(stored) = miss.stored.take() {
            if confirms(&head, &self.request.method, &stored.head) {
                return self.freshen(miss, &stored, &head);
            }
            let refreshes_nothing = head.status == StatusCode::NOT_MODIFIED;
            if self.validating.take().is_some() && refreshes_nothing {
                drop(body);
                (head, body) = fetch(client, self).await?;
            }
            if is_error(head.status) {
                return Ok(Message::new(head, Body::Upstream(body)));
            }
            self.proxy.cache.discard(&miss.query.key, &stored);
        }
        self.keep(miss, head, body)
    }

    fn freshen(
        &mut self,
        miss: Miss<'_>,
        stored: &Arc<Object>,
        news: &Response,
    ) -> Result<Message, Failure> {
        let head = merge(&stored.head, news).map_err(|_| Failure::BadResponse)?;
        let draft = self.draft(&miss, &head);
        self.amend_report(|report| {
            (report.forward_status, report.stored) = (Some(news.status.as_u16()), draft.is_some());
        });
        match draft {
            Some(draft) => miss.claim.renew(draft, stored),
            None => miss.claim.give_up(),
        }
        self.proxy.cache.discard(&miss.query.key, stored);
        self.answer_with(&head.into(), &stored.body)
    }

    /// Passes a new response on, and stores it if it may be.
    fn keep(
        &mut self,
        miss: Miss<'_>,
        head: Arc<Response>,
        body: UpstreamBody,
    ) -> Result<Message, Failure> {
        let Some(draft) = self
            .draft(&miss, &head)
            .filter(|_| self.request.method == Method::GET)
        else {
            self.forgo(miss, &head);
            return Ok(Message::new(head, Body::Upstream(body)));
        };
        let Some(fill) = miss.claim.fill(draft) else {
            return Ok(Message::new(head, Body::Upstream(body)));
        };
        self.amend_report(|report| report.stored = true);
        let body = Body::filling(fill, body, self.timeouts().response);
        if !is_not_modified(&self.request, &head) {
            return Ok(Message::new(head, body));
        }
        self.amend_report(|report| report.forward_status = Some(head.status.as_u16()));
        let head = not_modified(&head).map_err(|_| Failure::BadResponse)?;
        Ok(Message::new(head, Body::EMPTY))
    }

    /// For a response that is not stored: decides what becomes of those who wait for it.
    fn forgo(&self, miss: Miss<'_>, head: &Response) {
        let max_object = self.snapshot.config.caches.response.max_object;
        let is_first = miss.claim.is_exclusive() && self.purpose != Purpose::BackgroundFetch;
        if is_first && Draft::is_promised_by(head, miss.query, &miss.forwarded, max_object) {
            self.fetch_in_background(miss.query, miss.claim.on_trial());
        } else if self.request.method == Method::GET && !is_error(head.status) {
            miss.claim.give_up();
        }
    }

    fn draft(&self, miss: &Miss<'_>, head: &Response) -> Option<Draft> {
        let rule = self.snapshot.affinity(self.pool_index()?);
        if rule.is_some_and(|rule| rule.is_issued_in(head)) {
            return None;
        }
        Draft::of(head, miss.query, &miss.forwarded, miss.asked)
    }
}

/// RFC 5861, section 4.
fn is_error(status: StatusCode) -> bool {
    matches!(status.as_u16(), 500 | 502..=504)
}
