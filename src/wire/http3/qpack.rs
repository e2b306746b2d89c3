//! Escapes the `:path` of a head that `h3` has refused, as [`hpack`](crate::wire::hpack) does for HTTP/2.

use bytes::Bytes;

use super::frames::{HEADERS, write_header};
use crate::wire::hpack::{Literal, read_integer};

/// Where `:path` is in QPACK's static table.
const PATH_INDEX: usize = 1;
/// Pseudo-fields come first.
const PSEUDO_FIELDS: usize = 5;

/// `None` if the path of this `HEADERS` frame needs no escaping.
pub fn with_path_escaped(frame: &[u8]) -> Option<Bytes> {
    let length_at = |at: usize| Some(1 << (frame.get(at)? >> 6));
    let block = frame.get(length_at(0)? + length_at(length_at(0)?)?..)?;
    let block = find_path(block)?.escaped_in(block)?;
    let mut new = Vec::new();
    write_header(HEADERS, block.len(), &mut new);
    Some([new, block].concat().into())
}

/// RFC 9204, section 4.5, without the forms that need a dynamic table.
fn find_path(block: &[u8]) -> Option<Literal> {
    // After the Required Insert Count and the Base, which are 0.
    let mut at = 2;
    for _ in 0..PSEUDO_FIELDS {
        let is_path = match block.get(at)? {
            0x80.. => {
                read_integer(block, &mut at, 0x3f)?;
                continue;
            }
            0x40.. => read_integer(block, &mut at, 0x0f)? == PATH_INDEX,
            _ => {
                Literal::read_with(block, &mut at, 0x07)?.text(block, &mut Vec::new())? == b":path"
            }
        };
        let value = Literal::read(block, &mut at)?;
        if is_path {
            return Some(value);
        }
    }
    None
}
