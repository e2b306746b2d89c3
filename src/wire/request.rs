//! A request head.

use std::borrow::Cow;
use std::mem::MaybeUninit;

use http::{Method, Version};

use super::fields::{Span, span};
use super::{FieldSink, Fields, Framing, Known, MAX_FIELDS, Malformed, Parsed, websocket};
use crate::config::KeySource;

#[derive(Clone, Debug)]
pub struct Request {
    pub method: Method,
    pub version: Version,
    pub fields: Fields,
    pub body: Framing,
    target: Span,
    authority: Span,
    head_length: usize,
}

impl Request {
    /// One that this process makes itself, with a body of this length.
    pub fn new(method: Method, target: &[u8], mut fields: Fields, length: u64) -> Self {
        if length > 0 && !fields.has(Known::ContentLength) {
            fields.content_length(length);
        }
        Self {
            method,
            version: Version::HTTP_11,
            body: Framing::Length(length),
            authority: (fields.get(Known::Host)).map_or(0..0, |host| span(fields.text(), host)),
            target: fields.keep(target),
            head_length: 0,
            fields,
        }
    }

    pub fn parse(bytes: &[u8]) -> Parsed<Self> {
        let parsed = match Self::split(bytes) {
            Err(Malformed::Syntax) => Self::split_with_any_bytes_in_target(bytes),
            parsed => parsed,
        };
        let Some((mut request, length)) = parsed? else {
            return Ok(None);
        };
        if !request.target().starts_with(b"/") {
            request.resolve_target()?;
        }
        request.check()?;
        Ok(Some((request, length)))
    }

    #[inline]
    fn split(bytes: &[u8]) -> Parsed<Self> {
        let mut headers = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut parsed = httparse::Request::new(&mut []);
        let httparse::Status::Complete(length) =
            parsed.parse_with_uninit_headers(bytes, &mut headers)?
        else {
            return Ok(None);
        };
        let (Some(method), Some(target)) = (parsed.method, parsed.path) else {
            return Err(Malformed::Syntax);
        };
        let version = match parsed.version {
            Some(1) => Version::HTTP_11,
            _ => Version::HTTP_10,
        };
        let fields = Fields::parsed(&bytes[..length], parsed.headers);
        let authority = match fields.single(Known::Host)? {
            Some(host) => span(fields.text(), host),
            None if version == Version::HTTP_10 => 0..0,
            None => return Err(Malformed::Syntax),
        };
        let request = Self {
            method: Method::from_bytes(method.as_bytes()).map_err(|_| Malformed::Syntax)?,
            body: Framing::of_request(&fields, version)?,
            target: span(bytes, target.as_bytes()),
            head_length: length,
            version,
            fields,
            authority,
        };
        Ok(Some((request, length)))
    }

    /// The parser wants UTF-8 in a target, and old clients send Latin-1. So it is given a copy
    /// without such bytes, and they are then put back.
    #[cold]
    fn split_with_any_bytes_in_target(bytes: &[u8]) -> Parsed<Self> {
        let mut copy = bytes.to_vec();
        if let Some(target) = copy.split_mut(|&b| b == b' ').nth(1) {
            target
                .iter_mut()
                .for_each(|b| *b = if b.is_ascii() { *b } else { b'~' });
        }
        let mut parsed = Self::split(&copy)?;
        if let Some((request, length)) = &mut parsed {
            request.fields.text_mut().copy_from_slice(&bytes[..*length]);
        }
        Ok(parsed)
    }

    /// The head of an HTTP/2 or HTTP/3 stream, as HTTP/1 would have it.
    pub fn from_http2(head: &http::request::Parts, has_body: bool) -> Result<Self, Malformed> {
        if head.headers.len() > MAX_FIELDS {
            return Err(Malformed::TooLarge);
        }
        let mut fields = Fields::from(&head.headers);
        if fields.all(Known::Cookie).nth(1).is_some() {
            let joined = fields
                .all(Known::Cookie)
                .collect::<Vec<_>>()
                .join(&b"; "[..]);
            fields.set("cookie", &joined);
        }
        let host = fields.single(Known::Host)?;
        let authority = match (head.uri.authority().map(|it| it.as_str().as_bytes()), host) {
            (Some(named), _) if host.is_none_or(|host| host.eq_ignore_ascii_case(named)) => {
                fields.keep(named)
            }
            (None, Some(host)) => span(fields.text(), host),
            _ => return Err(Malformed::Syntax),
        };
        let target = head.uri.path_and_query().map_or("/", |it| it.as_str());
        if !target.starts_with('/') && (&head.method, target) != (&Method::OPTIONS, "*") {
            return Err(Malformed::Syntax);
        }
        // HTTP/1 cannot send trailers after a stated length, which the stream checks in any case.
        let is_unsized = !fields.has(Known::ContentLength) || fields.has(Known::Trailer);
        let mut request = Self {
            method: head.method.clone(),
            version: head.version.max(Version::HTTP_2),
            body: match Framing::of_request(&fields, Version::HTTP_2)? {
                _ if has_body && is_unsized => Framing::Chunked,
                stated => stated,
            },
            target: fields.keep(target.as_bytes()),
            head_length: 0,
            authority,
            fields,
        };
        if let Some(protocol) = head.extensions.get::<h2::ext::Protocol>() {
            request.turn_into_upgrade(protocol.as_ref())?;
        }
        request.check().map(|()| request)
    }

    /// For an extended CONNECT, which is how HTTP/2 asks for an upgrade (RFC 8441).
    #[cold]
    fn turn_into_upgrade(&mut self, protocol: &[u8]) -> Result<(), Malformed> {
        if !protocol.iter().all(|b| b.is_ascii_graphic() && *b != b',') {
            return Err(Malformed::Syntax);
        }
        (self.method, self.body) = (Method::GET, Framing::EMPTY);
        self.fields.field(b"Connection", b"Upgrade");
        self.fields.field(b"Upgrade", protocol);
        if protocol.eq_ignore_ascii_case(websocket::PROTOCOL) {
            self.fields
                .set(websocket::KEY, websocket::new_key().as_bytes());
        }
        Ok(())
    }

    /// Reduces the other forms of target (RFC 9112, section 3.2) to a path and an authority.
    #[cold]
    fn resolve_target(&mut self) -> Result<(), Malformed> {
        let target = self.target().to_vec();
        if self.method == Method::CONNECT || (self.method == Method::OPTIONS && target == b"*") {
            return Ok(());
        }
        let after = |scheme: &[u8]| {
            let (start, rest) = target.split_at_checked(scheme.len())?;
            start.eq_ignore_ascii_case(scheme).then_some(rest)
        };
        let rest = after(b"http://").or(after(b"https://"));
        let rest = rest.ok_or(Malformed::Syntax)?;
        let end = memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len());
        let (authority, path) = rest.split_at(end);
        if authority.is_empty() || (self.fields.has(Known::Host) && self.authority() != authority) {
            return Err(Malformed::Syntax);
        }
        self.authority = self.fields.keep(authority);
        let path = [b"/", path.strip_prefix(b"/").unwrap_or(path)].concat();
        self.target = self.fields.keep(&path);
        Ok(())
    }

    /// The parsers have refused spaces and control characters. What else a URI may not hold is
    /// common in practice, and is the backend's to judge.
    fn check(&self) -> Result<(), Malformed> {
        let in_authority = |b: &u8| {
            b.is_ascii_alphanumeric()
                || matches!(b, b'.' | b'-' | b'_' | b':' | b'[' | b']' | b'~' | b'%')
        };
        let is_valid = !self.target().contains(&b'#') && self.authority().iter().all(in_authority);
        is_valid.then_some(()).ok_or(Malformed::Syntax)
    }

    /// [`Self::raw`] keeps the target that was read.
    pub fn set_target(&mut self, target: &[u8]) {
        self.target = self.fields.keep(target);
    }

    /// The path and the query, as the client spelled them.
    pub fn target(&self) -> &[u8] {
        &self.fields.text()[self.target.clone()]
    }

    pub fn path(&self) -> &[u8] {
        let target = self.target();
        &target[..memchr::memchr(b'?', target).unwrap_or(target.len())]
    }

    pub fn query(&self) -> &[u8] {
        let after_path = self.target().get(self.path().len() + 1..);
        after_path.unwrap_or_default()
    }

    /// The host with its port; empty if an HTTP/1.0 client named none.
    pub fn authority(&self) -> &[u8] {
        &self.fields.text()[self.authority.clone()]
    }

    /// In lower case, with no port and no trailing dot.
    pub fn host(&self) -> Cow<'_, [u8]> {
        let (host, _) = self.split_authority();
        let host = host.strip_suffix(b".").unwrap_or(host);
        if host.iter().any(u8::is_ascii_uppercase) {
            Cow::Owned(host.to_ascii_lowercase())
        } else {
            Cow::Borrowed(host)
        }
    }

    pub fn port(&self) -> Option<u16> {
        str::from_utf8(self.split_authority().1).ok()?.parse().ok()
    }

    /// At the first colon that is no part of an IPv6 address, which is where backends split it.
    fn split_authority(&self) -> (&[u8], &[u8]) {
        let authority = self.authority();
        let from = match authority {
            [b'[', ..] => memchr::memchr(b']', authority).unwrap_or(0),
            _ => 0,
        };
        match memchr::memchr(b':', &authority[from..]) {
            Some(colon) => (&authority[..from + colon], &authority[from + colon + 1..]),
            None => (authority, b""),
        }
    }

    pub fn protocol(&self) -> &'static str {
        match self.version {
            Version::HTTP_10 => "HTTP/1.0",
            Version::HTTP_2 => "HTTP/2.0",
            Version::HTTP_3 => "HTTP/3.0",
            _ => "HTTP/1.1",
        }
    }

    /// The head as it was read from an HTTP/1 connection.
    pub fn raw(&self) -> &[u8] {
        &self.fields.text()[..self.head_length]
    }

    pub fn keep_alive(&self) -> bool {
        self.fields.keep_alive(self.version)
    }

    /// The protocols that the client asks to switch to. HTTP/1.0 cannot (RFC 9110, section 7.8).
    pub fn upgrades(&self) -> impl Iterator<Item = &[u8]> {
        let is_meant = |_: &&[u8]| {
            self.version != Version::HTTP_10 && self.fields.lists(Known::Connection, b"upgrade")
        };
        self.fields.list(Known::Upgrade).filter(is_meant)
    }

    /// Whether the client may hold its body back until it gets a 100.
    pub fn expects_continue(&self) -> bool {
        self.version != Version::HTTP_10 && self.fields.lists(Known::Expect, b"100-continue")
    }

    pub fn is_grpc(&self) -> bool {
        let kind = self.fields.get(Known::ContentType);
        kind.is_some_and(|kind| kind.starts_with(b"application/grpc"))
    }

    /// For a CORS preflight, the method that it asks about.
    pub fn preflight_method(&self) -> Option<&[u8]> {
        let origin = (self.method == Method::OPTIONS).then(|| self.fields.named("origin"))?;
        origin.and(self.fields.named("access-control-request-method"))
    }

    /// The values of the header of this name. HTTP/2's `:authority` counts as `Host`.
    pub fn header(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        let is_host = name.eq_ignore_ascii_case("host");
        let host = Some(self.authority()).filter(|it| is_host && !it.is_empty());
        host.into_iter()
            .chain(self.fields.all_named(name).filter(move |_| !is_host))
    }

    /// The values of the parameter of this name, decoded as those of a form are.
    pub fn parameters(&self, name: &str) -> impl Iterator<Item = Cow<'_, [u8]>> {
        let named = url::form_urlencoded::parse(self.query()).filter(move |it| it.0 == name);
        named.map(|(_, value)| match value {
            Cow::Borrowed(text) => text.as_bytes().into(),
            Cow::Owned(text) => text.into_bytes().into(),
        })
    }

    /// Each `name=value`, over every `Cookie` field.
    pub fn cookie_pairs(&self) -> impl Iterator<Item = &[u8]> {
        let fields = self.fields.all(Known::Cookie);
        fields.flat_map(|field| field.split(|&b| b == b';'))
    }

    /// The values of the cookie of this name.
    pub fn cookies(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.cookie_pairs().filter_map(|pair| {
            let rest = pair.trim_ascii().strip_prefix(name.as_bytes())?;
            Some(rest.trim_ascii_start().strip_prefix(b"=")?.trim_ascii())
        })
    }

    /// The first value at `source`, unless it is empty.
    pub fn key<'a>(&'a self, source: &'a KeySource) -> Option<Cow<'a, [u8]>> {
        let found = match source {
            KeySource::Header(name) => self.fields.named(name).map(Cow::Borrowed),
            KeySource::Cookie(name) => self.cookies(name).next().map(Cow::Borrowed),
            KeySource::Query(name) => query_value(self.query(), name),
        };
        found.filter(|key| !key.is_empty())
    }
}

/// The first value of this name, percent-decoded.
pub fn query_value<'a>(query: &'a [u8], name: &str) -> Option<Cow<'a, [u8]>> {
    let mut pairs = query.split(|&b| b == b'&');
    let value = pairs.find_map(|pair| pair.strip_prefix(name.as_bytes())?.strip_prefix(b"="))?;
    Some(percent_encoding::percent_decode(value).into())
}
