//! The response on its way to the client.

use std::time::Duration;

use bytes::Bytes;
use http::Version;
use tokio::time::Instant;

use super::{Exchange, upgrade};
use crate::affinity::PendingWrite;
use crate::config::Timeouts;
use crate::proxy::filters::{BodyFilter, DIGESTS};
use crate::proxy::{Failure, Lane};
use crate::upstream::Dispatch;
use crate::wire::{FieldSink, Fields, Frame, Framing, Known, Response};

/// The longest silence allowed in the body that follows `response`.
pub fn gap_limit(timeouts: &Timeouts, response: &Response) -> Duration {
    if is_stream(response) {
        timeouts.stream_idle
    } else {
        timeouts.response
    }
}

pub fn is_stream(response: &Response) -> bool {
    !response.is_sized() || response.is_upgrade() || response.is_event_stream()
}

/// Whether a backend that answers so before it has the whole request wants no more of it.
pub fn is_refusal(response: &Response) -> bool {
    response.status.as_u16() >= 300
}

pub struct Filtered {
    fields: Fields,
    body_filters: Vec<Box<dyn BodyFilter>>,
    /// By those filters, or by the session.
    is_body_changed: bool,
}

impl Exchange {
    /// Takes note of a backend's final head.
    pub async fn upstream_response_filter(&mut self, response: &Response) -> Result<(), Failure> {
        self.trace.end_attempt(Ok(response.status));
        self.check_upgrade(response)?;
        let may_be_cached =
            self.report.is_some() || (self.snapshot.shares_cached_urls && self.route().is_some());
        if may_be_cached && !self.request.method.is_safe() {
            Box::pin(self.proxy.cache.invalidate_after(&self.request, response)).await;
        }
        let dispatch = self.dispatch.as_mut().ok_or(Failure::NoRoute)?;
        dispatch.answered(response.effective_status(), Instant::now());
        if response.is_upgrade()
            || (!response.is_sized() && (response.is_event_stream() || self.request.is_grpc()))
        {
            dispatch.count_answer();
        }
        if let (Some(session), Some(member)) = (&mut self.session, dispatch.chosen()) {
            session
                .learn(&self.request, response, member, &mut self.wrapped)
                .await?;
        }
        Ok(())
    }

    /// Call with the final head, from wherever it comes, just before it goes to the client.
    pub fn response_filter(&mut self, response: &Response) {
        self.outcome.status = Some(response.status.as_u16());
        self.is_streaming = is_stream(response);
        let wraps_in_body = (self.session.as_ref()).is_some_and(|it| it.may_wrap_in_body());
        if self.filters.is_empty() && self.wrapped.is_empty() && !wraps_in_body {
            return;
        }
        let (mut fields, mut body_filters) = (Fields::with_room(), Vec::new());
        self.unfiltered_response_fields(response, &mut fields);
        if let Some(route) = self.route() {
            body_filters.extend(
                (self.filters)
                    .filter_map(|it| it.response_filter(self, route, response, &mut fields)),
            );
        }
        if let Some(unwrapper) = self
            .snapshot
            .unwrapper
            .as_ref()
            .filter(|_| !self.wrapped.is_empty())
        {
            unwrapper.wrap(&self.wrapped, &mut fields);
        }
        if wraps_in_body {
            DIGESTS.iter().for_each(|name| fields.remove(name));
        }
        self.filtered = Some(Box::new(Filtered {
            fields,
            is_body_changed: wraps_in_body || !body_filters.is_empty(),
            body_filters,
        }));
    }

    fn is_body_changed(&self) -> bool {
        (self.filtered.as_ref()).is_some_and(|it| it.is_body_changed)
    }

    /// HTTP/1.1 can carry trailers only in place of a length.
    fn keeps_length(&self, response: &Response) -> bool {
        let needs_chunks = response.may_have_trailers
            && response.fields.has(Known::Trailer)
            && (self.request.version, self.outcome.lane) == (Version::HTTP_11, Lane::Express);
        !needs_chunks && !self.is_body_changed()
    }

    /// How an HTTP/1 client learns where the body ends.
    pub fn response_framing(&self, response: &Response) -> Framing {
        match response.body {
            Framing::Length(_) if self.keeps_length(response) => response.body,
            _ if self.request.version == Version::HTTP_10 => Framing::UntilClose,
            _ => Framing::Chunked,
        }
    }

    /// Whether the client may send another request on this connection, once this one is read.
    pub fn keeps_alive(&self, response: &Response) -> bool {
        // What follows a refused upgrade may already be bytes of the other protocol.
        self.request.keep_alive()
            && self.upgrade.is_none()
            && self.response_framing(response) != Framing::UntilClose
            && self.proxy.drain.get().is_none()
            && !self.outcome.failure.is_some_and(Failure::ends_connection)
    }

    /// All but `Transfer-Encoding` and whether the connection stays open.
    pub fn response_fields(&self, response: &Response, out: &mut impl FieldSink) {
        match &self.filtered {
            Some(filtered) => filtered.fields.write(out),
            None => self.unfiltered_response_fields(response, out),
        }
        if let Some(length) = response.length.filter(|_| self.keeps_length(response)) {
            out.content_length(length);
        }
        if response.is_interim() || self.outcome.failure.is_some() {
            return;
        }
        if let Some(protocols) = self.upgrade_in(response) {
            upgrade::write_fields(&protocols, out);
        }
        let member = self.dispatch.as_ref().and_then(Dispatch::chosen);
        if let (Some(session), Some(member)) = (&self.session, member) {
            let fields = (self.filtered.as_ref()).map_or(&response.fields, |it| &it.fields);
            session.response_fields(&self.request, fields, member, self.client().secure, out);
        }
    }

    fn unfiltered_response_fields(&self, response: &Response, out: &mut impl FieldSink) {
        let passed_on = response.fields.end_to_end();
        match self.snapshot.alt_svc(self.peer.listener) {
            None => passed_on.for_each(|it| out.copy(it)),
            // A backend's own names a port that clients do not reach.
            Some(own) => {
                passed_on
                    .filter(|it| !it.name.eq_ignore_ascii_case(b"alt-svc"))
                    .for_each(|it| out.copy(it));
                out.field(b"Alt-Svc", own.as_bytes());
            }
        }
        if !response.is_sized() || response.may_have_trailers {
            (response.fields.all(Known::Trailer)).for_each(|names| out.field(b"Trailer", names));
        }
        if !response.status.is_informational() && !response.fields.has(Known::Date) {
            out.date();
        }
        let is_served = !response.is_interim() && self.outcome.failure.is_none();
        if let Some(report) = self.report.filter(|_| is_served) {
            report.write(out);
        }
    }

    /// Whether the response's body may hold a session id, so that each piece must be shown to
    /// [`Self::learn_from_body`].
    pub fn may_learn_from_body(&self) -> bool {
        let session = self.session.as_ref();
        session.is_some_and(|session| session.may_announce_endpoint(&self.request))
    }

    /// Whether the body must come through this process, and cannot stay in the kernel.
    pub fn reads_response_body(&self) -> bool {
        self.is_body_changed() || (self.is_streaming && !self.is_tunnel())
    }

    /// Looks for a session id in a frame of the response's body, and may wrap it. The frame must then
    /// wait for any write that this returns.
    pub fn learn_from_body(&mut self, frame: &mut Frame<'_>) -> Option<PendingWrite> {
        let session = self.session.as_mut()?;
        session.scan(frame, self.dispatch.as_ref()?.chosen()?, &mut self.wrapped)
    }

    pub fn response_body_filter(&mut self, frame: &mut Frame<'_>) -> Result<(), Failure> {
        for filter in self.filtered.iter_mut().flat_map(|it| &mut it.body_filters) {
            frame.data = Bytes::from(filter.response_body_filter(&frame.data, frame.last)?).into();
        }
        if let Some(trailers) = &mut frame.trailers {
            self.response_trailer_filter(trailers);
        }
        self.outcome.body_bytes += frame.length() as u64;
        Ok(())
    }

    fn response_trailer_filter(&self, trailers: &mut Fields) {
        trailers.retain(|field| !field.known.is_hop_by_hop());
        if self.is_body_changed() {
            DIGESTS.iter().for_each(|name| trailers.remove(name));
        }
        if let Some(route) = self.route() {
            (self.filters).for_each(|filter| filter.response_trailer_filter(route, trailers));
        }
    }
}
