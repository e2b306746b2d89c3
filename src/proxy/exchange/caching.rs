//! Answers from the response cache.

use std::sync::Arc;

use bytes::Bytes;
use tokio::time::Instant;

use super::Exchange;
use crate::affinity::Rule;
use crate::http_cache::{Claim, Found, Key, Query, Report, Requester, Verdict, select};
use crate::proxy::Failure;
use crate::proxy::body::{Body, Message};
use crate::wire::{Known, Response};

impl Exchange {
    /// `None` if the cache has no part in this request.
    pub fn cache_query(&mut self, pool: usize) -> Option<Query> {
        let (route, config) = (self.route()?, &self.snapshot.config);
        let settings = route.cache.filter(|_| config.caches.response.enabled)?;
        let mut key = Key::new(&self.request);
        key.add(
            self.trusted(Known::XForwardedProto)
                .unwrap_or(self.peer.scheme()),
        );
        key.add(self.trusted(Known::XForwardedHost).unwrap_or_default());
        key.add(config.pools[pool].name.as_bytes());
        key.add(self.rewritten.as_deref().unwrap_or_default());
        (self.filters).for_each(|filter| filter.cache_key(self, route, &mut key));
        let requester = self.requester(self.snapshot.affinity(pool).as_deref().map(|rule| &**rule));
        let query = Query::new(&self.request, key, requester, settings, self.outcome.began);
        query
            .inspect_err(|reason| self.report = Some(Report::forwarded(*reason)))
            .ok()
    }

    pub(super) fn requester(&self, rule: Option<&Rule>) -> Requester {
        let fields = &self.request.fields;
        if fields.has(Known::Authorization)
            || fields.has(Known::ClientCert)
            || self.identity.is_some()
            || self.peer.certificate.is_some()
            || self.peer.private.get().is_some()
        {
            Requester::Authorised
        } else if rule.map_or(fields.has(Known::Cookie), |rule| {
            rule.recognises(&self.request)
        }) {
            Requester::Recognised
        } else {
            Requester::Anonymous
        }
    }

    /// The answer, if it needs no wait.
    pub fn cache_hit(&mut self, query: &Query) -> Result<Option<Message>, Failure> {
        let found = self.proxy.cache.find(query, || self.upstream_fields());
        self.report = Some(Report::default());
        self.reuse(query, &found, self.outcome.began)
    }

    /// Answers with what was found if that will do, and otherwise notes why not.
    pub(super) fn reuse(
        &mut self,
        query: &Query,
        found: &Found,
        now: Instant,
    ) -> Result<Option<Message>, Failure> {
        let (cache, verdict) = (&self.proxy.cache, query.judge(found, now));
        if let Verdict::Forward(reason) = verdict {
            self.report = Some(Report::forwarded(reason));
            return Ok(None);
        }
        if verdict == Verdict::UseAndRefresh
            && let Some(permit) = cache.lock(query, found).if_first()
        {
            self.fetch_in_background(query, Claim::new(cache, query, permit));
        }
        cache.meter().hit(&query.key);
        let answer = found.object.as_ref().map(|object| {
            self.report = self.report.map(|report| report.serving(object, now));
            self.answer_with(&object.head, &object.body)
        });
        answer.transpose()
    }

    pub(super) fn answer_with(
        &self,
        head: &Arc<Response>,
        body: &Arc<[Bytes]>,
    ) -> Result<Message, Failure> {
        let (head, body) = select(&self.request, head, body).map_err(|_| Failure::BadResponse)?;
        Ok(Message::new(head, Body::Stored(body)))
    }
}
