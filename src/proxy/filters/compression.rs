//! Which responses are compressed, with what, and the compressing itself.

use std::io::{self, Write};
use std::mem::take;

use http::StatusCode;

use super::{BodyFilter, DIGESTS, Filter};
use crate::config::Route;
use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::wire::{Coding, FieldSink, Fields, Framing, Known, Request, Response};

/// Below this, the coding's own header eats the gain.
const MIN_LENGTH: u64 = 256;
/// Windows of 256 KiB, since every response in flight has one.
const WINDOW_BITS: u32 = 18;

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
        // The route's edits may have added or removed a coding, and either rules out another.
        if !is_compressible(response) || fields.named("content-encoding").is_some() {
            return None;
        }
        fields.vary_on("Accept-Encoding");
        let coding = Coding::accepted_by(&exchange.request).next()?;
        let compressor = Compressor::new(coding, response)?;
        // What described the exact bytes no longer holds.
        fields.remove("accept-ranges");
        DIGESTS.iter().for_each(|name| fields.remove(name));
        if let Some(etag) = fields.named("etag").filter(|it| !it.starts_with(b"W/")) {
            fields.set("ETag", &[b"W/", etag].concat());
        }
        fields.field(b"Content-Encoding", coding.name().as_bytes());
        Some(Box::new(compressor))
    }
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
        && response.status != StatusCode::PARTIAL_CONTENT
        && response.length.is_none_or(|length| length >= MIN_LENGTH)
        && fields.named("content-encoding").is_none()
        && !fields.named_list("cache-control").any(no_transform)
}

struct Compressor {
    encoder: Option<Encoder>,
    /// A body of unknown length may be a stream, so each piece goes out as it comes.
    eager: bool,
}

enum Encoder {
    Gzip(flate2::write::GzEncoder<Vec<u8>>),
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
}

impl Compressor {
    /// `None` if there is no body.
    fn new(coding: Coding, response: &Response) -> Option<Self> {
        let encoder = match coding {
            _ if response.body == Framing::EMPTY || response.ends_stream => return None,
            Coding::Gzip => Encoder::Gzip(flate2::write::GzEncoder::new(
                Vec::new(),
                flate2::Compression::new(4),
            )),
            Coding::Brotli => Encoder::Brotli(Box::new(brotli::CompressorWriter::new(
                Vec::new(),
                4096,
                4,
                WINDOW_BITS,
            ))),
            Coding::Zstd => {
                let mut encoder = zstd::Encoder::new(Vec::new(), 3).ok()?;
                encoder.window_log(WINDOW_BITS).ok()?;
                Encoder::Zstd(encoder)
            }
        };
        Some(Self {
            encoder: Some(encoder),
            eager: !response.is_sized(),
        })
    }

    fn push(&mut self, piece: &[u8], last: bool) -> io::Result<Vec<u8>> {
        let Some(encoder) = &mut self.encoder else {
            return Ok(Vec::new());
        };
        let input: &mut dyn Write = match encoder {
            Encoder::Gzip(gzip) => gzip,
            Encoder::Brotli(brotli) => brotli,
            Encoder::Zstd(zstd) => zstd,
        };
        input.write_all(piece)?;
        if last {
            return self.encoder.take().map_or(Ok(Vec::new()), Encoder::finish);
        }
        if self.eager && !piece.is_empty() {
            input.flush()?;
        }
        Ok(match encoder {
            Encoder::Gzip(gzip) => take(gzip.get_mut()),
            Encoder::Brotli(brotli) => take(brotli.get_mut()),
            Encoder::Zstd(zstd) => take(zstd.get_mut()),
        })
    }
}

impl BodyFilter for Compressor {
    fn response_body_filter(&mut self, piece: &[u8], last: bool) -> Result<Vec<u8>, Failure> {
        self.push(piece, last).map_err(|_| Failure::Exhausted)
    }
}

impl Encoder {
    fn finish(self) -> io::Result<Vec<u8>> {
        match self {
            Self::Gzip(gzip) => gzip.finish(),
            Self::Brotli(brotli) => Ok(brotli.into_inner()),
            Self::Zstd(zstd) => zstd.finish(),
        }
    }
}
