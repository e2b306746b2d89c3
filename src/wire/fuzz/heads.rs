//! Heads agree with a second reading, and mean the same when they are written out again.

#![allow(clippy::unwrap_used, reason = "a panic is a finding")]

use http::{Method, Version};

use super::reading::{Head, is_text, is_token};
use crate::fuzz::piece_size;
use crate::wire::{
    FieldSink, Fields, Framing, MAX_FIELDS, Request, Response, end_head, write_status_line,
};

/// A `GET` with these lines among its fields, if that is valid.
pub fn request_with(lines: &[u8]) -> Option<Request> {
    let head = [b"GET / HTTP/1.1\r\nHost: a\r\n", lines, b"\r\n\r\n"].concat();
    Some(Request::parse(&head).ok()??.0)
}

/// Checks what is made of `input`, and returns that.
pub fn request_head(input: &[u8]) -> Option<Request> {
    let reading = Head::read(input, false);
    let Ok(Some((request, length))) = Request::parse(input) else {
        assert!(!reading.is_some_and(|head| is_ordinary_request(&head)));
        return None;
    };
    let reading = reading.unwrap();
    assert_eq!(request.raw(), &input[..reading.length]);
    assert_eq!(pairs(&request.fields), reading.fields);
    assert_eq!(Some(request.body), request_framing(&reading));
    for cut in [piece_size(&input[..length]), length - 1] {
        assert!(matches!(Request::parse(&input[..cut]), Ok(None)));
    }

    let words: Vec<_> = reading.start_line.split(|&b| b == b' ').collect();
    assert_eq!(request.method.as_str().as_bytes(), words[0]);
    assert_eq!(request.version == Version::HTTP_11, words[2] == b"HTTP/1.1");
    if words[1].starts_with(b"/") {
        assert_eq!(request.target(), words[1]);
    }
    if let [host] = *reading.values("host") {
        assert_eq!(request.authority(), host);
    }
    if request.method != Method::CONNECT {
        survives_forwarding(&request);
    }
    Some(request)
}

fn request_framing(head: &Head<'_>) -> Option<Framing> {
    match head.framing(head.start_line.ends_with(b"1.1"))? {
        _ if head.values("content-length").len() > 1 => None,
        Framing::UntilClose => Some(Framing::Length(0)),
        stated => Some(stated),
    }
}

/// Whether there is no excuse for refusing it.
fn is_ordinary_request(head: &Head<'_>) -> bool {
    let only = |text: &[u8], marks: &[u8]| {
        let allowed = |b: &u8| b.is_ascii_alphanumeric() || marks.contains(b);
        text.iter().all(allowed)
    };
    let words: Vec<_> = head.start_line.split(|&b| b == b' ').collect();
    let (&[method, target @ [b'/', ..], b"HTTP/1.1"], &[host]) = (&*words, &*head.values("host"))
    else {
        return false;
    };
    is_token(method)
        && target
            .iter()
            .all(|b| matches!(b, b'!' | b'"' | b'$'..=b'~' | 0x80..))
        && only(host, b"-.:")
        && head.fields.len() <= MAX_FIELDS
        && request_framing(head).is_some()
}

fn survives_forwarding(request: &Request) {
    let method = request.method.as_str().as_bytes();
    let mut out = [method, b" ", request.target(), b" HTTP/1.0\r\n"].concat();
    let passed = write_end_to_end(&request.fields, &mut out);

    let (again, length) = Request::parse(&out).unwrap().unwrap();
    assert_eq!((length, again.body), (out.len(), Framing::Length(0)));
    assert_eq!(again.target(), request.target());
    assert_eq!(pairs(&again.fields), passed);
}

pub fn responses(input: &[u8]) {
    for method in [Method::GET, Method::HEAD] {
        response_head(input, &method);
    }
}

fn response_head(input: &[u8], method: &Method) {
    let reading = Head::read(input, true).filter(|head| head.fields.len() <= MAX_FIELDS);
    let expected = reading.as_ref().and_then(|head| {
        let (is_http_11, status) = status_line(head.start_line)?;
        Some((status, head.framing(is_http_11)?))
    });
    let Ok(Some((response, length))) = Response::parse(input, method) else {
        return assert_eq!(expected, None);
    };
    let (reading, (status, framing)) = (reading.unwrap(), expected.unwrap());
    let empty = method == Method::HEAD || matches!(status, 100..200 | 204 | 304);
    assert_eq!((response.status.as_u16(), length), (status, reading.length));
    assert_eq!(pairs(&response.fields), reading.fields);
    let body = if empty { Framing::Length(0) } else { framing };
    assert_eq!(response.body, body);
    for cut in [piece_size(&input[..length]), length - 1] {
        assert!(matches!(Response::parse(&input[..cut], method), Ok(None)));
    }

    let mut out = Vec::new();
    write_status_line(&mut out, response.status, response.reason());
    let passed = write_end_to_end(&response.fields, &mut out);
    let (again, length) = Response::parse(&out, method).unwrap().unwrap();
    assert_eq!((length, again.length), (out.len(), None));
    assert_eq!(again.status, response.status);
    assert_eq!(again.reason(), response.reason());
    assert_eq!(pairs(&again.fields), passed);
}

fn status_line(line: &[u8]) -> Option<(bool, u16)> {
    let mut words = line.splitn(3, |&b| b == b' ');
    let (version, code) = (words.next()?, words.next()?);
    let sound = matches!(version, b"HTTP/1.0" | b"HTTP/1.1")
        && matches!(code, [b'1'..=b'9', _, _])
        && is_text(line);
    let code = str::from_utf8(code).ok()?.parse().ok()?;
    sound.then_some((version == b"HTTP/1.1", code))
}

fn write_end_to_end<'a>(fields: &'a Fields, out: &mut Vec<u8>) -> Vec<(&'a [u8], &'a [u8])> {
    fields.end_to_end().for_each(|field| out.copy(field));
    end_head(out, true);
    let passed = fields.end_to_end().map(|field| (field.name, field.value));
    passed.collect()
}

fn pairs(fields: &Fields) -> Vec<(&[u8], &[u8])> {
    let pairs = fields.iter().map(|field| (field.name, field.value));
    pairs.collect()
}
