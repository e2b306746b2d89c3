//! One request's part in a session: where it belongs, and what its response changes.

mod hinting;
mod learning;
mod moves;
mod placing;
mod unknown;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use tokio::time::{Instant, timeout};
use tokio_util::sync::DropGuard;

use self::unknown::UnknownBackend;
use super::endpoint::{EndpointScan, HeldBack};
use super::hint::Hint;
use super::rule::{MCP_HEADER, Mode};
use super::{HintCounts, MAX_ID, Pins, Refusal, Rule, WrappedIds};
use crate::config::OnOutage;
use crate::store;
use crate::wire::Request;
use crate::worker::Local;

/// Lets the store's own timeout fire first, since it may still have an answer from memory.
const MARGIN: Duration = Duration::from_millis(10);

/// A write that must end before the bytes that revealed its id go to the client.
pub type PendingWrite = BoxFuture<'static, Result<(), Refusal>>;

pub struct Session {
    rule: Local<Rule>,
    /// The store's key for the id that the request brought.
    key: Option<String>,
    pinned: Option<Pinned>,
    /// Set if the pin names a backend that this replica has never had.
    unknown: Option<Box<UnknownBackend>>,
    result: PinResult,
    /// The client holds a cookie for `pinned` that needs no renewal.
    cookie_is_good: bool,
    /// The request has gone to another backend, and the pin follows only if that serves it.
    is_on_trial: bool,
    /// Time spent on the store so far, all of which counts toward its timeout.
    waited: Duration,
    /// Read only if the pin was not at hand.
    hint: Hint,
    /// The request's id came wrapped, in the query.
    is_wrapped_in_query: bool,
    /// The member that the response has pinned its id to.
    began_on: Option<usize>,
    /// The response's id is not the one that the request brought, if it brought any.
    is_renamed: bool,
    scan: Option<Box<EndpointScan>>,
    held_back: Option<Box<HeldBack>>,
    renewing: Option<DropGuard>,
}

/// What a request has done to its session's pin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PinResult {
    None,
    New,
    Kept,
    Moved,
    UnknownBackend,
    Lost,
}

impl PinResult {
    pub fn label(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::New => "new",
            Self::Kept => "kept",
            Self::Moved => "moved",
            Self::UnknownBackend => "unknown_backend",
            Self::Lost => "lost",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Pinned {
    Member(usize),
    /// A name that the pool does not have. It is never dialled. It is empty for a cookie or a hint,
    /// which have only a token.
    Unknown(Bytes),
}

impl Session {
    fn new(rule: Local<Rule>, key: Option<String>) -> Self {
        Self {
            rule,
            key,
            pinned: None,
            unknown: None,
            result: PinResult::None,
            cookie_is_good: false,
            is_on_trial: false,
            waited: Duration::ZERO,
            hint: Hint::None,
            is_wrapped_in_query: false,
            began_on: None,
            is_renamed: false,
            scan: None,
            held_back: None,
            renewing: None,
        }
    }

    pub async fn open(
        rule: Local<Rule>,
        request: &Request,
        client: &str,
        wrapped: &WrappedIds,
        counts: &HintCounts,
    ) -> Result<Self, Refusal> {
        let key = match rule.id_of(request, client) {
            Some(id) if id.len() > MAX_ID => return Err(Refusal::IdTooLong),
            id => id.map(|id| rule.key(&id)),
        };
        let mut session = Self::new(rule, key);
        session.is_wrapped_in_query =
            !wrapped.is_empty() && request.fields.named(MCP_HEADER).is_none();
        if let Mode::Cookie(jar) = &session.rule.mode {
            if let Some(cookie) = jar.find(request) {
                session.pinned = Some(
                    cookie
                        .member
                        .map_or(Pinned::Unknown(Bytes::new()), Pinned::Member),
                );
                session.cookie_is_good = cookie.fresh;
            }
        } else if session.key.is_some() {
            session.pinned = match session.cached() {
                None => Box::pin(session.load_or_take_hint(request, wrapped, counts)).await?,
                cached => cached,
            };
            if session.may_have_moved_elsewhere(request) {
                Box::pin(session.follow_move(request)).await;
            }
        }
        if matches!(session.pinned, Some(Pinned::Unknown(_))) {
            session.meet_backend_of(request, wrapped);
        }
        Ok(session)
    }

    /// For a TCP connection, which keeps its pin alive for as long as this lasts. `None` unless the
    /// pool pins by address.
    pub async fn of_connection(rule: Local<Rule>, client: &str) -> Result<Option<Self>, Refusal> {
        if !matches!(rule.mode, Mode::Address) {
            return Ok(None);
        }
        let key = rule.key(client.as_bytes());
        let mut session = Self::new(rule, Some(key));
        session.pinned = match session.cached() {
            None => session.load().await?,
            cached => cached,
        };
        session.meet_pinned_backend();
        session.renew_while_open();
        Ok(Some(session))
    }

    pub fn result(&self) -> PinResult {
        self.result
    }

    fn cached(&self) -> Option<Pinned> {
        let rule = &*self.rule;
        let cached = rule.pins.store.cached(self.key.as_ref()?, rule.ttl);
        rule.pins.count(rule.pool.name(), cached.is_some());
        cached.map(|name| self.pinned_to(name.as_ref()))
    }

    async fn load(&mut self) -> Result<Option<Pinned>, Refusal> {
        let (rule, began) = (&*self.rule, Instant::now());
        let key = self.key.as_deref().unwrap_or_default();
        let loaded = rule.load(key, self.hint).await;
        self.waited += began.elapsed();
        match loaded {
            Ok(Some(name)) => Ok(Some(self.pinned_to(&name))),
            Ok(None) if rule.strict && matches!(rule.mode, Mode::Mcp) => Err(Refusal::Unknown),
            Ok(None) => Ok(None),
            // Every replica places a new key alike just now.
            Err(store::Error::AbsentBeforeOutage) if rule.assigns() => Ok(None),
            // The session may well have a pin, so balancing it could move it.
            Err(_) if rule.strict || rule.pins.on_outage == OnOutage::Refuse => {
                Err(Refusal::StoreDown)
            }
            Err(_) => Ok(None),
        }
    }

    fn pinned_to(&self, name: &[u8]) -> Pinned {
        let member = str::from_utf8(name)
            .ok()
            .and_then(|name| self.rule.pool.index_of_id(name));
        member.map_or_else(
            || Pinned::Unknown(Bytes::copy_from_slice(name)),
            Pinned::Member,
        )
    }

    fn name_of(&self, pinned: &Pinned) -> Bytes {
        match pinned {
            Pinned::Member(index) => self.rule.pool.members[*index].id.clone().into(),
            Pinned::Unknown(name) => name.clone(),
        }
    }

    /// Starts a write that goes on even if the client leaves. The future waits for what is left of
    /// the request's timeout, and gives `None` if the request may go on without the result.
    fn write<T, F, W>(
        &self,
        write: W,
    ) -> impl Future<Output = Result<Option<T>, Refusal>> + use<T, F, W>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, store::Error>> + Send + 'static,
        W: FnOnce(Arc<Pins>, Duration) -> F,
    {
        let pins = &self.rule.pins;
        let mut writing = tokio::spawn(write(Arc::clone(pins), self.rule.ttl));
        let (left, on_outage) = (
            pins.timeout.saturating_sub(self.waited) + MARGIN / 2,
            pins.on_outage,
        );
        async move {
            let outcome = match timeout(left, &mut writing).await {
                // After a freeze all timers fire at once, and the write has yet to act on its own.
                Err(_) => timeout(MARGIN / 2, writing).await,
                outcome => outcome,
            };
            match outcome {
                Ok(Ok(Ok(result))) => Ok(Some(result)),
                Err(_) if on_outage == OnOutage::Serve => Ok(None),
                _ => Err(Refusal::StoreDown),
            }
        }
    }
}
