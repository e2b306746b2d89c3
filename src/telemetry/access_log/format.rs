//! The forms of a line. Whatever a client sent stays inside its quotes.

use std::borrow::Cow;
use std::cell::RefCell;

use jiff::Timestamp;
use serde::Serialize;

use super::Entry;
use super::mask::masked;
use crate::path::PathPattern;
use crate::template::{Encoding, Template, Values, Variable};
use crate::wire::Request;

impl<'a> Entry<'a> {
    fn target(&self) -> Option<Cow<'a, [u8]>> {
        Some(masked(self.request?.target(), self.secret_parameters))
    }

    fn referer(&self) -> Option<Cow<'a, [u8]>> {
        let referer = self.request?.fields.named("referer")?;
        Some(masked(referer, self.secret_parameters))
    }

    fn user_agent(&self) -> Option<&'a [u8]> {
        self.request?.fields.named("user-agent")
    }
}

pub fn combined(entry: &Entry<'_>, line: &mut Vec<u8>) {
    let mut number = itoa::Buffer::new();
    text(line, &[entry.client, " - "]);
    // The field has no quotes, so a space would end it.
    let user = entry.user.filter(|user| !user.is_empty());
    let words = user.unwrap_or(b"-").split(|&b| b == b' ');
    for (index, word) in words.enumerate() {
        text(line, &[if index > 0 { "\\x20" } else { "" }]);
        escaped(line, word);
    }
    text(line, &[" ["]);
    this_second(line);
    text(line, &["] \""]);
    match entry.request {
        Some(request) => {
            text(line, &[request.method.as_str(), " "]);
            escaped(line, &entry.target().unwrap_or_default());
            text(line, &[" ", request.protocol()]);
        }
        None => text(line, &["-"]),
    }
    text(line, &["\" ", number.format(entry.status)]);
    text(line, &[" ", number.format(entry.body_bytes)]);
    for value in [entry.referer().as_deref(), entry.user_agent()] {
        text(line, &[" \""]);
        escaped(line, value.unwrap_or(b"-"));
        text(line, &["\""]);
    }
    if let Some(route) = entry.route {
        text(line, &[" route=", route]);
    }
    text(line, &[" pool=", entry.pool.unwrap_or("-")]);
    text(line, &[" backend=", entry.backend.unwrap_or("-")]);
    if let Some(cache) = entry.cache {
        text(line, &[" cache=", cache]);
    }
    text(line, &[" lane=", entry.lane]);
    text(line, &[" us=", number.format(entry.took.as_micros())]);
    text(line, &[" id=", entry.request_id.unwrap_or("-")]);
    text(line, &[" failure=", entry.failure.unwrap_or("-")]);
    if let Some(tcp) = entry.tcp {
        text(line, &[" received=", number.format(tcp.bytes_received)]);
        text(line, &[" sni=", tcp.server_name.unwrap_or("-")]);
    }
    line.push(b'\n');
}

#[inline(always)]
fn text(line: &mut Vec<u8>, parts: &[&str]) {
    for part in parts {
        line.extend_from_slice(part.as_bytes());
    }
}

fn escaped(line: &mut Vec<u8>, bytes: &[u8]) {
    if !bytes.is_empty() {
        Encoding::Log.write(bytes, line);
    }
}

/// The time in the form of the combined format.
pub fn this_second(line: &mut Vec<u8>) {
    thread_local! {
        static LAST: RefCell<(i64, String)> = const { RefCell::new((0, String::new())) };
    }
    let now = Timestamp::now();
    LAST.with_borrow_mut(|(second, formatted)| {
        if *second != now.as_second() {
            *second = now.as_second();
            *formatted = now.strftime("%d/%b/%Y:%H:%M:%S +0000").to_string();
        }
        line.extend_from_slice(formatted.as_bytes());
    });
}

#[derive(Serialize)]
struct Json<'a> {
    time: String,
    client: &'a str,
    method: Option<&'a str>,
    host: Option<Cow<'a, str>>,
    target: Option<Cow<'a, str>>,
    protocol: Option<&'a str>,
    status: u16,
    bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes_received: Option<u64>,
    duration_ms: f64,
    referer: Option<Cow<'a, str>>,
    user_agent: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    route: Option<&'a str>,
    pool: Option<&'a str>,
    backend: Option<&'a str>,
    cache: Option<&'a str>,
    lane: &'a str,
    request_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trace_id: Option<&'a str>,
    failure: Option<&'a str>,
}

pub fn json(entry: &Entry<'_>, line: &mut Vec<u8>) {
    let (request, target, referer) = (entry.request, entry.target(), entry.referer());
    let json = Json {
        time: format!("{:.3}", Timestamp::now()),
        client: entry.client,
        method: request.map(|request| request.method.as_str()),
        host: (request.map(Request::authority).map(String::from_utf8_lossy))
            .or(entry.tcp.and_then(|it| it.server_name).map(Into::into)),
        target: target.as_deref().map(String::from_utf8_lossy),
        protocol: request.map(Request::protocol).or(entry.tcp.map(|_| "TCP")),
        status: entry.status,
        bytes: entry.body_bytes,
        bytes_received: entry.tcp.map(|it| it.bytes_received),
        duration_ms: entry.took.as_micros() as f64 / 1e3,
        referer: referer.as_deref().map(String::from_utf8_lossy),
        user_agent: entry.user_agent().map(String::from_utf8_lossy),
        user: entry.user.map(String::from_utf8_lossy),
        route: entry.route,
        pool: entry.pool,
        backend: entry.backend,
        cache: entry.cache,
        lane: entry.lane,
        request_id: entry.request_id,
        trace_id: entry.trace_id.as_deref(),
        failure: entry.failure,
    };
    // Text and numbers always serialise, and a vector takes all it is given.
    let _ = serde_json::to_writer(&mut *line, &json);
    line.push(b'\n');
}

/// A format that begins as a JSON object does has its values escaped for JSON.
pub fn custom(template: &Template, entry: &Entry<'_>, line: &mut Vec<u8>) {
    let encoding = if template.starts_with('{') {
        Encoding::Json
    } else {
        Encoding::Log
    };
    template.write(entry, encoding, line);
    line.push(b'\n');
}

impl Values for Entry<'_> {
    fn get(&self, variable: &Variable, path: Option<&PathPattern>) -> Cow<'_, [u8]> {
        if let Variable::Parameter(name) | Variable::Cookie(name) = variable
            && self.secret_parameters.contains(name)
        {
            return b"*".into();
        }
        match self.variables.get(variable, path) {
            Cow::Borrowed(value) => masked(value, self.secret_parameters),
            Cow::Owned(value) => masked(&value, self.secret_parameters).into_owned().into(),
        }
    }
}
