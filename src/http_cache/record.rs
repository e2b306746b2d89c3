//! A response as the disk and Redis hold it, but for its body. This is version 1 of the format.
//!
//! Numbers are little-endian, times are in microseconds, and a string follows its length in 4 bytes.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut};
use http::{Method, StatusCode, Version};
use tokio::time::Instant;

use super::freshness::Freshness;
use super::key::Key;
use super::object::{Content, Metadata, Object};
use super::reservation::Reservation;
use super::sharing::Requester;
use super::vary::Vary;
use crate::digest::Digest;
use crate::unix_time::since_epoch;
use crate::wire::{FieldSink, Fields, Response};

/// In place of a time that is not given.
const NO_TIME: u64 = u64::MAX;
const AUDIENCES: [Requester; 3] = [
    Requester::Anonymous,
    Requester::Recognised,
    Requester::Authorised,
];

#[derive(Clone)]
pub struct Record {
    /// For purges.
    pub url: Box<[u8]>,
    pub identity: Digest,
    pub head: Arc<Response>,
    /// Its scope is not written, and is empty when it has been read.
    pub metadata: Metadata,
    /// The size of its slices, if the body is in those.
    pub slice: Option<u64>,
}

impl Record {
    /// The record of `object`, and before it, if it has a `Vary`, the pointer to it.
    pub fn all_for(key: &Key, object: &Object) -> Vec<Self> {
        let record = Self {
            url: key.url().into(),
            identity: key.identity(object.metadata.variance),
            head: Arc::clone(&object.head),
            metadata: Metadata::clone(&object.metadata),
            slice: match object.content {
                Content::Sliced(size) => Some(size),
                _ => None,
            },
        };
        let pointer = record
            .pointer(key)
            .filter(|_| record.metadata.variance.is_some());
        pointer.into_iter().chain([record]).collect()
    }

    /// It stands where a response with no `Vary` would, and says which fields choose the variant.
    fn pointer(&self, key: &Key) -> Option<Self> {
        let head = Response::new(
            StatusCode::NO_CONTENT,
            Version::HTTP_11,
            Fields::default(),
            &Method::GET,
        );
        let mut pointer = Self {
            identity: key.identity(None),
            head: Arc::new(head.ok()?),
            slice: None,
            ..self.clone()
        };
        (pointer.metadata.variance, pointer.metadata.tags) = Default::default();
        Some(pointer)
    }

    pub fn is_pointer(&self) -> bool {
        self.metadata.variance.is_none() && !self.metadata.vary.is_empty()
    }

    /// Of the bytes that are stored with it.
    pub fn body_length(&self) -> u64 {
        self.head
            .length
            .filter(|_| self.slice.is_none())
            .unwrap_or(0)
    }

    pub fn into_object(
        mut self,
        key: &Key,
        content: Content,
        reserve: impl FnOnce(usize) -> Reservation,
    ) -> Arc<Object> {
        self.metadata.scope = key.scope().into();
        Arc::new(Object {
            reservation: reserve(Object::overhead(key.slot(), &self.head, &self.metadata)),
            head: self.head,
            content: self.slice.map_or(content, Content::Sliced),
            metadata: Arc::new(self.metadata),
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let Metadata {
            version,
            freshness,
            audience,
            scope: _,
            vary,
            variance,
            tags,
        } = &self.metadata;
        out.put_slice(&self.identity);
        let received = since_epoch().saturating_sub(freshness.received.elapsed());
        for number in [
            *version,
            self.slice.unwrap_or(0),
            micros(received),
            micros(freshness.initial_age),
            micros(freshness.lifetime),
            micros(freshness.while_revalidating),
            freshness.if_error.map_or(NO_TIME, micros),
        ] {
            out.put_u64_le(number);
        }
        out.put_u8(freshness.may_go_stale.into());
        out.put_u8(*audience as u8);
        out.put_u16_le(self.head.status.as_u16());
        let tags: Vec<_> = tags.iter().flat_map(|tag| tag.to_le_bytes()).collect();
        let variance = variance.as_ref().map_or(&[][..], |it| it);
        for string in [&self.url, vary.0.as_bytes(), variance, &tags] {
            put_string(out, string);
        }
        for field in self.head.fields.iter() {
            put_string(out, field.name);
            put_string(out, field.value);
        }
    }

    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        let input = &mut bytes;
        let identity = input.split_off(..size_of::<Digest>())?.try_into().ok()?;
        let mut number = || input.try_get_u64_le().ok();
        let (version, slice, received) = (number()?, number()?, number()?);
        let mut time = || number().map(Duration::from_micros);
        let freshness = Freshness {
            received: instant_of(Duration::from_micros(received))?,
            initial_age: time()?,
            lifetime: time()?,
            while_revalidating: time()?,
            if_error: Some(time()?).filter(|it| micros(*it) != NO_TIME),
            may_go_stale: input.try_get_u8().ok()? == 1,
        };
        let audience = *AUDIENCES.get(usize::from(input.try_get_u8().ok()?))?;
        let status = StatusCode::from_u16(input.try_get_u16_le().ok()?).ok()?;
        let (url, vary, variance, tags) = (
            string(input)?,
            string(input)?,
            string(input)?,
            string(input)?,
        );
        let metadata = Metadata {
            version,
            freshness,
            audience,
            scope: Box::default(),
            vary: Vary(str::from_utf8(vary).ok()?.into()),
            variance: variance.try_into().ok(),
            tags: (tags.as_chunks().0.iter().copied().map(u64::from_le_bytes)).collect(),
        };
        Some(Self {
            url: url.into(),
            identity,
            head: Arc::new(head(status, input)?),
            metadata,
            slice: Some(slice).filter(|size| *size > 0),
        })
    }
}

/// Whatever wrote the bytes, no field of theirs may end a line or a head.
fn head(status: StatusCode, input: &mut &[u8]) -> Option<Response> {
    let mut fields = Fields::with_room();
    while !input.is_empty() {
        let (name, value) = (string(input)?, string(input)?);
        let is_name = !name.is_empty() && name.iter().all(|b| b.is_ascii_graphic() && *b != b':');
        if !is_name || memchr::memchr3(b'\r', b'\n', 0, value).is_some() {
            return None;
        }
        fields.field(name, value);
    }
    let head = Response::new(status, Version::HTTP_11, fields, &Method::GET).ok()?;
    (!status.is_informational()).then_some(head)
}

pub fn put_string(out: &mut Vec<u8>, string: &[u8]) {
    out.put_u32_le(string.len() as u32);
    out.put_slice(string);
}

pub fn string<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = input.try_get_u32_le().ok()?;
    input.split_off(..length as usize)
}

fn micros(time: Duration) -> u64 {
    time.as_micros().try_into().unwrap_or(u64::MAX)
}

pub fn unix_millis() -> u64 {
    since_epoch().as_millis() as u64
}

/// A time to come shows that a clock is wrong by that much, and counts as that long ago.
pub fn instant_of(time: Duration) -> Option<Instant> {
    Instant::now().checked_sub(since_epoch().abs_diff(time))
}
