//! The keys of one Redis server that a route may read.

use std::sync::Arc;

use redis::aio::MultiplexedConnection;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::cache::Cache;
use super::connector::{Connector, State};
use super::copies::Copies;
use super::outcome::{LookupResult, Reading, Refusal};
use super::read::read;
use crate::config;
use crate::telemetry::CacheMeter;

pub struct Keyspace {
    settings: Arc<config::Keyspace>,
    pub(super) cache: Arc<Cache>,
    state: watch::Receiver<State>,
    lookups: Semaphore,
    retired: CancellationToken,
    _task: AbortOnDropHandle<()>,
}

impl Keyspace {
    /// Connects in the background, on the calling runtime.
    pub(super) fn open(settings: Arc<config::Keyspace>, meter: Arc<CacheMeter>) -> Self {
        let size = if settings.cached { settings.size } else { 0 };
        let copies = Copies::new(settings.capacity.get(), size);
        let cache = Arc::new(Cache::new(copies, meter));
        let (state, watched) = watch::channel(State::Connecting);
        let connector = Connector {
            settings: Arc::clone(&settings),
            cache: Arc::clone(&cache),
            state,
        };
        let retired = CancellationToken::new();
        let retirement = retired.clone();
        let task = tokio::spawn(async move {
            let last_lookups_over = async {
                retirement.cancelled().await;
                sleep(connector.settings.timeout).await;
            };
            tokio::select! {
                () = connector.maintain() => {}
                () = last_lookups_over => {}
            }
            connector.state.send_replace(State::Down);
            connector.cache.flush();
        });
        Self {
            lookups: Semaphore::new(settings.concurrency.get()),
            settings,
            cache,
            state: watched,
            retired,
            _task: AbortOnDropHandle::new(task),
        }
    }

    /// Lets go of the connection and the copies, even if a long request holds on to old routes.
    pub(super) fn retire(&self) {
        self.retired.cancel();
    }

    pub async fn get(&self, key: &[u8]) -> LookupResult {
        if !self.settings.allows(key) {
            return Err(Refusal::Forbidden);
        }
        match self.cache.get(key) {
            Some(found) => Ok(found),
            // Boxed, so that every request's future is not the size of a lookup's.
            None => Box::pin(self.load(key)).await,
        }
    }

    async fn load(&self, key: &[u8]) -> LookupResult {
        let deadline = Instant::now() + self.settings.timeout;
        let in_time = async {
            let looked_up = timeout_at(deadline, self.look_up(key)).await;
            looked_up.unwrap_or(Err(Refusal::Down))
        };
        self.cache.load(key, in_time).await
    }

    async fn look_up(&self, key: &[u8]) -> Result<Reading, Refusal> {
        let _place = self.lookups.try_acquire().map_err(|_| Refusal::Busy)?;
        let connection = self.connection().await.ok_or(Refusal::Down)?;
        read(connection, key, &self.settings).await
    }

    async fn connection(&self) -> Option<MultiplexedConnection> {
        let mut states = self.state.clone();
        let settled = states.wait_for(|state| !matches!(state, State::Connecting));
        match &*settled.await.ok()? {
            State::Up(connection) => Some(connection.clone()),
            _ => None,
        }
    }
}
