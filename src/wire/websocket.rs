//! The part of WebSocket's handshake that HTTP/1.1 has and HTTP/2 has not (RFC 8441, section 5).

use openssl::base64::encode_block;

pub const PROTOCOL: &[u8] = b"websocket";
pub const KEY: &str = "Sec-WebSocket-Key";
pub const ACCEPT: &str = "Sec-WebSocket-Accept";

pub fn new_key() -> String {
    encode_block(&fastrand::u128(..).to_le_bytes())
}

/// What a server answers to `key` (RFC 6455, section 4.2.2).
pub fn accept(key: &[u8]) -> String {
    let salted = [key, b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"].concat();
    encode_block(&openssl::sha::sha1(&salted))
}
