//! Answers from the response cache.

use std::sync::Arc;

use bytes::Bytes;
use tokio::time::Instant;

use super::Exchange;
use crate::affinity::Rule;
use crate::http_cache::{Asker, Claim, Found, Key, Query, Report, Verdict, select};
use crate::proxy::Failure;
use crate::proxy::answer::{Answer, Source};
use crate::wire::{Known, Response};

impl Exchange {
    /// `None` if the cache has no part in this request.
    pub(super) fn query(&mut self, pool: usize) -> Option<Query> {
        let (route, config) = (self.route()?, &self.snapshot.config);
        let settings = route.cache.filter(|_| config.caches.response.enabled)?;
        let trusted = |name| {
            self.request
                .fields
                .get(name)
                .filter(|_| self.principal.is_some())
        };
        let context = [
            trusted(Known::XForwardedProto).unwrap_or(self.peer.scheme()),
            trusted(Known::XForwardedHost).unwrap_or_default(),
            config.pools[pool].name.as_bytes(),
        ];
        let key = Key::new(&self.request, route, &context);
        let asker = self.asker(self.snapshot.affinity(pool).as_deref().map(|rule| &**rule));
        let query = Query::new(&self.request, key, asker, settings, self.outcome.began);
        query
            .inspect_err(|reason| self.report = Some(Report::forwarded(*reason)))
            .ok()
    }

    pub(super) fn asker(&self, rule: Option<&Rule>) -> Asker {
        let fields = &self.request.fields;
        if fields.has(Known::Authorization)
            || fields.has(Known::ClientCert)
            || self.peer.certificate.is_some()
            || self.peer.private.get().is_some()
        {
            Asker::Authorised
        } else if rule.map_or(fields.has(Known::Cookie), |rule| {
            rule.recognises(&self.request)
        }) {
            Asker::Recognised
        } else {
            Asker::Anonymous
        }
    }

    /// The answer, if it needs no wait.
    pub(super) fn hit(&mut self, query: &Query) -> Result<Option<Answer>, Failure> {
        let found = self.proxy.cache.find(query, || self.forwarded());
        self.report = Some(Report::default());
        self.reuse(query, &found, self.outcome.began)
    }

    /// Answers with what was found if that will do, and otherwise notes why not.
    pub(super) fn reuse(
        &mut self,
        query: &Query,
        found: &Found,
        now: Instant,
    ) -> Result<Option<Answer>, Failure> {
        let (cache, verdict) = (&self.proxy.cache, query.judge(found, now));
        if let Verdict::Forward(reason) = verdict {
            self.report = Some(Report::forwarded(reason));
            return Ok(None);
        }
        if verdict == Verdict::UseAndRefresh
            && let Some(lead) = cache.turn(query, found).if_first()
        {
            self.send_errand(query, Claim::new(cache, query, lead));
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
    ) -> Result<Answer, Failure> {
        let (head, body) = select(&self.request, head, body).map_err(|_| Failure::BadResponse)?;
        let body = Source::Stored(body);
        Ok(Answer { head, body })
    }
}
