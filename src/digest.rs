//! One SHA-256 of several byte strings.

use openssl::sha::Sha256;

pub type Digest = [u8; 32];

/// No two lists of parts have the same one.
pub fn digest<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Digest {
    let mut hasher = Sha256::new();
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes());
        hasher.update(part);
    }
    hasher.finish()
}
