//! Which backend gets the request, and when to try again.

use std::sync::Arc;

use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use super::Exchange;
use crate::affinity::Refusal;
use crate::config::Balance;
use crate::proxy::Failure;
use crate::proxy::client::Client;
use crate::proxy::failure::Blame;
use crate::template::Encoding;
use crate::upstream::Dispatch;
use crate::upstream::client::{Connection, PrivateConnections, Progress};
use crate::wire::{Known, Request};

impl Exchange {
    pub fn begin_dispatch(&mut self, pool: usize) {
        self.pool_index = Some(pool as u32);
        self.dispatch = Some(Dispatch::new(self.snapshot.pool(pool)));
    }

    /// Call when the request's credentials are final. Once a client has signed in a connection, it
    /// shares none.
    pub fn keep_signed_in_connections_apart(&mut self) {
        let mut added = self
            .route()
            .into_iter()
            .flat_map(|it| it.request_headers.values_of("authorization"));
        if self
            .request
            .fields
            .all(Known::Authorization)
            .any(signs_in_connection)
            || added.any(|it| {
                signs_in_connection(it.render(&self.variables(), Encoding::Header).trim_ascii())
            })
        {
            self.peer.private.get_or_init(Arc::default);
        }
        drop(added);
        self.use_private_connections(self.peer.private.get().cloned());
    }

    pub fn use_private_connections(&mut self, private: Option<Arc<PrivateConnections>>) {
        if let Some(dispatch) = &mut self.dispatch {
            dispatch.private = private;
        }
    }

    pub fn dispatch(&self) -> Option<&Dispatch> {
        self.dispatch.as_ref()
    }

    /// Begins an attempt on the session's backend or the pool's choice, unless one is under way.
    pub async fn upstream_peer(&mut self) -> Result<&Dispatch, Failure> {
        let dispatch = self.dispatch.as_mut().ok_or(Failure::NoRoute)?;
        if !dispatch.is_attempting() {
            let client = self.forwarded_for.as_deref().unwrap_or(&self.peer);
            let key = hash_key(&dispatch.pool().settings.balance, &self.request, client);
            let chosen = match &mut self.session {
                Some(session) => session.place(dispatch, key).await,
                None => {
                    (dispatch.choose(key, Instant::now()).await.map(drop)).map_err(Refusal::from)
                }
            };
            // With nowhere left to retry, the client hears why the last attempt failed.
            chosen.map_err(|none| self.outcome.failure.unwrap_or(none.into()))?;
        }
        self.outcome.failure = None;
        Ok(dispatch)
    }

    pub async fn connect(&mut self) -> Result<Connection, Failure> {
        let limit = self.timeouts().connect;
        Ok(self.upstream_peer().await?.connect(limit).await?)
    }

    /// The retry decision: `Ok` means connect and send again. There is no progress if connecting
    /// failed, and a body is replayable if all that was read of it is still at hand.
    pub fn retry(
        &mut self,
        failure: Failure,
        progress: Option<Progress>,
        is_replayable: bool,
    ) -> Result<(), Failure> {
        let attempt = self.dispatch.as_mut().filter(|it| it.is_attempting());
        let Some(dispatch) = attempt.filter(|_| failure.blame() == Blame::Backend) else {
            return Err(failure);
        };
        if let Some(progress) = progress {
            // After a timeout the backend may still be at work, and the client has waited enough.
            let is_safe = failure == Failure::BackendClosed
                && (progress.was_refused || self.request.method.is_idempotent())
                && is_replayable
                && !progress.response_begun;
            if !is_safe {
                return Err(failure);
            }
            if progress.on_reused_connection {
                dispatch.reconnect();
                return Ok(());
            }
        }
        dispatch.failed();
        if let Some(session) = self.session.as_ref().filter(|session| session.is_bound()) {
            return Err(match failure {
                Failure::ConnectFailed => session.when_backend_is_gone().into(),
                _ => failure,
            });
        }
        self.outcome.failure = Some(failure);
        let may_retry = dispatch.may_retry(progress.is_some());
        may_retry.then_some(()).ok_or(failure)
    }

    /// Holds the failure against the backend of the attempt under way, if it is the backend's.
    pub fn blame(&mut self, failure: Failure) {
        if let Some(dispatch) = &mut self.dispatch
            && failure.counts_against_backend(self.is_streaming)
        {
            dispatch.failed();
        }
    }

    /// Hands the attempt on to the response's body, which may outlive the request.
    pub fn detach_attempt(&mut self) -> Result<Dispatch, Failure> {
        (self.dispatch.as_mut().map(Dispatch::detach)).ok_or(Failure::NoRoute)
    }
}

/// Whether these credentials sign in the connection that carries them, and not only one request.
fn signs_in_connection(credentials: &[u8]) -> bool {
    let schemes: [&[u8]; 3] = [b"NTLM", b"Negotiate", b"Kerberos"];
    schemes.iter().any(|scheme| {
        let start = credentials.get(..scheme.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(scheme))
    })
}

fn hash_key(balance: &Balance, request: &Request, client: &Client) -> u64 {
    let Balance::Hash(source) = balance else {
        return 0;
    };
    let key = source.as_ref().and_then(|source| request.key(source));
    xxh3_64(key.as_deref().unwrap_or(client.address.as_bytes()))
}
