//! What a response does to a session: begins it, renames it, or ends it.

use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use http::Method;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::{PendingWrite, PinResult, Pinned, Session};
use crate::affinity::issued::{self, Issued};
use crate::affinity::rule::{MCP_HEADER, Mode};
use crate::affinity::{MAX_ID, Refusal, WrappedIds};
use crate::config::KeySource;
use crate::store::Claim;
use crate::wire::{FieldSink, Fields, Frame, Request, Response};

impl Session {
    /// Call with the final head from `member`, before any of it goes to the client. A new id that
    /// the client is to get wrapped is added to `wrapped`.
    pub async fn learn(
        &mut self,
        request: &Request,
        response: &Response,
        member: usize,
        wrapped: &mut WrappedIds,
    ) -> Result<(), Refusal> {
        if self.is_on_trial {
            Box::pin(self.end_trial(member, !response.status.is_server_error())).await?;
        }
        let issued = self.issued(request, response);
        if issued.is_none() && self.may_announce_endpoint(request) && response.is_event_stream() {
            self.scan = Some(Box::default());
            let may_wrap = self.is_wrapped_in_query || self.issued_hints().is_some();
            self.held_back = (may_wrap && has_plain_body(response)).then(Box::default);
        }
        if let Some(issued) = issued {
            Box::pin(self.apply(issued, member, wrapped)).await?;
        }
        if response.is_upgrade() || (self.key.is_some() && response.is_event_stream()) {
            self.renew_while_open();
        }
        Ok(())
    }

    fn issued(&self, request: &Request, response: &Response) -> Option<Issued> {
        let header = |name| {
            let id = response.fields.named(name).filter(|id| !id.is_empty());
            id.map(|id| Issued::Id(id.into()))
        };
        match &self.rule.mode {
            Mode::Learn(KeySource::Cookie(name)) => issued::cookie(&response.fields, name),
            Mode::Learn(KeySource::Header(name)) => header(name),
            Mode::Mcp if request.method == Method::DELETE => {
                response.status.is_success().then_some(Issued::Ended)
            }
            Mode::Mcp => header(MCP_HEADER).filter(|_| response.status.is_success()),
            Mode::Cookie(_)
            | Mode::Assign(_)
            | Mode::Address
            | Mode::Learn(KeySource::Query(_)) => None,
        }
    }

    async fn apply(
        &mut self,
        issued: Issued,
        member: usize,
        wrapped: &mut WrappedIds,
    ) -> Result<(), Refusal> {
        let began = Instant::now();
        let old_key = self
            .key
            .clone()
            .filter(|_| self.pinned.is_some() && !self.is_on_hold());
        let by_cookie = matches!(self.rule.mode, Mode::Learn(KeySource::Cookie(_)));
        let (pinning, ends_old) = match issued {
            Issued::Id(id) => (
                self.pin(&id, member, wrapped),
                by_cookie && self.key != old_key,
            ),
            Issued::Ended => (None, true),
        };
        let ending = old_key
            .filter(|_| ends_old)
            .map(|key| self.write(|store, _| async move { store.delete(&key).await }));
        if let Some(pinning) = pinning {
            pinning.await?;
        }
        if let Some(ending) = ending {
            ending.await?;
        }
        self.waited += began.elapsed();
        Ok(())
    }

    /// Makes `id` the session's, and starts to pin it unless it is pinned already.
    fn pin(&mut self, id: &[u8], member: usize, wrapped: &mut WrappedIds) -> Option<PendingWrite> {
        let key = (id.len() <= MAX_ID).then(|| self.rule.key(id))?;
        let echoed = self.key.replace(key.clone()).is_some_and(|old| old == key);
        if echoed && self.pinned.is_some() {
            return None;
        }
        (self.began_on, self.is_renamed) = (Some(member), !echoed);
        if self.result == PinResult::None {
            self.result = PinResult::New;
        }
        // An id that the client has sent keeps the form that it came in, bare or wrapped.
        let hints = self.rule.hints.as_ref().filter(|_| !echoed);
        wrapped.extend(hints.and_then(|hints| hints.wrap(id, member)));
        let name = self.name_of(&Pinned::Member(member));
        let writing = self.write(move |store, ttl| async move {
            // An id that the client brought may have a pin that could not be read just now.
            if echoed {
                store
                    .claim(&key, Claim::of_absent(name), ttl)
                    .await
                    .map(drop)
            } else {
                store.store(&key, name, ttl).await
            }
        });
        Some(writing.map(|written| written.map(drop)).boxed())
    }

    /// Whether the body may hold a session id, which compression would hide.
    pub fn may_announce_endpoint(&self, request: &Request) -> bool {
        // A client that resumes its stream may be told its id again, which must stay wrapped.
        matches!(self.rule.mode, Mode::Mcp)
            && (self.key.is_none() || self.is_wrapped_in_query)
            && request.method == Method::GET
    }

    /// Whether the body may be made longer, by wrapping an id in it.
    pub fn may_wrap_in_body(&self) -> bool {
        self.held_back.is_some()
    }

    /// Call with each frame of the body from `member`, before it goes to the client.
    pub fn scan(
        &mut self,
        frame: &mut Frame<'_>,
        member: usize,
        wrapped: &mut WrappedIds,
    ) -> Option<PendingWrite> {
        let scan = self.scan.as_mut()?;
        let announced = match scan.feed(&frame.data) {
            ControlFlow::Break(announced) => announced,
            ControlFlow::Continue(()) if frame.last => None,
            ControlFlow::Continue(()) => {
                frame.data = Bytes::from(self.held_back.as_mut()?.pass(&frame.data, scan)).into();
                return None;
            }
        };
        self.scan = None;
        let pinning = (announced.as_ref()).and_then(|it| self.pin(&it.id, member, wrapped));
        if let Some(held_back) = self.held_back.take() {
            let prefix = (announced.as_ref())
                .and_then(|it| Some((it.offset, wrapped.find(&it.id)?.prefix())));
            frame.data = Bytes::from(held_back.finish(&frame.data, prefix)).into();
        }
        if announced.is_some() {
            self.renew_while_open();
        }
        pinning
    }

    /// An open stream is a use, however quiet, up to the moment that it ends.
    pub(super) fn renew_while_open(&mut self) {
        let Some(key) = self.key.clone() else {
            return;
        };
        let (store, ttl) = (Arc::clone(&self.rule.pins.store), self.rule.ttl);
        let ended = CancellationToken::new();
        self.renewing = Some(ended.clone().drop_guard());
        tokio::spawn(async move {
            let mut open = true;
            while open {
                open = timeout(ttl / 2, ended.cancelled()).await.is_err();
                let _ = store.load(&key, ttl).await;
            }
        });
    }

    /// Adds the cookie for `member`, or the session's hint cookie, unless the client has a good one.
    /// `fields` are the others that the client gets.
    pub fn response_fields(
        &self,
        request: &Request,
        fields: &Fields,
        member: usize,
        is_over_https: bool,
        out: &mut impl FieldSink,
    ) {
        match &self.rule.mode {
            Mode::Cookie(jar) if !self.cookie_is_good && jar.covers(request.path()) => {
                out.field(b"Set-Cookie", jar.issue(member, is_over_https).as_bytes());
            }
            _ => self.write_hint_cookie(request, fields, is_over_https, out),
        }
    }
}

/// A compressed stream has no lines to wait for the end of, so none of it may be held back.
fn has_plain_body(response: &Response) -> bool {
    let mut codings = response.fields.named_list("content-encoding");
    !response.is_empty()
        && !response.ends_stream
        && codings.all(|coding| coding.eq_ignore_ascii_case(b"identity"))
}
