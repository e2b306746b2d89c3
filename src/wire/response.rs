//! A response head.

use std::mem::MaybeUninit;
use std::sync::Arc;

use http::{Method, StatusCode, Version};

use super::fields::{Span, span};
use super::{Fields, Framing, Known, MAX_FIELDS, Malformed, Parsed};

#[derive(Clone, Debug)]
pub struct Response {
    pub status: StatusCode,
    pub fields: Fields,
    /// How the sender delimits the body that follows this head.
    pub body: Framing,
    /// The stated length, which the answer to a `HEAD` has without the body.
    pub length: Option<u64>,
    /// An HTTP/2 head that ended its stream, as gRPC's must if it holds the call's status.
    pub ends_stream: bool,
    /// Whatever length it states, as in HTTP/2.
    pub may_have_trailers: bool,
    /// For a 304, 206 or 416 of Cirque's making: the whole response that it stands for.
    pub selected_from: Option<Arc<Response>>,
    version: Version,
    reason: Span,
}

impl Response {
    pub const MAX_HEAD: usize = 256 * 1024;

    /// Parses the answer to a request with this method.
    pub fn parse(bytes: &[u8], method: &Method) -> Parsed<Self> {
        let mut headers = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut parsed = httparse::Response::new(&mut []);
        let status = httparse::ParserConfig::default()
            .allow_spaces_after_header_name_in_responses(true)
            .parse_response_with_uninit_headers(&mut parsed, bytes, &mut headers)?;
        let length = match status {
            httparse::Status::Complete(length) if length <= Self::MAX_HEAD => length,
            httparse::Status::Partial if bytes.len() < Self::MAX_HEAD => return Ok(None),
            _ => return Err(Malformed::TooLarge),
        };
        let status = parsed.code.and_then(|code| StatusCode::from_u16(code).ok());
        let version = match parsed.version {
            Some(1) => Version::HTTP_11,
            _ => Version::HTTP_10,
        };
        let fields = Fields::parsed(&bytes[..length], parsed.headers);
        let mut response = Self::new(status.ok_or(Malformed::Syntax)?, version, fields, method)?;
        response.reason = span(bytes, parsed.reason.unwrap_or_default().as_bytes());
        Ok(Some((response, length)))
    }

    pub fn from_http2(
        status: StatusCode,
        fields: Fields,
        method: &Method,
        ends_stream: bool,
    ) -> Result<Self, Malformed> {
        Ok(Self {
            ends_stream,
            may_have_trailers: !ends_stream && has_content(status, method),
            ..Self::new(status, Version::HTTP_2, fields, method)?
        })
    }

    pub fn new(
        status: StatusCode,
        version: Version,
        fields: Fields,
        method: &Method,
    ) -> Result<Self, Malformed> {
        let stated = Framing::stated(&fields, version)?;
        let never_sized = status.is_informational() || status == StatusCode::NO_CONTENT;
        Ok(Self {
            body: match stated {
                _ if !has_content(status, method) => Framing::EMPTY,
                Some(stated) => stated,
                None => Framing::UntilClose,
            },
            length: match stated {
                Some(Framing::Length(length)) if !never_sized => Some(length),
                _ => None,
            },
            reason: 0..0,
            ends_stream: false,
            may_have_trailers: false,
            selected_from: None,
            status,
            version,
            fields,
        })
    }

    pub fn reason(&self) -> &[u8] {
        match &self.fields.text()[self.reason.clone()] {
            b"" => self.status.canonical_reason().unwrap_or("").as_bytes(),
            reason => reason,
        }
    }

    pub fn keep_alive(&self) -> bool {
        self.body != Framing::UntilClose && self.fields.keep_alive(self.version)
    }

    /// Whether nothing at all follows the head.
    pub fn is_empty(&self) -> bool {
        self.body == Framing::EMPTY && !self.may_have_trailers
    }

    pub fn is_sized(&self) -> bool {
        matches!(self.body, Framing::Length(_))
    }

    /// The status, or for a gRPC call that fails in its head, the one that stands for its code.
    pub fn effective_status(&self) -> u16 {
        match self
            .ends_stream
            .then(|| self.fields.grpc_status())
            .flatten()
        {
            Some(8) => 429,
            Some(2 | 13 | 15) => 500,
            Some(14) => 503,
            Some(4) => 504,
            _ => self.status.as_u16(),
        }
    }

    /// Whether another head is to follow this one.
    pub fn is_interim(&self) -> bool {
        self.status.is_informational() && !self.is_upgrade()
    }

    pub fn is_upgrade(&self) -> bool {
        self.status == StatusCode::SWITCHING_PROTOCOLS
    }

    pub fn is_event_stream(&self) -> bool {
        const TYPE: &[u8] = b"text/event-stream";
        let stated = self.fields.get(Known::ContentType);
        let start = stated.and_then(|stated| stated.get(..TYPE.len()));
        start.is_some_and(|start| start.eq_ignore_ascii_case(TYPE))
    }
}

/// RFC 9110, section 6.4.1.
fn has_content(status: StatusCode, method: &Method) -> bool {
    !matches!(status.as_u16(), 100..200 | 204 | 304) && method != Method::HEAD
}
