use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use http::Method;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use tokio::time::Instant;

use super::*;

fn request(head: &str) -> Result<Request, Malformed> {
    Ok(Request::parse(head.as_bytes())?.expect("a whole head").0)
}

fn with_fields(fields: &str) -> Result<Request, Malformed> {
    request(&format!("POST / HTTP/1.1\r\nHost: a\r\n{fields}\r\n\r\n"))
}

fn response(method: Method, head: &str) -> Result<Response, Malformed> {
    let parsed = Response::parse(format!("HTTP/1.1 {head}\r\n\r\n").as_bytes(), &method)?;
    Ok(parsed.expect("a whole head").0)
}

#[test]
fn a_field_is_written_in_one_form_however_it_came() {
    let head = b"HTTP/1.1 200 OK\r\nA: 1\r\nB:2\r\nC:\t3\r\nD: 4 \r\nE: 5\nF :6\r\nG:\r\n\r\n";
    let (response, _) = Response::parse(head, &Method::GET).unwrap().unwrap();

    let mut written = Vec::new();
    response.fields.write(&mut written);

    assert_eq!(
        written,
        b"A: 1\r\nB: 2\r\nC: 3\r\nD: 4\r\nE: 5\r\nF: 6\r\nG: \r\n"
    );
}

#[test]
fn a_request_whose_length_could_be_read_in_two_ways_is_refused() {
    for fields in [
        "Content-Length: 1\r\nTransfer-Encoding: chunked",
        "Content-Length: 1\r\nContent-Length: 1",
        "Content-Length: 1, 1",
        "Content-Length: +1",
        "Content-Length: ",
        "Content-Length: 99999999999999999999",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
    ] {
        assert_eq!(
            with_fields(fields).err(),
            Some(Malformed::Framing),
            "{fields}"
        );
    }
}

#[test]
fn a_request_needs_one_sound_host_and_a_sound_target() {
    for head in [
        "GET / HTTP/1.1\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: me@a\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a/b\r\n\r\n",
        "GET /#part HTTP/1.1\r\nHost: a\r\n\r\n",
        "GET path HTTP/1.1\r\nHost: a\r\n\r\n",
        "GET http://b/ HTTP/1.1\r\nHost: a\r\n\r\n",
    ] {
        assert_eq!(request(head).err(), Some(Malformed::Syntax), "{head}");
    }
}

#[test]
fn an_absolute_target_becomes_a_path_and_an_authority() {
    let request = request("GET http://a:81?x=1 HTTP/1.0\r\n\r\n").unwrap();
    assert_eq!(request.authority(), b"a:81");
    assert_eq!((request.path(), request.query()), (&b"/"[..], &b"x=1"[..]));
}

#[test]
fn a_target_keeps_the_bytes_that_a_uri_may_not_hold() {
    for before in [&b""[..], b"http://a"] {
        let target = b"/<caf\xe9>`?f={\"k\":\"v\"}";
        let head = [b"GET ", before, target, b" HTTP/1.1\r\nHost: a\r\n\r\n"].concat();
        assert_eq!(Request::parse(&head).unwrap().unwrap().0.target(), target);
    }
}

#[test]
fn a_body_is_not_written_beyond_its_length_nor_ended_short_of_it() {
    for (data, last) in [(&b"abc"[..], false), (b"a", true)] {
        let mut out = Vec::new();
        let encoded = Framing::Length(2).encode(&Frame::new(data, last), &mut out);
        assert_eq!((encoded, out), (Err(Malformed::Framing), Vec::new()));
    }
}

#[test]
fn a_cookie_is_found_by_its_whole_name_in_any_field() {
    let request = with_fields("Cookie: idle=1; id=2\r\nCookie: sid=3;id = 4").unwrap();
    assert_eq!(request.cookies("id").collect::<Vec<_>>(), [b"2", b"4"]);
}

#[test]
fn a_response_is_framed_by_its_status_its_fields_and_the_method() {
    let body = |method, head| response(method, head).map(|response| response.body);
    let sized = "200 OK\r\nContent-Length: 5";
    assert_eq!(body(Method::GET, sized), Ok(Framing::Length(5)));
    assert_eq!(body(Method::HEAD, sized), Ok(Framing::Length(0)));
    assert_eq!(body(Method::GET, "200 OK"), Ok(Framing::UntilClose));
    assert_eq!(
        body(Method::GET, "304 Not Modified"),
        Ok(Framing::Length(0))
    );
    let both = "200 OK\r\nContent-Length: 5\r\nTransfer-Encoding: chunked";
    assert_eq!(body(Method::GET, both), Err(Malformed::Framing));
}

#[test]
fn loose_chunk_syntax_is_refused() {
    let endless = format!("1;{}", "x".repeat(20_000));
    for body in [
        "1\nx\r\n",
        "1\r\nx\n",
        "1\r\nxy\r\n",
        "1;a\nb\r\n",
        "-1\r\n",
        "0x1\r\n",
        "1 1\r\n",
        "10000000000000000\r\n",
        "0\r\n\n",
        &endless,
    ] {
        let decoded = Decoder::new(Framing::Chunked).decode(body.as_bytes(), |_| {});
        assert_eq!(decoded, Err(Malformed::Framing), "{body:.20?}");
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::default() })]

    #[test]
    fn chunks_decode_to_their_data_wherever_they_are_split(
        chunks in prop::collection::vec(prop::collection::vec(any::<u8>(), 1..40), 0..6),
        step in 1..50usize,
    ) {
        let mut encoded = Vec::new();
        for chunk in &chunks {
            Framing::Chunked.encode(&Frame::new(&chunk[..], false), &mut encoded).unwrap();
        }
        encoded.extend_from_slice(b"0;last\r\nSum: 1\r\n\r\n");
        let length = encoded.len();
        encoded.extend_from_slice(b"GET /next");

        let (mut decoder, mut data, mut used) = (Decoder::new(Framing::Chunked), Vec::new(), 0);
        for piece in encoded.chunks(step) {
            used += decoder.decode(piece, |piece| data.extend_from_slice(piece)).unwrap();
        }

        let trailers = decoder.take_trailers().unwrap();
        prop_assert_eq!(trailers.named("sum"), Some(&b"1"[..]));
        prop_assert_eq!((used, data), (length, chunks.concat()));
    }
}

#[tokio::test(start_paused = true)]
async fn each_wait_gets_its_own_limit_wherever_the_alarm_was_left() {
    let mut timer = Timer::default();
    for (earlier, limit, same_task) in
        [(1, 60, true), (60, 1, true), (1, 60, false), (60, 1, false)]
    {
        let never = |_: &mut Context<'_>| Poll::<()>::Pending;
        let mut abandoned = Box::pin(timer.within(Duration::from_secs(earlier), never));
        if same_task {
            assert!(futures::poll!(&mut abandoned).is_pending());
        } else {
            assert_eq!((&mut abandoned).now_or_never(), None);
        }
        drop(abandoned);

        let (start, limit) = (Instant::now(), Duration::from_secs(limit));
        assert_eq!(timer.within(limit, never).await, None);
        assert_eq!(start.elapsed(), limit);
    }
}
