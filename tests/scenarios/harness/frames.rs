//! An HTTP/2 client as bare frames, which may break the rules.

use std::collections::HashMap;
use std::net::SocketAddr;

use bytes::{Buf, BufMut, Bytes};
use h2::Reason;

use super::Wire;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const CONTINUATION: u8 = 9;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
const INITIAL_WINDOW_SIZE: u16 = 4;
const DEFAULT_WINDOW: u32 = 65_535;
/// `:status: 200` and `:status: 400` in HPACK's static table.
const STATUS_200: u8 = 0x88;
const STATUS_400: u8 = 0x8c;

/// Frames are queued, and go out in one write when something is awaited.
pub struct Frames {
    pub wire: Wire,
    queued: Vec<u8>,
    /// The peer's, by their numbers, as of the last [`round_trip`](Self::round_trip).
    pub settings: HashMap<u16, u32>,
    /// Window updates less the data sent, for each stream and, under 0, for the connection.
    credit: HashMap<u32, i64>,
}

#[derive(Debug, PartialEq)]
pub enum Heard {
    Ok(u32),
    BadRequest(u32),
    OtherHead(u32),
    Reset(u32, Reason),
    GoAway(Reason),
}

impl Frames {
    pub async fn connect(address: SocketAddr) -> Self {
        let wire = Wire::connect(address).await;
        let queued = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec();
        let mut frames = Self {
            wire,
            queued,
            settings: HashMap::new(),
            credit: HashMap::new(),
        };
        frames.queue(SETTINGS, 0, 0, b"");
        frames
    }

    /// A head with these fields, and whichever of the pseudo-fields they leave out.
    pub fn head(&mut self, stream: u32, fields: &[(&str, &str)], last: bool) {
        let usual = [
            (":method", "POST"),
            (":scheme", "http"),
            (":authority", "cirque.test"),
            (":path", "/"),
        ];
        let missing = |(name, _): &&(&str, &str)| fields.iter().all(|(given, _)| given != name);
        let block = encode(usual.iter().filter(missing).chain(fields));
        self.queue(HEADERS, END_HEADERS | u8::from(last), stream, &block);
    }

    /// A whole GET, whose path need not be text.
    pub fn get(&mut self, stream: u32, path: &[u8]) {
        let fields: [(_, &[u8]); 4] = [
            (":method", b"GET"),
            (":scheme", b"http"),
            (":authority", b"cirque.test"),
            (":path", path),
        ];
        self.queue(HEADERS, END_HEADERS | END_STREAM, stream, &encode(&fields));
    }

    pub fn trailers(&mut self, stream: u32, fields: &[(&str, &str)]) {
        self.queue(HEADERS, END_HEADERS | END_STREAM, stream, &encode(fields));
    }

    /// A head in this many frames, none of which is its last.
    pub fn unfinished_head(&mut self, stream: u32, frames: usize) {
        self.queue(HEADERS, 0, stream, &encode(&[(":method", "GET")]));
        (1..frames).for_each(|_| self.queue(CONTINUATION, 0, stream, b""));
    }

    pub fn data(&mut self, stream: u32, data: &str, last: bool) {
        for window in [0, stream] {
            *self.credit.entry(window).or_default() -= data.len() as i64;
        }
        self.queue(DATA, last.into(), stream, data.as_bytes());
    }

    pub fn cancel(&mut self, stream: u32) {
        let reason = u32::from(Reason::CANCEL).to_be_bytes();
        self.queue(RST_STREAM, 0, stream, &reason);
    }

    pub fn ping(&mut self) {
        self.queue(PING, 0, 0, &[0; 8]);
    }

    /// Pings, and takes note of the settings and window updates that come before the answer.
    pub async fn round_trip(&mut self) {
        self.ping();
        self.flush().await;
        loop {
            let (kind, flags, stream, mut payload) = self.read_frame().await;
            match (kind, flags) {
                (PING, ACK) => return,
                (SETTINGS, 0) => {
                    while payload.has_remaining() {
                        self.settings.insert(payload.get_u16(), payload.get_u32());
                    }
                    self.queue(SETTINGS, ACK, 0, b"");
                }
                (WINDOW_UPDATE, _) => {
                    *self.credit.entry(stream).or_default() += i64::from(payload.get_u32());
                }
                (HEADERS | RST_STREAM | GOAWAY, _) => panic!("frame {kind} on stream {stream}"),
                _ => {}
            }
        }
    }

    /// How much may be sent on `stream`, or on the connection if it is 0.
    pub fn window(&self, stream: u32) -> usize {
        let advertised = self.settings.get(&INITIAL_WINDOW_SIZE);
        let initial = advertised
            .filter(|_| stream != 0)
            .unwrap_or(&DEFAULT_WINDOW);
        let credit = self.credit.get(&stream).unwrap_or(&0);
        (i64::from(*initial) + credit).try_into().unwrap()
    }

    /// Lets this much more come on `stream`, or on the connection if it is 0.
    pub fn allow(&mut self, stream: u32, length: usize) {
        self.queue(WINDOW_UPDATE, 0, stream, &(length as u32).to_be_bytes());
    }

    pub fn go_away(&mut self) {
        self.queue(GOAWAY, 0, 0, &[0; 8]);
    }

    /// The rest of the only open stream's body, with each frame of it acknowledged.
    pub async fn body(&mut self) -> Vec<u8> {
        let mut body = Vec::new();
        loop {
            let (kind, flags, _, payload) = self.read_frame().await;
            if kind == DATA {
                body.extend_from_slice(&payload);
                if flags & END_STREAM != 0 {
                    return body;
                }
                self.allow(0, payload.len());
                self.flush().await;
            }
        }
    }

    /// Its kind, flags, stream and payload.
    async fn read_frame(&mut self) -> (u8, u8, u32, Bytes) {
        let mut head = self.wire.read(9).await;
        let payload = self.wire.read(head.get_uint(3) as usize).await;
        (head.get_u8(), head.get_u8(), head.get_u32(), payload)
    }

    fn queue(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        self.queued.put_uint(payload.len() as u64, 3);
        self.queued.put_slice(&[kind, flags]);
        self.queued.put_u32(stream);
        self.queued.put_slice(payload);
    }

    /// `false` if the peer has gone.
    pub async fn flush(&mut self) -> bool {
        self.wire.try_send(std::mem::take(&mut self.queued)).await
    }

    /// The next head, reset or GOAWAY.
    pub async fn hear(&mut self) -> Heard {
        self.flush().await;
        loop {
            let (kind, _, stream, payload) = self.read_frame().await;
            let reason = |at| Reason::from(payload.slice(at..).get_u32());
            return match (kind, payload.first()) {
                (HEADERS, Some(&STATUS_200)) => Heard::Ok(stream),
                (HEADERS, Some(&STATUS_400)) => Heard::BadRequest(stream),
                (HEADERS, _) => Heard::OtherHead(stream),
                (RST_STREAM, _) => Heard::Reset(stream, reason(0)),
                (GOAWAY, _) => Heard::GoAway(reason(4)),
                _ => continue,
            };
        }
    }
}

/// As literals, each short enough for its length to fit in one byte.
fn encode<'a, V: AsRef<[u8]> + 'a>(fields: impl IntoIterator<Item = &'a (&'a str, V)>) -> Vec<u8> {
    let mut block = Vec::new();
    for (name, value) in fields {
        block.put_u8(0);
        for text in [name.as_bytes(), value.as_ref()] {
            assert!(text.len() < 127);
            block.put_u8(text.len() as u8);
            block.put_slice(text);
        }
    }
    block
}
