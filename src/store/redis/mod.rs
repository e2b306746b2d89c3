//! The store in Redis: a single server, a primary watched by Sentinel, or a cluster.

mod commit;
mod connection;
mod diagnosis;
mod dial;
mod discovery;
mod fault;
mod format;
mod heartbeat;
mod hosts;
mod importers;
mod info;
mod monitor;
mod refusal;
mod replica_count;
mod routes;
mod scan;
mod standby;
mod subscription;
mod supervisor;

use std::collections::HashSet;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::try_join_all;
use parking_lot::Mutex;
use redis::{Cmd, FromRedisValue};
use tokio::sync::{Notify, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::change::Watchers;
use super::{
    Access, Digest, Entry, Error, Pages, Renewal, State, Store, Swap, Watcher, clock, random,
};
use crate::config::{self, Ack, Topology};
pub use diagnosis::{diagnose_keyspace, diagnose_store};
pub use dial::{Dialer, Endpoint};
use discovery::Discovery;
use fault::parse;
pub use fault::{accepted, describe, disconnected, query, redialling, unexpected};
use format::Notice;
use importers::Importers;
pub use refusal::{is_unsupported, refusal_code};
use routes::{Answer, Request, Route, Router};
use standby::Standbys;
use supervisor::Supervisor;

pub const HEARTBEAT: Duration = Duration::from_millis(250);
/// A short `store.timeout` bounds requests; it should not also tear connections down.
pub const LEAST_PATIENCE: Duration = Duration::from_secs(1);
/// The least time between two heartbeats, however often another is asked for.
const BREATHER: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub struct RedisStore {
    router: Router,
    announces: bool,
    _close_with_last_handle: Arc<DropGuard>,
}

/// What the store and its background tasks share.
struct Context {
    prefix: String,
    /// What every key and channel begins with: the prefix and a colon.
    key_prefix: String,
    /// Whether anything names a new primary when one is demoted.
    follows_failovers: bool,
    timeout: Duration,
    dialer: Dialer,
    /// Tells this store's notices from those of others.
    origin: u64,
    watchers: Watchers,
    /// Asks the supervisor not to wait for the next heartbeat.
    look_again: Notify,
    standbys: Standbys,
    importers: Importers,
    /// The subjects that have been warned about.
    warned: Mutex<HashSet<&'static str>>,
    closed: CancellationToken,
}

impl Context {
    /// Warns, once, if `error` says that a command which the store can do without is forbidden or
    /// unknown. Returns whether it says so.
    fn lacks(&self, right: &'static str, error: &Error, consequence: &str) -> bool {
        let is_refusal = is_unsupported(error);
        if is_refusal {
            let message = format_args!("the Redis user lacks `{right}`, so {consequence}: {error}");
            self.warn_once(right, message);
        }
        is_refusal
    }

    fn warn_once(&self, subject: &'static str, message: fmt::Arguments<'_>) {
        if self.warned.lock().insert(subject) {
            log::warn!("{message}");
        }
    }

    /// A wait that ends before the caller's own timeout, so that the error says what is wrong.
    fn time_to_report(&self) -> Duration {
        self.timeout / 5 * 4
    }
}

impl RedisStore {
    /// Starts to connect, and goes on reconnecting, on the current runtime. `timeout` bounds the
    /// wait for the replicas that `ack` asks for.
    pub fn open(
        settings: &config::Redis,
        prefix: &str,
        ack: Ack,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let (discovery, uses_tls) = Discovery::new(&settings.topology)?;
        let closed = CancellationToken::new();
        let context = Arc::new(Context {
            prefix: prefix.into(),
            key_prefix: format!("{prefix}:"),
            follows_failovers: !matches!(settings.topology, Topology::Single(_)),
            timeout,
            dialer: Dialer::new(settings.tls.as_ref(), uses_tls, timeout.max(LEAST_PATIENCE))?,
            origin: random(),
            watchers: Watchers::default(),
            look_again: Notify::new(),
            standbys: Standbys::default(),
            importers: Importers::on_this_runtime(),
            warned: Mutex::default(),
            closed: closed.clone(),
        });
        tokio::spawn(standby::keep_in_touch(context.clone()));
        let (published, routes) = watch::channel(None);
        tokio::spawn(Supervisor::new(context.clone()).run(discovery, published));
        Ok(Self {
            router: Router {
                routes,
                context,
                ack,
            },
            announces: true,
            _close_with_last_handle: Arc::new(closed.drop_guard()),
        })
    }

    /// The same store on the same connections, for keys that nobody keeps copies of: its writes
    /// are not announced.
    pub fn quiet(&self) -> Self {
        Self {
            announces: false,
            ..self.clone()
        }
    }

    /// Runs a script of the caller's own on the primary for `key`, which `script` is given with its
    /// prefix. The script may run twice, and gets three more arguments after its own.
    pub(crate) async fn evaluate<T: FromRedisValue>(
        &self,
        key: &str,
        script: impl FnOnce(&str) -> Cmd,
    ) -> Result<T, Error> {
        let key = self.prefixed(key);
        let request = Request::Script(script(&key), None);
        only_reply(self.router.deliver(&key, &request).await?)
    }

    fn prefixed(&self, key: &str) -> String {
        format!("{}:{key}", self.router.context.prefix)
    }

    async fn change(
        &self,
        key: &str,
        value: Option<&[u8]>,
        script: impl FnOnce(&str) -> Cmd,
    ) -> Result<Answer, Error> {
        let notice = Notice {
            origin: self.router.context.origin,
            holds: value.map(Digest::of),
            key,
        };
        let notice = self.announces.then_some(notice);
        let key = self.prefixed(key);
        let mut script = script(&key);
        script.arg(notice.as_ref().map(Notice::encode).unwrap_or_default());
        let request = Request::Script(script, notice.map(|notice| notice.key));
        self.router.deliver(&key, &request).await
    }

    async fn check_route(&self, route: &Route, access: Access) -> Result<(), Error> {
        let Some(marker) = &route.marker else {
            return route.connection.clone().map(drop);
        };
        let request = match access {
            Access::Read => Request::Read(format::read_probe(marker)),
            Access::Write => Request::Script(format::probe(marker), None),
        };
        self.router.run(marker, &request).await.map(drop)
    }
}

#[async_trait]
impl Store for RedisStore {
    async fn store(&self, key: &str, value: Bytes, ttl: Duration) -> Result<(), Error> {
        let script = |key: &str| format::store(key, &value, ttl);
        self.change(key, Some(&value), script).await.map(drop)
    }

    async fn store_acked(&self, key: &str, entry: Entry, ack: Ack) -> Result<(), Error> {
        let mut demanding = self.clone();
        demanding.router.ack = ack;
        demanding.store(key, entry.value, entry.ttl).await
    }

    async fn load_entry(&self, key: &str) -> Result<Option<Entry>, Error> {
        let state = scan::inspect_one(&self.router, &self.prefixed(key)).await?;
        Ok(state.live())
    }

    async fn inspect(&self, keys: &[String]) -> Result<Vec<State>, Error> {
        let keys: Vec<_> = keys.iter().map(|key| self.prefixed(key)).collect();
        scan::inspect(&self.router, &keys).await
    }

    async fn inspect_standby(&self, key: &str) -> Result<State, Error> {
        let context = &self.router.context;
        context.standbys.inspect(&self.prefixed(key), context).await
    }

    fn scan<'a>(&'a self, shard: usize, prefix: &'a str) -> Pages<'a> {
        scan::keys(&self.router, shard, prefix)
    }

    async fn compare_and_swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        value: Bytes,
        ttl: Duration,
    ) -> Result<Swap, Error> {
        let script = |key: &str| format::swap(key, expected, &value, ttl);
        let answer = self.change(key, Some(&value), script).await?;
        let repeated_after = answer.repeated_after;
        let Some((held, pttl)) = only_reply::<Option<(Vec<u8>, i64)>>(answer)? else {
            return Ok(Swap::Written);
        };
        let held = format::entry(&held, pttl).ok_or_else(|| unexpected("value"))?;
        // A repeat finds what the attempt before it wrote.
        let is_own = repeated_after.is_some_and(|age| is_recent_write(&held, &value, ttl, age));
        Ok(if is_own {
            Swap::Written
        } else {
            Swap::Kept(held)
        })
    }

    async fn add(&self, key: &str, delta: u64, ttl: Duration) -> Result<u64, Error> {
        let Context { prefix, dialer, .. } = &*self.router.context;
        let script = |key: &str| {
            let receipt = format::receipt(prefix, random(), key);
            format::add(key, delta, ttl, &receipt, 2 * dialer.patience)
        };
        only_reply(self.change(key, None, script).await?)
    }

    async fn renew(&self, renewals: &[Renewal]) -> Result<Vec<bool>, Error> {
        let renewals = (renewals.iter())
            .map(|it| self.change(&it.key, Some(&it.value), |key| format::renew(key, it)));
        let answers = try_join_all(renewals).await?;
        answers.into_iter().map(only_reply).collect()
    }

    async fn delete(&self, key: &str) -> Result<(), Error> {
        self.change(key, None, format::delete).await.map(drop)
    }

    /// Redis frees expired keys itself.
    async fn delete_expired(&self) -> Result<usize, Error> {
        self.router.current().await.map(|_| 0)
    }

    async fn check(&self, access: Access) -> Result<(), Error> {
        let routes = self.router.current().await?;
        let checks = routes
            .shards
            .iter()
            .map(|route| self.check_route(route, access));
        try_join_all(checks).await.map(drop)
    }

    fn shards(&self) -> usize {
        self.router.known().map_or(1, |routes| routes.shards.len())
    }

    fn shard_of(&self, key: &str) -> usize {
        let routes = self.router.known().filter(|it| it.shards.len() > 1);
        routes.map_or(0, |routes| routes.owners.of(&self.prefixed(key)))
    }

    async fn check_shard(&self, shard: usize, access: Access) -> Result<(), Error> {
        match self.router.current().await?.shards.get(shard) {
            Some(route) => self.check_route(route, access).await,
            None => Ok(()),
        }
    }

    fn subscription(&self, shard: usize) -> Option<u64> {
        self.router.known()?.shards.get(shard)?.subscription
    }

    fn watch(&self, watcher: Weak<dyn Watcher>) {
        self.router.context.watchers.add(watcher);
    }

    async fn close(&self) -> Result<(), Error> {
        self.router.context.closed.cancel();
        self.router.context.watchers.interrupt();
        Ok(())
    }
}

fn only_reply<T: FromRedisValue>(answer: Answer) -> Result<T, Error> {
    parse(answer.replies).map(|(reply,)| reply)
}

/// Whether `held` is what writing `value` for `ttl` would have left, at most `age` ago.
fn is_recent_write(held: &Entry, value: &[u8], ttl: Duration, age: Duration) -> bool {
    // Both clocks count whole milliseconds.
    const ROUNDING: u64 = 2;
    let spent = clock::millis(ttl).checked_sub(clock::millis(held.ttl));
    held.value == value && spent.is_some_and(|spent| spent <= clock::millis(age) + ROUNDING)
}
