//! A pool's affinity settings, ready to use.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use percent_encoding::percent_decode;

use super::cookie::Jar;
use super::hint::{Hint, Hints};
use super::pins::{self, Pins};
use super::{WrappedIds, unquoted};
use crate::config::{Affinity, AffinityMode, KeySource, OnOutage, Secrets};
use crate::keyring::Tag;
use crate::store::{self, State};
use crate::upstream::Pool;
use crate::wire::{Request, Response};

pub(super) const MCP_HEADER: &str = "mcp-session-id";
/// Where the older SSE transport carries the id: the TypeScript SDK's spelling, and Python's.
const MCP_PARAMETERS: [&str; 2] = ["sessionId", "session_id"];

pub struct Rule {
    pub(super) mode: Mode,
    pub(super) ttl: Duration,
    pub(super) strict: bool,
    /// `None` without a secret, and in the modes that have no hints.
    pub(super) hints: Option<Hints>,
    pub(super) pool: Arc<Pool>,
    pub(super) pins: Arc<Pins>,
    secrets: Secrets,
    /// The tokens of the backends that the pool saw removed, which few requests need.
    removed: OnceLock<(Mode, Option<Hints>)>,
}

pub(super) enum Mode {
    Cookie(Box<Jar>),
    Learn(KeySource),
    Assign(KeySource),
    Address,
    Mcp,
}

impl Mode {
    fn new(settings: &Affinity, secrets: &Secrets, pool: &str, backends: &[&str]) -> Self {
        match &settings.mode {
            AffinityMode::Cookie(cookie) => Self::Cookie(Box::new(Jar::new(
                cookie,
                settings.ttl,
                secrets,
                pool,
                backends,
            ))),
            AffinityMode::Learn(source) => Self::Learn(source.clone()),
            AffinityMode::Assign(source) => Self::Assign(source.clone()),
            AffinityMode::Address => Self::Address,
            AffinityMode::Mcp => Self::Mcp,
        }
    }

    /// The index of the backend that a cookie's or a hint's token stands for.
    fn member_of(&self, hints: Option<&Hints>, token: &[u8]) -> Option<usize> {
        match self {
            Self::Cookie(jar) => jar.member_of(&Tag::read(token)?),
            _ => hints?.member_of(&Tag::read(token)?),
        }
    }
}

impl Rule {
    pub fn of(pool: &Arc<Pool>, pins: &Arc<Pins>, secrets: &Secrets) -> Option<Self> {
        let settings = pool.settings.affinity.as_ref()?;
        let names: Vec<_> = pool.members.iter().map(|member| &*member.id).collect();
        Some(Self {
            mode: Mode::new(settings, secrets, pool.name(), &names),
            ttl: settings.ttl,
            strict: settings.strict,
            hints: Hints::new(settings, secrets, pool.name(), &names),
            pool: Arc::clone(pool),
            pins: Arc::clone(pins),
            secrets: secrets.clone(),
            removed: OnceLock::new(),
        })
    }

    pub(super) fn assigns(&self) -> bool {
        (self.pool.settings.affinity.as_ref()).is_some_and(|it| it.mode.assigns())
    }

    /// `alias` is a backend's id, or a token that stands for that.
    pub(super) fn member_known_as(&self, alias: &[u8]) -> Option<usize> {
        let by_name = str::from_utf8(alias)
            .ok()
            .and_then(|name| self.pool.index_of_id(name));
        by_name.or_else(|| self.mode.member_of(self.hints.as_ref(), alias))
    }

    /// Whether this replica saw that backend leave the pool.
    pub(super) fn saw_removed(&self, alias: &[u8]) -> bool {
        let (pool, secrets) = (&self.pool, &self.secrets);
        let by_token = |settings: &Affinity| {
            let (mode, hints) = self.removed.get_or_init(|| {
                let names = Vec::from_iter(pool.removed_ids());
                let hints = Hints::new(settings, secrets, pool.name(), &names);
                (Mode::new(settings, secrets, pool.name(), &names), hints)
            });
            mode.member_of(hints.as_ref(), alias).is_some()
        };
        pool.removed_ids().any(|id| id.as_bytes() == alias)
            || pool.settings.affinity.as_ref().is_some_and(by_token)
    }

    /// How many pins in the whole store name one of these backends. `None` in `cookie` mode.
    pub async fn count_sessions(&self, backends: &[&str]) -> Result<Option<usize>, store::Error> {
        if matches!(self.mode, Mode::Cookie(_)) {
            return Ok(None);
        }
        let names = Vec::from_iter(backends.iter().map(|name| name.as_bytes()));
        let prefix = pins::prefix(self.pool.name()).concat();
        self.pins.store.count_pins(&prefix, &names).await.map(Some)
    }

    /// The names under which an id may appear in a URL, and must be kept out of the log.
    pub fn secret_parameters(&self) -> Vec<&str> {
        match &self.mode {
            Mode::Learn(source) | Mode::Assign(source) => match source {
                KeySource::Query(name) | KeySource::Cookie(name) => vec![name],
                KeySource::Header(_) => Vec::new(),
            },
            Mode::Mcp => MCP_PARAMETERS.into(),
            Mode::Cookie(_) | Mode::Address => Vec::new(),
        }
    }

    /// Whether this `name=value` is Cirque's own cookie, which tells a backend nothing of the client.
    pub fn owns_cookie(&self, pair: &[u8]) -> bool {
        let own = match &self.mode {
            Mode::Cookie(jar) => Some(jar.name()),
            _ => self.hints.as_ref().and_then(Hints::cookie_name),
        };
        let rest = own.and_then(|name| pair.strip_prefix(name.as_bytes()));
        rest.is_some_and(|rest| rest.trim_ascii_start().starts_with(b"="))
    }

    /// Whether this response gives its client a session id in a field of its own.
    pub fn is_issued_in(&self, response: &Response) -> bool {
        match &self.mode {
            Mode::Learn(KeySource::Header(name)) => response.fields.named(name).is_some(),
            Mode::Mcp => response.fields.named(MCP_HEADER).is_some(),
            _ => false,
        }
    }

    pub fn id_in<'a>(&'a self, request: &'a Request) -> Option<Cow<'a, [u8]>> {
        match &self.mode {
            Mode::Cookie(_) | Mode::Address => None,
            Mode::Learn(source) | Mode::Assign(source) => request.key(source),
            Mode::Mcp => {
                let header = request.fields.named(MCP_HEADER).filter(|id| !id.is_empty());
                header
                    .map(Cow::Borrowed)
                    .or_else(|| Some(mcp_id_in(request.query())?.0))
            }
        }
    }

    /// As [`Self::id_in`], or the client's address where that is the id.
    pub fn id_of<'a>(&'a self, request: &'a Request, client: &'a str) -> Option<Cow<'a, [u8]>> {
        match self.mode {
            Mode::Address => Some(client.as_bytes().into()),
            _ => self.id_in(request),
        }
    }

    pub(super) fn key(&self, id: &[u8]) -> String {
        pins::key(self.pool.name(), unquoted(id))
    }

    /// For a request whose id's pin has this key.
    pub(super) fn hint_in(&self, request: &Request, wrapped: &WrappedIds, key: &str) -> Hint {
        let hint = |hints: &Hints| Some(hints.find(request, wrapped, &self.id_in(request)?, key));
        self.hints.as_ref().and_then(hint).unwrap_or_default()
    }

    /// The name in the pin, or else that of the hint's backend, which is empty if that has gone.
    /// Asking is a use.
    pub(super) async fn load(&self, key: &str, hint: Hint) -> Result<Option<Bytes>, store::Error> {
        let store = &self.pins.store;
        if let Hint::Member(member) = hint {
            let name = self.pool.members[member].id.as_bytes();
            return store.load_or(key, name, self.ttl).await;
        }
        let loaded = store.load(key, self.ttl).await;
        let is_lost = hint == Hint::Gone
            && match &loaded {
                Ok(pin) => pin.is_none() && !self.has_ended(key).await,
                // No pin can say otherwise of a session that cannot move.
                Err(_) => self.strict && self.pins.on_outage == OnOutage::Serve,
            };
        if is_lost {
            Ok(Some(Bytes::new()))
        } else {
            loaded
        }
    }

    /// For a key that has no pin.
    async fn has_ended(&self, key: &str) -> bool {
        let store = &self.pins.store;
        let Some(remote) = store.remote() else {
            return matches!(store.load_or(key, b"", self.ttl).await, Ok(None));
        };
        let states = remote.inspect(&[key.into()]).await;
        matches!(states.as_deref(), Ok([State::Deleted(_)]))
    }

    /// For an id as its backend or as its client has it.
    fn key_and_hint(&self, id: &[u8]) -> (String, Hint) {
        let unwrapped = (self.hints.as_ref()).and_then(|hints| Some((hints, hints.unwrap(id)?)));
        match unwrapped {
            Some((hints, wrapped)) => (self.key(wrapped.id()), hints.read_wrapped(&wrapped)),
            None => (self.key(id), Hint::None),
        }
    }

    /// The name of the backend that this id is pinned to, or that its hint names. Asking is not a use.
    pub async fn look_up(&self, id: &[u8]) -> Result<Option<String>, store::Error> {
        let name_of = |member: usize| self.pool.members[member].name().to_owned();
        if let Mode::Cookie(jar) = &self.mode {
            return Ok(jar.read(id).and_then(|cookie| cookie.member).map(name_of));
        }
        let (key, hint) = self.key_and_hint(id);
        Ok(match (self.pins.store.peek(&key).await?, hint) {
            (Some(id), _) => {
                let id = String::from_utf8_lossy(&id);
                Some(self.pool.index_of_id(&id).map_or(id.into(), name_of))
            }
            (None, Hint::Member(member)) if !self.has_ended(&key).await => Some(name_of(member)),
            (None, _) => None,
        })
    }

    /// Ends a pin; `None` in `cookie` mode, where only the client holds it.
    pub async fn end(&self, id: &[u8]) -> Option<Result<(), store::Error>> {
        match self.mode {
            Mode::Cookie(_) => None,
            _ => Some(self.pins.delete(&self.key_and_hint(id).0).await),
        }
    }
}

/// The name of each of MCP's parameters in a query, and where its value lies.
pub(super) fn mcp_parameters_in(
    query: &[u8],
) -> impl Iterator<Item = (&'static str, Range<usize>)> {
    let mut next = 0;
    query.split(|&b| b == b'&').filter_map(move |pair| {
        let (start, end) = (next, next + pair.len());
        next = end + 1;
        let is_its = |name: &&str| {
            (pair.strip_prefix(name.as_bytes())).is_some_and(|rest| rest.starts_with(b"="))
        };
        let name = MCP_PARAMETERS.into_iter().find(is_its)?;
        Some((name, start + name.len() + 1..end))
    })
}

/// The id in a query, percent-decoded, and where it begins.
pub(super) fn mcp_id_in(query: &[u8]) -> Option<(Cow<'_, [u8]>, usize)> {
    let first = |wanted| mcp_parameters_in(query).find(|(name, _)| *name == wanted);
    let mut values = MCP_PARAMETERS.into_iter().filter_map(first);
    let (_, at) = values.find(|(_, at)| !at.is_empty())?;
    Some((percent_decode(&query[at.clone()]).into(), at.start))
}
