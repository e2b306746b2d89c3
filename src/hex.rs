//! Sixteen bytes as text.

pub fn digits(bytes: [u8; 16]) -> [u8; 32] {
    // Arithmetic and no table, so that it is compiled to vector instructions.
    let digit = |value: u8| value + if value < 10 { b'0' } else { b'a' - 10 };
    let mut text = [0; 32];
    for (pair, byte) in text.chunks_exact_mut(2).zip(bytes) {
        pair.copy_from_slice(&[digit(byte >> 4), digit(byte & 15)]);
    }
    text
}
