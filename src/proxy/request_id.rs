//! The id that ties a request's line in the log to what its backend logs.

use crate::hex;
use crate::wire::{Known, Request};

const MAX_LENGTH: usize = 128;

/// `None` when the request brought one that can be kept.
pub struct RequestId(Option<[u8; 32]>);

impl RequestId {
    pub fn new(request: &Request) -> Self {
        let harmless = |b: &u8| b.is_ascii_alphanumeric() || b"-_.:+/=@".contains(b);
        let fit = |id: &[u8]| (1..=MAX_LENGTH).contains(&id.len()) && id.iter().all(harmless);
        if request.fields.get(Known::XRequestId).is_some_and(fit) {
            return Self(None);
        }
        Self(Some(hex::digits(fastrand::u128(..).to_le_bytes())))
    }

    pub fn of<'a>(&'a self, request: &'a Request) -> &'a [u8] {
        match &self.0 {
            Some(made) => made,
            None => request.fields.get(Known::XRequestId).unwrap_or_default(),
        }
    }
}
