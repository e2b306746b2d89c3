//! Between Pingora's header maps and the heads that the exchange works on.

use bytes::Bytes;
use http::{Method, Uri, Version};
use pingora::http::{RequestHeader, ResponseHeader};

use crate::proxy::Failure;
use crate::proxy::exchange::Exchange;
use crate::upstream::client::RequestHead;
use crate::wire::{FieldSink, Fields, Framing, Response};

const USUAL_FIELDS: Option<usize> = Some(16);

/// Whether Pingora can hold this target.
pub fn is_uri(target: &[u8]) -> bool {
    !target.starts_with(b"/") || Uri::try_from(target).is_ok()
}

/// Every name and value was checked when it was read, by a parser or by the configuration.
impl FieldSink for RequestHeader {
    fn field(&mut self, name: &[u8], value: &[u8]) {
        let _ = self.append_header(Bytes::copy_from_slice(name), value);
    }
}

impl FieldSink for ResponseHeader {
    fn field(&mut self, name: &[u8], value: &[u8]) {
        let _ = self.append_header(Bytes::copy_from_slice(name), value);
    }
}

/// `version` is the backend's.
pub fn request_header(exchange: &Exchange, version: Version) -> Result<RequestHeader, Failure> {
    let built = RequestHeader::build(exchange.method(), &exchange.target(), USUAL_FIELDS);
    let mut header = built.map_err(|_| Failure::BadRequest)?;
    header.set_version(version);
    exchange.write_fields(&mut header);
    Ok(header)
}

/// The head that the client gets.
pub fn response_header(
    exchange: &Exchange,
    response: &Response,
) -> Result<ResponseHeader, Failure> {
    let built = match exchange.request.version {
        Version::HTTP_2 => ResponseHeader::build_no_case(response.status, USUAL_FIELDS),
        _ => ResponseHeader::build(response.status, USUAL_FIELDS),
    };
    let mut header = built.map_err(|_| Failure::BadResponse)?;
    let _ = header.set_reason_phrase(str::from_utf8(response.reason()).ok());
    exchange.response_fields(response, &mut header);
    let is_chunked = exchange.response_framing(response) == Framing::Chunked;
    if is_chunked && exchange.request.version == Version::HTTP_11 {
        header.field(b"Transfer-Encoding", b"chunked");
    }
    Ok(header)
}

pub fn response_of(header: &ResponseHeader, method: &Method) -> Result<Response, Failure> {
    let mut fields = Fields::with_room();
    let mut spelled = header.case_header_iter().map(|(name, _)| name.as_slice());
    for (name, value) in &header.headers {
        fields.field(spelled.next().unwrap_or(name.as_ref()), value.as_bytes());
    }
    Response::new(header.status, header.version, fields, method).map_err(|_| Failure::BadResponse)
}
