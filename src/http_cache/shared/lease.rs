//! One replica's turn to fetch a response for all of them.

use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;
use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture, Shared};
use tokio_util::task::AbortOnDropHandle;

use super::SharedTier;
use super::scripts::{self, Address};
use crate::http_cache::key::Key;
use crate::http_cache::object::{Content, Object};
use crate::http_cache::record::{Record, put_string, unix_millis};
use crate::store::random;

/// After this long without a word from its holder, another replica takes over.
pub const LEASE_MS: u64 = 2000;
const BETWEEN_EXTENSIONS: Duration = Duration::from_millis(LEASE_MS / 4);
/// After a response that could not be shared, no replica waits for another for this long.
const PASS_MS: u64 = 2000;
const MAX_TTL: Duration = Duration::from_secs(24 * 60 * 60);

/// Dropped, it lets another replica take over.
pub struct Lease {
    tier: Arc<SharedTier>,
    address: Address,
    /// `None` once it has been handed back.
    token: Option<String>,
    /// The journal's last entry before the fetch began.
    journal_id: String,
    pass_ms: u64,
    /// What must reach Redis before the response does.
    awaited: Option<Shared<BoxFuture<'static, ()>>>,
    _extending: AbortOnDropHandle<()>,
}

impl Lease {
    pub(super) fn new(
        tier: Arc<SharedTier>,
        address: Address,
        token: String,
        journal_id: String,
    ) -> Self {
        let held = (Arc::clone(&tier), address.clone(), token.clone());
        let extending = tokio::spawn(async move {
            let (tier, address, token) = held;
            loop {
                tokio::time::sleep(BETWEEN_EXTENSIONS).await;
                tier.run(&address, scripts::EXTEND, (&token, LEASE_MS))
                    .await;
            }
        });
        Self {
            tier,
            address,
            token: Some(token),
            journal_id,
            pass_ms: 0,
            awaited: None,
            _extending: AbortOnDropHandle::new(extending),
        }
    }

    /// A lease for a part that nobody else can know of yet. It is taken in Redis just before this
    /// one's response is stored there.
    pub fn branch(&mut self, part: &Key) -> Box<Self> {
        let (address, token) = (
            Address::new(part.slot(), &part.identity(None)),
            format!("{:016x}", random()),
        );
        let (tier, taken) = (Arc::clone(&self.tier), (address.clone(), token.clone()));
        let taking = async move {
            let (address, token) = taken;
            tier.run(
                &address,
                scripts::ASK,
                (token, &address.variant, "", LEASE_MS, unix_millis()),
            )
            .await;
        };
        let mut branch = Self::new(
            Arc::clone(&self.tier),
            address,
            token,
            self.journal_id.clone(),
        );
        self.awaited = Some(taking.boxed().shared());
        branch.awaited = self.awaited.clone();
        Box::new(branch)
    }

    pub fn max_object(&self) -> u64 {
        self.tier.settings.max_object
    }

    /// The other replicas must each fetch for themselves.
    pub fn give_up(mut self) {
        self.pass_ms = PASS_MS;
    }

    pub fn share(mut self, key: &Key, object: &Object) {
        let (freshness, records) = (&object.metadata.freshness, Record::all_for(key, object));
        let ttl = freshness
            .lifetime
            .saturating_add(freshness.while_revalidating);
        let ttl = ttl
            .saturating_sub(freshness.initial_age)
            .min(MAX_TTL)
            .as_millis() as u64;
        let fits = records
            .iter()
            .all(|record| record.body_length() <= self.max_object());
        let is_at_hand = matches!(object.content, Content::Memory(_) | Content::Sliced(_));
        // Each variant of such a response is one user's.
        if ttl == 0 || !fits || !is_at_hand || object.metadata.vary.names_credentials() {
            return self.give_up();
        }
        let value = |record: &Record| {
            (
                scripts::variant(&record.identity),
                self.value(record, object),
            )
        };
        let values: Vec<_> = records.iter().map(value).collect();
        let (tier, address, token) = (
            Arc::clone(&self.tier),
            self.address.clone(),
            self.token.take(),
        );
        let awaited = OptionFuture::from(self.awaited.take());
        tokio::spawn(async move {
            awaited.await;
            let budget = tier.settings.size / scripts::GROUPS as u64;
            let is_beside_pins = u8::from(tier.settings.redis.is_none());
            let arguments = (token, budget, ttl, unix_millis(), is_beside_pins, values);
            tier.run(&address, scripts::STORE, arguments).await;
        });
    }

    fn value(&self, record: &Record, object: &Object) -> Vec<u8> {
        let (mut encoded, mut value) = (Vec::new(), Vec::new());
        record.encode(&mut encoded);
        value.put_u64_le(random());
        put_string(&mut value, self.journal_id.as_bytes());
        put_string(&mut value, &encoded);
        let body = object
            .content
            .pieces()
            .iter()
            .filter(|_| !record.is_pointer());
        body.for_each(|piece| value.put_slice(piece));
        value
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let (Some(token), Ok(runtime)) =
            (self.token.take(), tokio::runtime::Handle::try_current())
        {
            let (tier, address, pass_ms) =
                (Arc::clone(&self.tier), self.address.clone(), self.pass_ms);
            runtime
                .spawn(async move { tier.run(&address, scripts::RELEASE, (token, pass_ms)).await });
        }
    }
}
