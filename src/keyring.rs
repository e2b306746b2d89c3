//! The keys that come from the top-level `secret`. Each purpose has keys of its own, so nothing that
//! is made for one is valid for another.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::config::{Secret, Secrets};
use crate::hex;

const SALT_LENGTH: usize = 16;

#[derive(Clone, Copy)]
pub enum Purpose {
    Cookie,
    Hint,
    Ticket,
    Acme,
}

impl Purpose {
    /// Part of a format: with another label, nothing that was issued would be honoured.
    fn label(self) -> &'static [u8] {
        match self {
            Self::Cookie => b"cirque key v1 cookie",
            Self::Hint => b"cirque key v1 hint",
            Self::Ticket => b"cirque key v1 ticket",
            Self::Acme => b"cirque key v1 acme",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Issuing,
    /// The issuing key has taken its place.
    Older,
    /// Other replicas may be issuing with it already.
    Accepted,
}

pub struct Key {
    pub role: Role,
    mac: Hmac<Sha256>,
}

/// One for each secret. If there is an issuing key, it is the first.
pub fn derive(secrets: &Secrets, purpose: Purpose) -> Box<[Key]> {
    let key = |(secret, role): (&Secret, Role)| {
        // HKDF's extraction (RFC 5869), with the purpose as its salt.
        let derived = hmac(purpose.label()).chain_update(secret.expose());
        let mac = hmac(&derived.finalize().into_bytes());
        Key { role, mac }
    };
    let roles = std::iter::once(Role::Issuing).chain(std::iter::repeat(Role::Older));
    let accepted = secrets.accept.iter().map(|it| (it, Role::Accepted));
    (secrets.issue.iter().zip(roles).chain(accepted))
        .map(key)
        .collect()
}

/// For a key of at most one block, which HMAC pads with zeros.
fn hmac(key: &[u8]) -> Hmac<Sha256> {
    let block: [u8; 64] = std::array::from_fn(|index| key.get(index).copied().unwrap_or(0));
    Hmac::new(&block.into())
}

impl Key {
    /// For random bytes of this process's own, in place of a secret.
    pub fn from_random(bytes: &[u8; 32]) -> Self {
        let (role, mac) = (Role::Issuing, hmac(bytes));
        Self { role, mac }
    }

    /// A random salt, and then `plain` in AES-256-GCM. It opens only with the same `context`.
    pub fn encrypt(&self, context: &[u8], plain: &[u8]) -> Option<Vec<u8>> {
        let (mut salt, mut text) = ([0; SALT_LENGTH], plain.to_vec());
        aws_lc_rs::rand::fill(&mut salt).ok()?;
        let (cipher, nonce) = self.cipher(&salt, context)?;
        (cipher.seal_in_place_append_tag(nonce, Aad::empty(), &mut text)).ok()?;
        Some([&salt[..], &text].concat())
    }

    pub fn decrypt(&self, context: &[u8], encrypted: &[u8]) -> Option<Vec<u8>> {
        let (salt, text) = encrypted.split_first_chunk()?;
        let ((cipher, nonce), mut text) = (self.cipher(salt, context)?, text.to_vec());
        let length = cipher
            .open_in_place(nonce, Aad::empty(), &mut text)
            .ok()?
            .len();
        text.truncate(length);
        Some(text)
    }

    /// Each salt gives a key that is used once, so the nonce need not vary.
    fn cipher(&self, salt: &[u8; SALT_LENGTH], context: &[u8]) -> Option<(LessSafeKey, Nonce)> {
        let key = self.mac.clone().chain_update(salt).chain_update(context);
        let key = UnboundKey::new(&AES_256_GCM, &key.finalize().into_bytes()).ok()?;
        Some((LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12])))
    }

    /// Authenticates the words, joined by spaces. Only the last may hold a space itself.
    pub fn tag(&self, words: &[&[u8]]) -> Tag {
        let mut mac = self.mac.clone();
        for (index, word) in words.iter().enumerate() {
            if index > 0 {
                mac.update(b" ");
            }
            mac.update(word);
        }
        let whole = mac.finalize().into_bytes();
        Tag(hex::digits(std::array::from_fn(|index| whole[index])))
    }
}

/// The first half of an HMAC-SHA-256, in hexadecimal. Two are compared in constant time.
#[derive(Clone, Copy, Debug)]
pub struct Tag(pub [u8; Self::LENGTH]);

impl Tag {
    pub const LENGTH: usize = 32;

    /// As a client has sent it.
    pub fn read(text: &[u8]) -> Option<Self> {
        text.try_into().ok().map(Self)
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}

impl PartialEq for Tag {
    fn eq(&self, other: &Self) -> bool {
        let pairs = self.0.iter().zip(&other.0);
        let difference = pairs.fold(0, |bits, (ours, theirs)| bits | (ours ^ theirs));
        difference.ct_eq(&0).into()
    }
}

impl Eq for Tag {}

impl std::hash::Hash for Tag {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write(&self.0);
    }
}
