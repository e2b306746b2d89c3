//! Getting the request to a backend, and when to try again.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use super::Exchange;
use crate::affinity::Refusal;
use crate::config::{Balance, Timeouts};
use crate::proxy::Failure;
use crate::proxy::client::Client;
use crate::upstream::{Carrier, Connection, Dispatch};
use crate::wire::{Known, Request, Response};

/// How far an attempt got after its connection was made.
#[derive(Clone, Copy, Debug)]
pub struct Sent {
    pub on_reused_connection: bool,
    /// All of the body that was read so far is still at hand.
    pub replayable: bool,
    pub response_begun: bool,
    /// The backend has said that it did nothing with the request.
    pub unprocessed: bool,
}

impl Sent {
    /// For a request that is held whole.
    pub fn whole(connection: &Connection, head_seen: bool) -> Self {
        Self {
            on_reused_connection: connection.is_reused(),
            replayable: true,
            response_begun: head_seen || !connection.link.unread().is_empty(),
            unprocessed: false,
        }
    }
}

/// Whether a backend that answers so before it has the whole request wants no more of it.
pub fn is_refusal(response: &Response) -> bool {
    response.status.as_u16() >= 300
}

/// Whether these credentials sign in the connection that carries them, and not only one request.
fn signs_in_connection(credentials: &[u8]) -> bool {
    let schemes: [&[u8]; 3] = [b"NTLM", b"Negotiate", b"Kerberos"];
    schemes.iter().any(|scheme| {
        let start = credentials.get(..scheme.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(scheme))
    })
}

impl Exchange {
    pub(super) fn dispatch_to(&self, pool: usize) -> Dispatch {
        let edits = self.route().map(|route| &*route.request_headers.set);
        let added = (edits.unwrap_or_default().iter())
            .filter(|(name, _)| name.eq_ignore_ascii_case("authorization"))
            .map(|(_, value)| value.as_bytes());
        let mut credentials = self.request.fields.all(Known::Authorization).chain(added);
        if credentials.any(signs_in_connection) {
            self.peer.private.get_or_init(Arc::default);
        }
        let mut dispatch = Dispatch::new(self.snapshot.pool(pool));
        dispatch.private = self.peer.private.get().cloned();
        dispatch
    }

    /// Waits for [`Self::connect`], and for no longer than the client stays.
    pub async fn connect_unless<C: Carrier>(
        &mut self,
        client_gone: impl FnMut(&mut Context<'_>) -> Poll<()>,
    ) -> Result<(C, Timeouts), Failure> {
        tokio::select! {
            biased;
            connected = self.connect() => connected,
            () = poll_fn(client_gone) => Err(Failure::ClientClosed),
        }
    }

    /// A connection for the next attempt, from as many backends as the pool lets it try.
    pub(super) async fn connect<C: Carrier>(&mut self) -> Result<(C, Timeouts), Failure> {
        loop {
            let dispatch = self.dispatch.as_mut().ok_or(Failure::NoRoute)?;
            if !dispatch.is_attempting() {
                let client = self.principal.as_deref().unwrap_or(&self.peer);
                let key = hash_key(&dispatch.pool().settings.balance, &self.request, client);
                let chosen = match &mut self.session {
                    Some(session) => session.place(dispatch, key).await,
                    None => dispatch
                        .choose(key, Instant::now())
                        .await
                        .map(drop)
                        .map_err(Refusal::from),
                };
                // With nowhere left to retry, the client hears why the last attempt failed.
                chosen.map_err(|none| self.outcome.failure.unwrap_or(none.into()))?;
            }
            match C::obtain(dispatch).await {
                Ok(connection) => {
                    self.outcome.failure = None;
                    return Ok((connection, dispatch.pool().settings.timeouts));
                }
                Err(error) => self.recover(error.into(), None)?,
            }
        }
    }

    /// The retry decision: `Ok` means connect and send again.
    pub fn recover(&mut self, failure: Failure, sent: Option<Sent>) -> Result<(), Failure> {
        let Some(dispatch) = self
            .dispatch
            .as_mut()
            .filter(|_| failure.is_backends_fault())
        else {
            return Err(failure);
        };
        if let Some(sent) = sent {
            // After a timeout the backend may still be at work, and the client has waited enough.
            let safe = failure == Failure::BackendClosed
                && (sent.unprocessed || self.request.method.is_idempotent())
                && sent.replayable
                && !sent.response_begun;
            if !safe {
                return Err(failure);
            }
            if sent.on_reused_connection {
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
        dispatch
            .may_retry(sent.is_some())
            .then_some(())
            .ok_or(failure)
    }

    pub fn recycle(&self, connection: Connection) {
        if let Some(dispatch) = &self.dispatch {
            dispatch.recycle(connection, Instant::now());
        }
    }
}

fn hash_key(balance: &Balance, request: &Request, client: &Client) -> u64 {
    let Balance::Hash(source) = balance else {
        return 0;
    };
    let key = source.as_ref().and_then(|source| request.key(source));
    xxh3_64(key.as_deref().unwrap_or(client.address.as_bytes()))
}
