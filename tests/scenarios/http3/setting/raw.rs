//! HTTP/3 as frames on QUIC streams: a client that may break the rules.

use std::collections::HashMap;

use httlib_huffman::DecoderSpeed;
use quinn::{
    Connection, ConnectionError, ReadError, ReadToEndError, RecvStream, SendStream, VarInt,
};
use quinn_proto::coding::Codec;
use tokio::io::AsyncReadExt;

use super::{Fields, GOAWAY, H3_NO_ERROR, H3_REQUEST_CANCELLED, HEADERS, HOST, SETTINGS};
use super::{eventually, patiently};

const CONTROL_STREAM: u8 = 0;
/// The entries for `:status` in QPACK's static table: from index 24, and from index 63.
const STATUSES: [&[u16]; 2] = [
    &[103, 200, 304, 404, 503],
    &[100, 204, 206, 302, 400, 403, 421, 425, 500],
];

/// One connection, which is closed when this is dropped.
pub struct RawClient {
    connection: Connection,
    own_control: SendStream,
    control: RecvStream,
    /// Dropping one would stop it, which is an error for QPACK's streams.
    _others: Vec<RecvStream>,
    /// The server's.
    pub settings: HashMap<u64, u64>,
}

/// How the server ended a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// In good order, after a response.
    Status(u16),
    /// In good order, with no response.
    Unanswered,
    Reset(u32),
    /// With the whole connection.
    Closed(u32),
}

impl RawClient {
    /// Exchanges SETTINGS.
    pub async fn over(connection: Connection) -> Self {
        let mut own_control = patiently(connection.open_uni()).await.unwrap();
        let preface = [vec![CONTROL_STREAM], frame(SETTINGS, "")].concat();
        patiently(own_control.write_all(&preface)).await.unwrap();

        let mut others = Vec::new();
        let mut control = loop {
            let mut stream = patiently(connection.accept_uni()).await.unwrap();
            match read_number(&mut stream).await {
                kind if kind == u64::from(CONTROL_STREAM) => break stream,
                _ => others.push(stream),
            }
        };
        let payload = read_frame(&mut control, SETTINGS).await;
        let (mut unread, mut settings) = (&payload[..], HashMap::new());
        while !unread.is_empty() {
            settings.insert(take_number(&mut unread), take_number(&mut unread));
        }
        Self {
            connection,
            own_control,
            control,
            _others: others,
            settings,
        }
    }

    /// Sends these bytes on a new stream, and leaves it open.
    pub async fn begin(&self, bytes: impl AsRef<[u8]>) -> RawStream {
        let (mut outgoing, incoming) = patiently(self.connection.open_bi()).await.unwrap();
        // A server that has seen enough may stop reading.
        let _ = patiently(outgoing.write_all(bytes.as_ref())).await;
        RawStream { outgoing, incoming }
    }

    /// As [`Self::begin`], and waits until a packet has left with them.
    pub async fn begin_apart(&self, bytes: impl AsRef<[u8]>) -> RawStream {
        let frames_sent = || self.connection.stats().frame_tx.stream;
        let before = frames_sent();
        let stream = self.begin(bytes).await;
        eventually(async || frames_sent() > before).await;
        stream
    }

    /// Sends these bytes and FIN on a new stream.
    pub async fn ask(&self, bytes: impl AsRef<[u8]>) -> RawStream {
        let mut stream = self.begin(bytes).await;
        stream.finish();
        stream
    }

    pub async fn outcome(&self, bytes: impl AsRef<[u8]>) -> Outcome {
        self.ask(bytes).await.outcome().await
    }

    /// Sends as much on the control stream as the server takes before it closes the connection.
    pub async fn send_control(&mut self, bytes: impl AsRef<[u8]>) {
        let _ = patiently(self.own_control.write_all(bytes.as_ref())).await;
    }

    /// Waits for the next GOAWAY, and gives the first stream that it turns away.
    pub async fn goaway(&mut self) -> u64 {
        take_number(&mut &read_frame(&mut self.control, GOAWAY).await[..])
    }

    pub async fn until_closed(&self) -> Outcome {
        closed(patiently(self.connection.closed()).await)
    }
}

impl Drop for RawClient {
    fn drop(&mut self) {
        self.connection.close(H3_NO_ERROR.into(), b"");
    }
}

pub struct RawStream {
    outgoing: SendStream,
    incoming: RecvStream,
}

impl RawStream {
    pub fn finish(&mut self) {
        let _ = self.outgoing.finish();
    }

    /// Sends STOP_SENDING.
    pub fn stop_reading(&mut self) {
        self.incoming.stop(H3_REQUEST_CANCELLED.into()).unwrap();
    }

    /// Sends RESET_STREAM.
    pub fn reset(&mut self) {
        self.outgoing.reset(H3_REQUEST_CANCELLED.into()).unwrap();
    }

    pub async fn outcome(&mut self) -> Outcome {
        let read = match patiently(self.incoming.read_to_end(usize::MAX)).await {
            Ok(read) => read,
            Err(ReadToEndError::Read(ReadError::Reset(reason))) => {
                return Outcome::Reset(code(reason));
            }
            Err(ReadToEndError::Read(ReadError::ConnectionLost(error))) => return closed(error),
            Err(error) => panic!("{error}"),
        };
        let mut unread = &read[..];
        while !unread.is_empty() {
            let (kind, length) = (take_number(&mut unread), take_number(&mut unread));
            if kind == HEADERS {
                return Outcome::Status(status(unread));
            }
            unread = &unread[length as usize..];
        }
        Outcome::Unanswered
    }
}

/// A frame's type and length, with no payload.
pub fn announce(kind: u64, length: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    for number in [kind, length as u64] {
        VarInt::from_u64(number).unwrap().encode(&mut bytes);
    }
    bytes
}

pub fn frame(kind: u64, payload: impl AsRef<[u8]>) -> Vec<u8> {
    [&announce(kind, payload.as_ref().len()), payload.as_ref()].concat()
}

/// The HEADERS frame of a request.
pub fn head(method: &str, path: &str, fields: Fields) -> Vec<u8> {
    let pseudo = [
        (":method", method),
        (":scheme", "https"),
        (":authority", HOST),
        (":path", path),
    ];
    headers(&[&pseudo, fields].concat())
}

/// A HEADERS frame of exactly these fields, each as a literal name and value.
pub fn headers(fields: Fields) -> Vec<u8> {
    let mut block = vec![0, 0];
    for (name, value) in fields {
        put_string(&mut block, 0b0010_0000, 3, name);
        put_string(&mut block, 0, 7, value);
    }
    frame(HEADERS, block)
}

/// The length has `bits` of the first byte, as in RFC 7541, section 5.1.
fn put_string(block: &mut Vec<u8>, flags: u8, bits: u32, text: &str) {
    let most = (1 << bits) - 1;
    block.push(flags | text.len().min(most) as u8);
    if let Some(mut rest) = text.len().checked_sub(most) {
        while rest >= 0x80 {
            block.push(0x80 | rest as u8);
            rest >>= 7;
        }
        block.push(rest as u8);
    }
    block.extend(text.bytes());
}

/// From the first line of a field section, which names `:status` by the static table.
fn status(block: &[u8]) -> u16 {
    let literal = match block[2..] {
        [0xff, beyond, ..] => return STATUSES[1][usize::from(beyond)],
        [index @ 0xd8..=0xdc, ..] => return STATUSES[0][usize::from(index - 0xd8)],
        [0x5f | 0x7f, _, ref literal @ ..] => literal,
        _ => panic!("there is no status in {block:x?}"),
    };
    let coded = &literal[1..][..usize::from(literal[0] & 0x7f)];
    let mut digits = Vec::new();
    match literal[0] & 0x80 {
        0 => digits.extend(coded),
        _ => httlib_huffman::decode(coded, &mut digits, DecoderSpeed::FiveBits).unwrap(),
    }
    String::from_utf8(digits).unwrap().parse().unwrap()
}

/// The payload of the next frame of this type.
async fn read_frame(stream: &mut RecvStream, wanted: u64) -> Vec<u8> {
    loop {
        let kind = read_number(stream).await;
        let mut payload = vec![0; read_number(stream).await as usize];
        patiently(stream.read_exact(&mut payload)).await.unwrap();
        if kind == wanted {
            return payload;
        }
    }
}

async fn read_number(stream: &mut RecvStream) -> u64 {
    let first = patiently(stream.read_u8()).await.expect("an open stream");
    let mut bytes = vec![first; 1 << (first >> 6)];
    patiently(stream.read_exact(&mut bytes[1..])).await.unwrap();
    take_number(&mut &bytes[..])
}

fn take_number(bytes: &mut &[u8]) -> u64 {
    VarInt::decode(bytes).unwrap().into_inner()
}

fn closed(error: ConnectionError) -> Outcome {
    match error {
        ConnectionError::ApplicationClosed(close) => Outcome::Closed(code(close.error_code)),
        _ => panic!("the connection ended with no code of HTTP/3: {error}"),
    }
}

fn code(number: VarInt) -> u32 {
    number.into_inner().try_into().unwrap()
}
