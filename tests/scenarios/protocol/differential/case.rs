//! What a client and a backend say on one connection, made from a seed.
//!
//! However broken a message is, it never leaves its reader waiting for more.

use fastrand::Rng;

use super::message::Octets;
use super::stateful::Feature;
use crate::harness::pattern;

const METHODS: &str = "GET|GET|GET|HEAD|HEAD|POST|POST|PUT|DELETE|OPTIONS|PATCH|PURGE|get";
const TARGETS: &str = "/|/a/b?c=d&e|/?|//a/../%2e/b|/%zz%00|/a;b=[c]|/é?é|/{a}?\"b\"|/a\\b^|\
    /edited|/edited/a/../b?c|/compressed|/compressed|/compressed|/moved/a?b";
const PATHS: &str = "/|/a/b?c=d|/edited/a|/compressed|/compressed|/moved";
const ODD_TARGETS: &str = "*|http://a.test/b?c|/a#b|/a b|a|/<a>|/`";
const HOSTS: &str = "Host: a.test|Host: a.test|host:A.test:80 |HOST: [::1]:8|Host:";
const ODD_HOSTS: &str = "X-No-Host: 1|Host: a\r\nHost: a|Host: u@a|Host: a b|Host : a";
const FIELDS: &str = "X-A: 1|x-a: 2|X-A:|X-b:\t a  b \t|X_C: é|!#$%&'*+.^`~: a|Keep-Alive: timeout=5|\
    Connection: keep-alive|Connection: Keep-Alive|Proxy-Connection: close|Trailer: X-Sum|\
    Cache-Control: no-cache|Content-Type: text/plain|Via: 1.1 a";
const REQUEST_FIELDS: &str = "Cookie: a=1|Cookie: b=2; c|TE: trailers|Range: bytes=0-1|\
    X-Forwarded-For: 192.0.2.1|Forwarded: for=a|X-Request-Id: mine|X-Request-Id: not mine|\
    Proxy-Authorization: a|If-None-Match: \"a\"|Content-Type: application/grpc|HTTP2-Settings: a";
const RESPONSE_FIELDS: &str = "Set-Cookie: a=1|Set-Cookie: b=2|ETag: \"a\"|Vary: Cookie|Server: a|\
    Date: Sun, 06 Nov 1994 08:49:37 GMT|Content-Type: text/event-stream|Upgrade: h2c|X-D : 1|\
    Connection: X-A|Location: /a|Proxy-Authenticate: a";
const ODD_FIELDS: &str = "Connection: close|Connection: close|Connection: x-a, close|Connection:|\
    Connection: keep-alive\r\nConnection: close|Expect: 100-continue|Upgrade: h2c|\
    X-A: 1\r\n folded|X-A: 1\nX-B: 2|X-A: 1\rX-B: 2|No colon|: no name";
const BAD_FRAMING: &str = "Content-Length: 1\r\nTransfer-Encoding: chunked|Content-Length: 1, 1|\
    Content-Length: 1\r\nContent-Length: 2|Content-Length: +1|Content-Length: -1|Content-Length:|\
    Content-Length: 0x1|Content-Length: 99999999999999999999|Transfer-Encoding: gzip, chunked|\
    Transfer-Encoding: identity";
const STATUSES: &str = "200 OK|200 OK|200 OK|200 OK|200|200 |200 Très bien|200  a\tb |201 Made|\
    204 No Content|205 Reset|206 Part|301 Moved|304 Not Modified|404 Nope|503 Busy|599|999 Odd";
/// A 206 or a 304 that nobody asked for would have the cache fetch the whole in the background.
const WHOLE_STATUSES: &str = "200 OK|200 OK|200 OK|200 OK|200 Très bien|201 Made|204 No Content|\
    301 Moved|404 Nope|503 Busy";
const ODD_STATUS_LINES: &str = "HTTP/1.1 101 Switching|HTTP/1.1 20 OK|HTTP/1.1 099 Low|\
    HTTP/1.1 2000|HTTP/2 200|HTTP/1.1  200 OK|ICY 200 OK";
const INTERIM: &str = "100 Continue|102|103 Early Hints\r\nLink: </a>|199 Odd\r\nContent-Length: 3|\
    103 Hints\r\nConnection: close|103 Hints\r\nTransfer-Encoding: chunked";
const BAD_CHUNKS: &str = "z\r\n|1\nx\r\n|1\r\nxy\r\n|-1\r\n|10000000000000000\r\n|0\r\n\n|\
    00000000000000001\r\nx\r\n0\r\n\r\n";
const STRAY_BYTES: &[u8] = b"\0\t\r \"#%:\x7f\x80\xff";

/// Around what the express lane holds and sends at once, and beyond `limits.body_size`.
const LARGE: [usize; 6] = [32_768, 65_535, 65_536, 65_537, 140_000, 200_000];

#[derive(Debug)]
pub struct Case {
    pub turns: Vec<Turn>,
}

#[derive(Clone, Debug)]
pub struct Turn {
    pub request: Pieces,
    pub method: &'static str,
    /// What an HTTP/2 client sends, with the method, in place of `request`.
    pub stream: Stream,
    /// The next request is sent without waiting for this one's response.
    pub pipelines: bool,
    pub response: Pieces,
    /// Sent in place of `response` if the request has `If-None-Match`.
    pub not_modified: Option<Pieces>,
    pub backend_closes: bool,
}

#[derive(Clone, Debug)]
pub struct Stream {
    pub path: String,
    pub fields: Vec<String>,
    /// The last ends the stream, and may be empty. With none, the head ends it.
    pub data: Vec<Octets>,
}

impl Stream {
    fn without_body(path: &str) -> Self {
        Self {
            path: path.into(),
            fields: Vec::new(),
            data: Vec::new(),
        }
    }
}

/// Bytes, as they are split between writes.
#[derive(Clone, Debug)]
pub struct Pieces(pub Vec<Octets>);

impl Pieces {
    /// The end of each goes in one write with the start of the next.
    pub fn joined<'a>(all: impl Iterator<Item = &'a Self>) -> Self {
        let mut joined = vec![Octets(Vec::new())];
        for Self(pieces) in all {
            joined.last_mut().unwrap().0.extend(&pieces[0].0);
            joined.extend_from_slice(&pieces[1..]);
        }
        Self(joined)
    }
}

impl Case {
    /// Requests that have nothing to do with each other, and may be broken.
    pub fn new(seed: u64) -> Self {
        let mut dice = Dice(Rng::with_seed(seed));
        let turns = (0..dice.0.usize(1..=3)).map(|index| dice.turn(index));
        Self {
            turns: turns.collect(),
        }
    }

    /// Valid requests, whose answers depend on what `feature` kept of the earlier ones.
    pub fn using(feature: &Feature, seed: u64) -> Self {
        let mut dice = Dice(Rng::with_seed(seed));
        let turns = (0..4).map(|index| dice.turn_using(feature, seed, index));
        Self {
            turns: turns.collect(),
        }
    }
}

struct Dice(Rng);

impl Dice {
    fn one_in(&mut self, times: u32) -> bool {
        self.0.u32(..times) == 0
    }

    fn pick(&mut self, choices: &'static str) -> &'static str {
        let choices: Vec<_> = choices.split('|').collect();
        self.0.choice(choices).unwrap()
    }

    fn mostly(&mut self, usual: &'static str, odd: &'static str) -> &'static str {
        let choices = if self.one_in(30) { odd } else { usual };
        self.pick(choices)
    }

    fn turn(&mut self, index: usize) -> Turn {
        let (method, pipelines) = (self.pick(METHODS), self.one_in(3));
        let (request, is_head) = (self.request(method, index), method == "HEAD");
        // A request that arrives after the close resets the connection, and a large response might
        // still be on its way then.
        let body = self.body(!pipelines);
        let (response, backend_closes) = self.response(is_head, STATUSES, "", &body);
        Turn {
            request: self.split(&request),
            response: self.split(&response),
            method,
            stream: {
                let path = self.pick(PATHS);
                // On dice of its own, so that it does not change the turns that follow.
                Self(self.0.clone()).stream(path)
            },
            not_modified: None,
            pipelines,
            backend_closes,
        }
    }

    fn turn_using(&mut self, feature: &Feature, seed: u64, index: usize) -> Turn {
        let mut pick = |choices| self.pick(choices).replace("SEED", &seed.to_string());
        let (path, fields) = (pick(feature.path), pick(feature.request_fields));
        let response_fields = pick(feature.response_fields) + "\r\n";
        let method = self.pick(if index == 0 { "GET" } else { feature.methods });
        let mut stream = match method {
            "POST" => self.stream(&path),
            _ => Stream::without_body(&path),
        };
        stream.fields.extend(fields.lines().map(String::from));
        let mut request = format!(
            "{method} {path} HTTP/1.1\r\nHost: a.test\r\nX-Turn: {index}\r\n\
            Accept-Encoding: gzip\r\n{fields}\r\n"
        )
        .into_bytes();
        let upload = self.body(false);
        request.extend(match method {
            "POST" if self.0.bool() => self.sized(&upload),
            "POST" => [self.chunks(&upload), self.last_chunk()].concat(),
            _ => b"\r\n".into(),
        });
        let body = self.body(true);
        let (response, backend_closes) =
            self.response(method == "HEAD", WHOLE_STATUSES, &response_fields, &body);
        let not_modified = format!("HTTP/1.1 304 Not Modified\r\n{response_fields}\r\n");
        Turn {
            request: self.split(&request),
            response: self.split(&response),
            method,
            stream,
            not_modified: self.0.bool().then(|| self.split(not_modified.as_bytes())),
            pipelines: false,
            backend_closes,
        }
    }

    fn stream(&mut self, path: &str) -> Stream {
        let (mut stream, body) = (Stream::without_body(path), self.body(true));
        match self.0.u8(..4) {
            0 => stream
                .fields
                .push(format!("content-length: {}", body.len())),
            // Whether an empty one counts as a body depends on when its end arrives, and how much of
            // one over the limit reaches the backend is open too.
            1 if (1..150_000).contains(&body.len()) => {}
            _ => return stream,
        }
        stream.data = self.split(&body).0;
        stream.data.retain(|piece| !piece.0.is_empty());
        if self.0.bool() {
            stream.data.push(Octets(Vec::new()));
        }
        stream
    }

    fn request(&mut self, method: &str, index: usize) -> Vec<u8> {
        let target = self.mostly(TARGETS, ODD_TARGETS);
        let version = self.mostly("HTTP/1.1", "HTTP/1.0|HTTP/1.0|HTTP/1.2|http/1.1");
        let (before, host) = (self.mostly("", "\r\n|\n"), self.mostly(HOSTS, ODD_HOSTS));
        let mut out = format!("{before}{method} ").into_bytes();
        out.extend(self.damaged(target));
        out.extend(format!(" {version}\r\n{host}\r\nX-Turn: {index}\r\n").bytes());
        out.extend(b"Accept-Encoding: gzip\r\n");
        out.extend(self.fields(REQUEST_FIELDS));
        let body = self.body(true);
        out.extend(match self.0.u8(..40) {
            0 => format!("{}\r\n\r\n", self.pick(BAD_FRAMING)).into(),
            1..3 if body.len() < 150_000 => [self.chunks(&body), self.last_chunk()].concat(),
            3..20 => self.sized(&body),
            _ => b"\r\n".into(),
        });
        out
    }

    /// With whether the backend closes the connection after it.
    fn response(
        &mut self,
        is_head: bool,
        statuses: &'static str,
        fields: &str,
        body: &[u8],
    ) -> (Vec<u8>, bool) {
        let mut out = Vec::new();
        while self.one_in(8) {
            out.extend(format!("HTTP/1.1 {}\r\n\r\n", self.pick(INTERIM)).bytes());
        }
        let (version, status) = (self.mostly("HTTP/1.1", "HTTP/1.0"), self.pick(statuses));
        out.extend(match self.one_in(40) {
            true => format!("{}\r\n", self.pick(ODD_STATUS_LINES)).into_bytes(),
            false => format!("{version} {status}\r\n").into(),
        });
        if self.0.bool() {
            out.extend(b"Content-Type: text/html\r\n");
        }
        out.extend(fields.bytes());
        out.extend(self.fields(RESPONSE_FIELDS));
        if self.one_in(40) {
            out.truncate(self.0.usize(..out.len()) * self.0.usize(..2));
            return (out, true);
        }
        let (mut rest, closes) = self.framed(body);
        let has_body = !is_head && !matches!(&status[..3], "204" | "304");
        if !has_body {
            let fields = memchr::memmem::find(&[b"\r\n", &*rest].concat(), b"\r\n\r\n");
            rest.truncate(fields.unwrap() + 2);
        }
        ([out, rest].concat(), closes && has_body)
    }

    /// A response from its framing fields on, and whether the connection ends with it.
    fn framed(&mut self, body: &[u8]) -> (Vec<u8>, bool) {
        let mut whole = match self.0.u8(..40) {
            0 => return (format!("{}\r\n\r\n", self.pick(BAD_FRAMING)).into(), false),
            1 => [self.chunks(body), self.pick(BAD_CHUNKS).into()].concat(),
            2..8 => return ([b"\r\n", body].concat(), true),
            8..20 => [self.chunks(body), self.last_chunk()].concat(),
            _ => self.sized(body),
        };
        let breaks_off = !body.is_empty() && self.one_in(20);
        if breaks_off {
            whole.truncate(whole.len() - self.0.usize(1..=body.len()));
        }
        (whole, breaks_off)
    }

    fn fields(&mut self, particular: &'static str) -> Vec<u8> {
        let mut out = Vec::new();
        for _ in 0..self.0.usize(..6) {
            let usual = if self.0.bool() { FIELDS } else { particular };
            let field = self.mostly(usual, ODD_FIELDS);
            out.extend(self.damaged(field));
            out.extend(b"\r\n");
        }
        match self.0.u8(..100) {
            0 => out.extend("X-Many: a\r\n".repeat(self.0.usize(245..260)).bytes()),
            1 => out.extend(format!("X-Long: {}\r\n", "a".repeat(self.0.usize(..90_000))).bytes()),
            _ => {}
        }
        out
    }

    fn damaged(&mut self, text: &str) -> Vec<u8> {
        let mut bytes = text.as_bytes().to_vec();
        if self.one_in(40) {
            let stray = *self.0.choice(STRAY_BYTES).unwrap();
            bytes.insert(self.0.usize(..=bytes.len()), stray);
        }
        bytes
    }

    fn body(&mut self, may_be_large: bool) -> Vec<u8> {
        let length = match self.0.u8(..8) {
            0 => 0,
            1 if may_be_large => self.0.choice(LARGE).unwrap(),
            2..4 => self.0.usize(..4000),
            _ => self.0.usize(..40),
        };
        pattern(length).into()
    }

    fn sized(&mut self, body: &[u8]) -> Vec<u8> {
        let name =
            self.pick("Content-Length: |Content-Length: |content-length:|CONTENT-LENGTH: 00");
        let field = format!("{name}{}\r\n", body.len());
        let field = field.repeat(1 + usize::from(self.one_in(40)));
        [field.as_bytes(), b"\r\n", body].concat()
    }

    /// All but the last.
    fn chunks(&mut self, mut body: &[u8]) -> Vec<u8> {
        let field = self.pick("Transfer-Encoding: chunked|transfer-encoding:Chunked ");
        let mut out = format!("{field}\r\n\r\n").into_bytes();
        while !body.is_empty() {
            let data = body.split_off(..self.0.usize(1..=body.len())).unwrap();
            let zeroes = self.mostly("", "0|00000000000");
            let extension = self.mostly("", ";a|;a=\"b;c\"| ;a| |\t|;é");
            out.extend(format!("{zeroes}{:X}{extension}\r\n", data.len()).bytes());
            out.extend([data, b"\r\n"].concat());
        }
        out
    }

    fn last_chunk(&mut self) -> Vec<u8> {
        let odd = "0;a\r\n|000\r\n|0\r\nX-Sum: 1\r\nX-A: 2\r\n|0\r\nNo colon\r\n|0\r\n a\r\n";
        let lines = if self.one_in(4) {
            self.pick(odd)
        } else {
            "0\r\n"
        };
        format!("{lines}\r\n").into()
    }

    /// Mostly near either end, where the syntax is.
    fn split(&mut self, bytes: &[u8]) -> Pieces {
        let mut cuts = vec![0, bytes.len()];
        for _ in 0..self.0.usize(..4) {
            cuts.push(match self.0.u8(..3) {
                0 => self.0.usize(..=bytes.len().min(200)),
                1 => bytes.len().saturating_sub(self.0.usize(..8)),
                _ => self.0.usize(..=bytes.len()),
            });
        }
        cuts.sort_unstable();
        let pieces = cuts.windows(2).map(|cut| &bytes[cut[0]..cut[1]]);
        Pieces(pieces.map(|piece| Octets(piece.into())).collect())
    }
}
