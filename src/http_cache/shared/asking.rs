//! Asks Redis for a response, or for the lease to fetch it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::SharedTier;
use super::lease::{LEASE_MS, Lease};
use super::scripts::{self, Address, BUSY, LEASED, STORED};
use crate::http_cache::object::Object;
use crate::http_cache::query::{Found, Query, Verdict};
use crate::http_cache::record::{Record, string, unix_millis};
use crate::http_cache::storage::Storage;
use crate::http_cache::tiers::Tier;
use crate::store::random;
use crate::wire::Fields;

/// A replica that waits asks again after a quarter of the time that it has waited, within these.
const MIN_PAUSE: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(100);
/// How many values a request turns down before it fetches for itself.
const MAX_VALUES: usize = 4;

pub enum Answer {
    /// A fresh response, and whether another replica's fetch was waited for.
    Stored(Arc<Object>, bool),
    Lease(Box<Lease>),
    /// This replica fetches for itself.
    Alone,
}

impl SharedTier {
    /// Waits for another replica's fetch until `deadline` at most.
    pub async fn ask(
        self: Arc<Self>,
        storage: &'static Storage,
        query: &Query,
        forwarded: &Fields,
        deadline: Instant,
    ) -> Answer {
        let answer = self.negotiate(storage, query, forwarded, deadline).await;
        answer.unwrap_or(Answer::Alone)
    }

    async fn negotiate(
        self: Arc<Self>,
        storage: &'static Storage,
        query: &Query,
        forwarded: &Fields,
        deadline: Instant,
    ) -> Option<Answer> {
        let (key, began) = (&query.key, Instant::now());
        if self.undropped.lock().contains(key.url()) {
            return None;
        }
        let token = match query.is_only_if_cached() {
            true => String::new(),
            false => format!("{:016x}", random()),
        };
        let (mut identity, mut refused) = (key.identity(None), Vec::new());
        let (mut values, mut has_waited) = (0, false);
        while values < MAX_VALUES {
            let journal_id = self.purges.borrow().last_id()?.to_owned();
            let address = Address::new(key.slot(), &identity);
            let arguments = (&token, &address.variant, &refused, LEASE_MS, unix_millis());
            match self.run(&address, scripts::ASK, arguments).await? {
                (LEASED, _) => {
                    return Some(Answer::Lease(Box::new(Lease::new(
                        self, address, token, journal_id,
                    ))));
                }
                (BUSY, _) if Instant::now() < deadline => {
                    let pause = (began.elapsed() / 4).clamp(MIN_PAUSE, MAX_PAUSE);
                    sleep_until(deadline.min(Instant::now() + pause)).await;
                    has_waited = true;
                }
                (STORED, value) => {
                    (values, refused) = (values + 1, value.iter().take(8).copied().collect());
                    match self
                        .unpack(&value)
                        .await
                        .filter(|it| it.0.identity == identity)
                    {
                        Some((pointer, _)) if pointer.is_pointer() => {
                            identity = key.identity(pointer.metadata.vary.variance(forwarded));
                        }
                        Some((record, body)) if query.requester <= record.metadata.audience => {
                            let object = record.into_object(key, storage.copy(body)?, |size| {
                                storage.overdraw(size)
                            });
                            let found = Found::in_tier(Arc::clone(&object), Tier::Shared);
                            if query.judge(&found, Instant::now()) == Verdict::Use {
                                return Some(Answer::Stored(object, has_waited));
                            }
                        }
                        _ => {}
                    }
                }
                _ => break,
            }
        }
        None
    }

    /// The record and its body, unless they have been purged.
    async fn unpack<'a>(&self, value: &'a [u8]) -> Option<(Record, &'a [u8])> {
        let input = &mut value.get(8..)?;
        let (journal_id, mut record) = (string(input)?, Record::decode(string(input)?)?);
        let known = self.purges.borrow().allows(journal_id, &mut record);
        let is_allowed = match known {
            Some(is_allowed) => is_allowed,
            None => {
                self.until_journal_is_read().await;
                self.purges.borrow().allows(journal_id, &mut record)?
            }
        };
        (is_allowed && record.body_length() == input.len() as u64).then_some((record, input))
    }
}
