//! The escaping of an HTTP/2 request's path.

use crate::wire::hpack::rewrite;

/// Takes the input as a `HEADERS` frame's flags and payload.
pub fn headers_frame(input: &[u8]) {
    let Some((flags, payload)) = input.split_first() else {
        return;
    };
    let length = |payload: &[u8]| (payload.len() as u32).to_be_bytes()[1..].to_vec();
    let frame = [&*length(payload), &[1, *flags, 0, 0, 0, 1], payload].concat();
    if let Some(new) = rewrite(&frame) {
        assert_eq!(new[..3], length(&new[9..]));
        assert_eq!(new[3..9], frame[3..9]);
        assert_eq!(rewrite(&new), None);
    }
}
