//! Which responses are compressed, with what, and how their bodies are fed to the encoder.

mod encoder;

use std::mem::take;

use http::{Method, StatusCode};

use self::encoder::Encoder;
use super::{BodyFilter, DIGESTS, Filter};
use crate::config::Route;
use crate::memory::{self, EncoderReservation, Refusal, Reservation};
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::wire::{Coding, FieldSink, Fields, Framing, Known, Request, Response};

/// Below this, the coding's own header eats the gain.
const MIN_LENGTH: u64 = 256;
/// A body up to this length is gathered and compressed at once, so that it holds no encoder.
const MAX_GATHERED: u64 = 32 * 1024;
/// An encoder is flushed once it has been given this much, or brotli's would grow to 4 MiB.
const MAX_UNFLUSHED: usize = 64 * 1024;

pub struct Compression;

impl Filter for Compression {
    fn applies_to(&self, route: &Route, _: &Request) -> bool {
        route.compress
    }

    fn response_filter(
        &self,
        exchange: &Exchange,
        _: &Route,
        response: &Response,
        fields: &mut Fields,
    ) -> Option<Box<dyn BodyFilter>> {
        let request = &exchange.request;
        if let Some(coding) = exchange.stored_coding {
            fields.vary_on("Accept-Encoding");
            describe(fields, Some(coding));
            return None;
        }
        // Every status says of the representation what a 200 would.
        let whole = response.selected_from.as_deref().unwrap_or(response);
        let is_compressible = match whole.status {
            StatusCode::NOT_MODIFIED if !whole.fields.has(Known::ContentType) => {
                was_compressible(request, fields)
            }
            _ => is_compressible(whole),
        };
        // The route's edits may have added or removed a coding, and either rules out another.
        if !is_compressible || fields.named("content-encoding").is_some() {
            return None;
        }
        fields.vary_on("Accept-Encoding");
        Coding::accepted_by(request).next()?;
        match response.status {
            StatusCode::NOT_MODIFIED => describe(fields, None),
            // A range is always of the bytes as they are.
            StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE => {}
            _ if request.method == Method::HEAD => describe(fields, None),
            _ => {
                let (coding, compressor) = compressor_for(request, response)?;
                describe(fields, Some(coding));
                return Some(compressor);
            }
        }
        None
    }
}

/// What described the exact bytes no longer holds.
fn describe(fields: &mut Fields, coding: Option<Coding>) {
    let is_untrue = |name: &[u8]| {
        let mut names = DIGESTS.iter().chain(&["accept-ranges"]);
        names.any(|it| name.eq_ignore_ascii_case(it.as_bytes()))
    };
    fields.retain(|field| !is_untrue(field.name));
    fields.replace(|field| {
        let is_strong_tag =
            field.name.eq_ignore_ascii_case(b"etag") && !field.value.starts_with(b"W/");
        is_strong_tag.then(|| [b"W/", field.value].concat())
    });
    coding.inspect(|coding| fields.field(b"Content-Encoding", coding.name().as_bytes()));
}

/// For a backend's 304, which does not show its type. The client shows which tag it was given. If it
/// shows none it is given none, since either form could be the wrong one.
fn was_compressible(request: &Request, fields: &mut Fields) -> bool {
    if Coding::accepted_by(request).next().is_none() {
        return true;
    }
    if !request.fields.has(Known::IfNoneMatch) {
        fields.remove("etag");
    }
    let own = fields.named("etag").filter(|tag| !tag.starts_with(b"W/"));
    !(request.fields.list(Known::IfNoneMatch)).any(|tag| Some(tag) == own)
}

/// The coding that the filter is sure to give this whole response, if there is memory for it.
pub fn coding_for(request: &Request, route: &Route, response: &Response) -> Option<Coding> {
    let is_edited = route
        .response_headers
        .values_of("content-encoding")
        .next()
        .is_some();
    (!is_edited && is_compressible(response)).then(|| Coding::accepted_by(request).next())?
}

/// The work of compressing a body of this length, which may be done on any thread. `None` if there is
/// no memory for it.
pub fn compress_whole(
    coding: Coding,
    length: usize,
) -> Option<impl FnOnce(&[u8]) -> Option<Vec<u8>> + Send> {
    let reservation = EncoderReservation::new(Encoder::size(coding) + length)?;
    Some(move |body: &[u8]| {
        let (mut encoder, mut out) = (Encoder::new(coding).ok()?, Vec::new());
        let mut pieces = body.chunks(MAX_UNFLUSHED);
        let last = pieces.next_back().unwrap_or_default();
        for piece in pieces {
            out.extend(encoder.push(piece, coding == Coding::Brotli).ok()?);
        }
        out.extend(encoder.finish(last).ok()?);
        drop(reservation);
        Some(out)
    })
}

/// Whether it would be compressed for a client that accepts a coding.
fn is_compressible(response: &Response) -> bool {
    let fields = &response.fields;
    let stated = fields
        .get(Known::ContentType)
        .unwrap_or_default()
        .to_ascii_lowercase();
    let kind = stated
        .split(|&b| b == b';')
        .next()
        .unwrap_or_default()
        .trim_ascii();
    let endings: [&[u8]; 6] = [
        b"json",
        b"xml",
        b"javascript",
        b"yaml",
        b"/wasm",
        b"font/ttf",
    ];
    let textual = kind.starts_with(b"text/") || endings.iter().any(|ending| kind.ends_with(ending));
    let no_transform = |directive: &[u8]| directive.eq_ignore_ascii_case(b"no-transform");
    textual
        && !kind.starts_with(b"application/grpc")
        && !response.is_event_stream()
        && !response.status.is_informational()
        // The length of these is not that of the body.
        && (matches!(response.status.as_u16(), 206 | 304)
            || response.length.is_none_or(|length| length >= MIN_LENGTH))
        && fields.named("content-encoding").is_none()
        && !fields.named_list("cache-control").any(no_transform)
}

/// `None` if there is no body, no coding that the client accepts, or no memory for an encoder.
fn compressor_for(request: &Request, response: &Response) -> Option<(Coding, Box<dyn BodyFilter>)> {
    let best = Coding::accepted_by(request).next()?;
    if response.body == Framing::EMPTY || response.ends_stream {
        return None;
    }
    if response.length.is_some_and(|length| length <= MAX_GATHERED) {
        let gatherer = Gatherer {
            coding: best,
            body: Vec::new(),
            reservation: Reservation::default(),
        };
        return Some((best, Box::new(gatherer)));
    }
    // The smallest encoder lets the most responses have one.
    let smallest = Coding::accepted_by(request).min_by_key(|&coding| Encoder::size(coding));
    let coding = smallest
        .filter(|_| memory::encoders_are_scarce())
        .unwrap_or(best);
    let Some(reservation) = EncoderReservation::new(Encoder::size(coding)) else {
        memory::count(Refusal::Compression);
        return None;
    };
    let compressor = Compressor {
        encoder: Some((Encoder::new(coding).ok()?, reservation)),
        // A body of unknown length may be a stream, so each piece goes out as it comes.
        flush_after: if response.is_sized() {
            MAX_UNFLUSHED
        } else {
            1
        },
        unflushed: 0,
    };
    Some((coding, Box::new(compressor)))
}

/// For a short body.
struct Gatherer {
    coding: Coding,
    body: Vec<u8>,
    reservation: Reservation,
}

impl BodyFilter for Gatherer {
    fn response_body_filter(&mut self, piece: &[u8], last: bool) -> Result<Vec<u8>, Failure> {
        self.body.extend_from_slice(piece);
        self.reservation
            .resize(if last { 0 } else { self.body.capacity() });
        if !last {
            return Ok(Vec::new());
        }
        let encoded = Encoder::new(self.coding).and_then(|it| it.finish(&take(&mut self.body)));
        encoded.map_err(|_| Failure::Exhausted)
    }
}

/// For a body that is long, or may be.
struct Compressor {
    encoder: Option<(Encoder, EncoderReservation)>,
    flush_after: usize,
    unflushed: usize,
}

impl BodyFilter for Compressor {
    fn response_body_filter(&mut self, piece: &[u8], last: bool) -> Result<Vec<u8>, Failure> {
        let unflushed = self.unflushed + piece.len();
        let flush = unflushed >= self.flush_after;
        self.unflushed = if flush { 0 } else { unflushed };
        let encoded = match (self.encoder.take_if(|_| last), &mut self.encoder) {
            (Some((encoder, _)), _) => encoder.finish(piece),
            (None, Some((encoder, _))) => encoder.push(piece, flush),
            (None, None) => Ok(Vec::new()),
        };
        encoded.map_err(|_| Failure::Exhausted)
    }
}
