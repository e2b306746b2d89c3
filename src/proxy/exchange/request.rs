//! The request that goes to the backend.

use std::borrow::Cow;

use http::{Method, Version};

use super::{Exchange, Purpose, upgrade};
use crate::http_cache::{write_kept_cookies, write_validators};
use crate::proxy::Failure;
use crate::upstream::Dispatch;
use crate::upstream::client::RequestHead;
use crate::wire::{Field, FieldSink, Fields, Framing, Known};

/// Pingora's `upstream_request_filter` phase.
impl RequestHead for Exchange {
    fn method(&self) -> &Method {
        &self.request.method
    }

    fn target(&self) -> Cow<'_, [u8]> {
        (self.rewritten.as_deref().unwrap_or(self.request.target())).into()
    }

    fn write_fields(&self, out: &mut impl FieldSink) {
        let request = &self.request;
        if let Some(route) = self.route().filter(|_| !self.filters.is_empty()) {
            let mut fields = Fields::with_room();
            self.unfiltered_request_fields(&mut fields);
            self.trace.write_fields(&mut fields);
            (self.filters).for_each(|it| it.upstream_request_filter(self, route, &mut fields));
            fields.write(out);
        } else {
            self.unfiltered_request_fields(out);
            self.trace.write_fields(out);
        }
        if let Some(stored) = &self.validating {
            write_validators(stored, out);
        }
        if let Some(slice) = &self.slice {
            out.field(
                b"Range",
                format!("bytes={}-{}", slice.start, slice.end - 1).as_bytes(),
            );
        }
        match request.body {
            Framing::Length(length) if request.fields.has(Known::ContentLength) => {
                out.content_length(length);
            }
            Framing::Chunked => {
                (request.fields.all(Known::Trailer)).for_each(|it| out.field(b"Trailer", it));
            }
            _ => {}
        }
        if let Some(protocols) = &self.upgrade {
            upgrade::write_fields(protocols, out);
        } else if request.fields.lists(Known::Te, b"trailers") {
            out.field(b"TE", b"trailers");
            if !self.has_http2_backends() {
                out.field(b"Connection", b"TE");
            }
        }
    }

    fn body(&self) -> Framing {
        self.request.body
    }
}

impl Exchange {
    /// Call with how much of the body there is so far.
    pub fn request_body_filter(&self, length: u64) -> Result<(), Failure> {
        let limit = self.route().and_then(|route| route.body_size);
        if length > limit.unwrap_or(self.limits().body_size) && !self.is_tunnel() {
            return Err(Failure::BodyTooLarge);
        }
        Ok(())
    }

    pub fn request_trailer_filter(&self, trailers: &mut Fields) {
        trailers.retain(|field| is_allowed_in_trailers(&field));
        if let Some(route) = self.route() {
            (self.filters).for_each(|filter| filter.request_trailer_filter(route, trailers));
        }
    }

    pub fn upstream_fields(&self) -> Fields {
        let mut fields = Fields::with_room();
        self.write_fields(&mut fields);
        fields
    }

    pub fn unfiltered_request_fields(&self, out: &mut impl FieldSink) {
        let request = &self.request;
        let member = self.dispatch.as_ref().and_then(Dispatch::member);
        match (request.authority(), member) {
            (b"", Some(member)) => out.field(b"Host", member.endpoint.authority.as_bytes()),
            (authority, _) => out.field(b"Host", authority),
        }
        if self.purpose == Purpose::Subrequest {
            let others = request
                .fields
                .end_to_end()
                .filter(|it| it.known != Known::Host && !self.trace.replaces(it));
            return others.for_each(|field| out.copy(field));
        }
        for field in request.fields.end_to_end().filter(|it| self.passes_on(it)) {
            out.copy(field);
        }
        if self.ignores_cookies
            && let Some(rules) = self.cache_rules()
        {
            write_kept_cookies(request, &rules.ignored_cookies, out);
        }
        self.forwarded_fields(out);
        out.field(b"X-Request-Id", self.id());
    }

    /// The field as a trusted proxy sent it.
    pub(super) fn trusted(&self, name: Known) -> Option<&[u8]> {
        self.forwarded_for
            .as_ref()
            .and(self.request.fields.get(name))
    }

    #[inline]
    fn passes_on(&self, field: &Field<'_>) -> bool {
        match field.known {
            Known::Host
            | Known::XForwardedFor
            | Known::XForwardedHost
            | Known::XForwardedProto
            | Known::XRequestId => false,
            Known::Forwarded | Known::XRealIp | Known::ClientCert | Known::ClientCertChain => {
                self.forwarded_for.is_some()
            }
            Known::IfModifiedSince | Known::IfNoneMatch => {
                self.validating.is_none() && self.asks_as_client_does()
            }
            Known::IfRange | Known::Range => self.asks_as_client_does(),
            Known::Cookie => !self.ignores_cookies,
            Known::AcceptEncoding => !self.may_learn_from_body(),
            // The backend, which is spoken to in HTTP/1.1, would honour what HTTP/1.0 must ignore.
            Known::Expect => self.request.version != Version::HTTP_10,
            Known::Other if is_forwarded(field) => {
                self.forwarded_for.is_some() && !field.has_odd_name()
            }
            Known::Other => !self.trace.replaces(field),
            _ => true,
        }
    }

    /// Otherwise the cache applies the client's conditions and range itself.
    pub(super) fn asks_as_client_does(&self) -> bool {
        self.purpose != Purpose::BackgroundFetch && self.slice.is_none()
    }

    /// A trusted proxy's word is carried on; anyone else's is replaced.
    fn forwarded_fields(&self, out: &mut impl FieldSink) {
        let (request, peer) = (&self.request, &*self.peer);
        if self.trusted(Known::XForwardedFor).is_some() {
            let hops = request
                .fields
                .list(Known::XForwardedFor)
                .chain([peer.address.as_bytes()]);
            out.field(
                b"X-Forwarded-For",
                &hops.collect::<Vec<_>>().join(&b", "[..]),
            );
        } else {
            out.field(b"X-Forwarded-For", peer.address.as_bytes());
        }
        out.field(
            b"X-Forwarded-Proto",
            self.trusted(Known::XForwardedProto)
                .unwrap_or(peer.scheme()),
        );
        if let host @ [_, ..] = self
            .trusted(Known::XForwardedHost)
            .unwrap_or(request.authority())
        {
            out.field(b"X-Forwarded-Host", host);
        }
        if let (Some(certificate), None) = (&peer.certificate, self.trusted(Known::ClientCert)) {
            out.field(b"Client-Cert", certificate.as_bytes());
        }
    }
}

/// Some recipients merge trailers into the head, where these would pass for ones that were checked
/// (RFC 9110, section 6.5.1).
fn is_allowed_in_trailers(field: &Field<'_>) -> bool {
    field.known == Known::Other && !is_forwarded(field)
}

/// Whether a backend may take this field as a proxy's word on the client.
pub(super) fn is_forwarded(field: &Field<'_>) -> bool {
    let starts_with =
        |prefix: &[u8]| (field.folded_name().take(prefix.len())).eq(prefix.iter().copied());
    matches!(field.name.first(), Some(b'x' | b'X' | b'c' | b'C'))
        && (starts_with(b"x-forwarded-")
            || starts_with(b"x-real-ip")
            || starts_with(b"client-cert"))
}
