//! Keeps the connection on which keys are read and their changes announced.
//!
//! Redis is asked to announce every change under the prefix. Its other mode, which remembers each
//! key that was read, would let clients fill its memory with names.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use log::{debug, info, warn};
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, ProtocolVersion, PushInfo, PushKind, Value, cmd};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::cache::Cache;
use crate::config::Keyspace;
use crate::store::{Dialer, Endpoint, Error, HEARTBEAT, LEAST_PATIENCE, describe, disconnected};

#[derive(Clone)]
pub enum State {
    /// At the first attempt, or the first since a connection was lost, which is worth waiting for.
    Connecting,
    Up(MultiplexedConnection),
    Down,
}

pub struct Connector {
    pub settings: Arc<Keyspace>,
    pub cache: Arc<Cache>,
    pub state: watch::Sender<State>,
}

impl Connector {
    /// Ends only if the settings are unusable.
    pub async fn maintain(&self) {
        let (endpoint, dialer) = match self.prepare().await {
            Ok(prepared) => prepared,
            Err(error) => return warn!("no key can be read from Redis: {}", cause(error)),
        };
        let address = &endpoint.address;
        let mut attempts = interval(HEARTBEAT);
        attempts.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            attempts.tick().await;
            let Err(error) = self.connect_and_serve(&endpoint, &dialer).await;
            let cause = cause(error);
            let was_up = matches!(*self.state.borrow(), State::Up(_));
            let next = if was_up {
                State::Connecting
            } else {
                State::Down
            };
            // In this order, no lookup on the old connection can begin after the flush.
            let before = self.state.send_replace(next);
            self.cache.flush();
            match before {
                State::Up(_) => warn!("kv cache emptied: lost Redis at {address}: {cause}"),
                State::Connecting => warn!("cannot read keys from Redis at {address}: {cause}"),
                State::Down => debug!("still cannot read keys from Redis at {address}: {cause}"),
            }
        }
    }

    /// Off this thread, as loading the system's roots is slow.
    async fn prepare(&self) -> Result<(Endpoint, Dialer), Error> {
        let settings = Arc::clone(&self.settings);
        let prepared = spawn_blocking(move || {
            let endpoint = Endpoint::from_url(&settings.url)?;
            let patience = settings.timeout.max(LEAST_PATIENCE);
            let dialer = Dialer::new(settings.tls.as_ref(), endpoint.tls, patience)?;
            Ok((endpoint, dialer))
        });
        prepared.await.unwrap_or(Err(Error::Closed))
    }

    async fn connect_and_serve(
        &self,
        endpoint: &Endpoint,
        dialer: &Dialer,
    ) -> Result<Infallible, Error> {
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let mut resp3 = endpoint.clone();
        resp3.login = resp3.login.set_protocol(ProtocolVersion::RESP3);
        let cache = Arc::clone(&self.cache);
        let listening = config.clone().set_push_sender(move |push| {
            apply(&push, &cache);
            Ok::<_, Infallible>(())
        });
        let ((connection, driver), pushes) = match dialer.driven(&resp3, listening).await {
            Err(error) if is_unsupported(&error) => (dialer.driven(endpoint, config).await?, false),
            opened => (opened?, true),
        };
        let patience = dialer.patience;
        let serve = async {
            let tracked =
                pushes && self.settings.cached && self.track(&connection, patience).await?;
            beat(&connection, patience).await?;
            self.state.send_replace(State::Up(connection.clone()));
            let address = &endpoint.address;
            if tracked || !self.settings.cached {
                info!("reading keys from Redis at {address}");
            } else {
                warn!(
                    "reading keys from Redis at {address} without tracking, which it refuses: a change shows only after `ttl`"
                );
            }
            loop {
                sleep(HEARTBEAT).await;
                self.cache.sweep();
                beat(&connection, patience).await?;
            }
        };
        tokio::select! {
            () = driver => Err(disconnected()),
            failed = serve => failed,
        }
    }

    /// Whether Redis agrees to announce changes.
    async fn track(
        &self,
        connection: &MultiplexedConnection,
        patience: Duration,
    ) -> Result<bool, Error> {
        let mut track = cmd("CLIENT");
        track.arg(&["TRACKING", "ON", "BCAST", "PREFIX"]);
        match ask(connection, track.arg(&self.settings.key_prefix), patience).await {
            Err(error) if is_unsupported(&error) => Ok(false),
            answered => answered.map(|()| true),
        }
    }
}

/// A refusal is a sign of life too, from a server that lets this user do nothing but read.
async fn beat(connection: &MultiplexedConnection, patience: Duration) -> Result<(), Error> {
    match ask(connection, &cmd("PING"), patience).await {
        Err(Error::Rejected(code)) if code == "NOPERM" || code == "MISCONF" => Ok(()),
        answered => answered,
    }
}

async fn ask(
    connection: &MultiplexedConnection,
    command: &Cmd,
    patience: Duration,
) -> Result<(), Error> {
    let answered = timeout(patience, command.exec_async(&mut connection.clone())).await;
    answered.map_err(|_| Error::Timeout)?.map_err(describe)
}

/// Tells a server that will never do something from one that cannot just now.
fn is_unsupported(error: &Error) -> bool {
    matches!(error, Error::Rejected(code) if ["ERR", "NOPERM", "NOPROTO"].contains(&&**code))
}

fn apply(push: &PushInfo, cache: &Cache) {
    match (&push.kind, &push.data[..]) {
        (PushKind::Invalidate, [Value::Array(keys)]) => {
            for key in keys {
                match key {
                    Value::BulkString(key) => cache.changed(key),
                    _ => cache.flush(),
                }
            }
        }
        // A null in place of the keys, after FLUSHALL or FLUSHDB.
        (PushKind::Invalidate, _) => cache.flush(),
        _ => {}
    }
}

/// The error's own words are about the session store.
fn cause(error: Error) -> String {
    match error {
        Error::Settings(cause) | Error::Unreachable(cause) => cause,
        Error::Rejected(code) => format!("it answered {code}"),
        _ => "it did not answer in time".into(),
    }
}
