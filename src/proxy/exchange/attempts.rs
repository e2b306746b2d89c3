//! Which backend gets the request.

use std::sync::Arc;

use tokio::time::Instant;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{Exchange, Trace};
use crate::affinity::Refusal;
use crate::config::Balance;
use crate::proxy::Failure;
use crate::proxy::body::Upload;
use crate::template::Encoding;
use crate::upstream::client::{Connection, PrivateConnections};
use crate::upstream::{Dispatch, Subject, Tie};
use crate::wire::{Framing, Known, Request};

impl Exchange {
    pub fn begin_dispatch(&mut self, pool: usize) {
        self.pool_index = Some(pool as u32);
        let mut dispatch = Dispatch::new(self.snapshot.pool(pool));
        if let Some(version) = dispatch.pool().settings.proxy_protocol {
            dispatch.announcement = Some(Box::new(self.peer.announce(self.client(), version)));
        }
        self.dispatch = Some(dispatch);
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
        let (key, attempt_limit) = (self.hash_key(), self.attempt_limit());
        let subject = Subject {
            tie: self.tie(key),
            attempt_limit,
            ..subject_of(&self.request)
        };
        let dispatch = self.dispatch.as_mut().ok_or(Failure::NoRoute)?;
        if !dispatch.is_attempting() {
            dispatch.subject = subject;
            let key = key.unwrap_or_default();
            let chosen = match &mut self.session {
                Some(session) => session.place(dispatch, key).await,
                None => {
                    (dispatch.choose(key, Instant::now()).await.map(drop)).map_err(Refusal::from)
                }
            };
            // With nowhere left to retry, the client hears why the last attempt failed.
            chosen.map_err(|refusal| match (refusal, self.outcome.failure) {
                (Refusal::Unavailable(_), Some(earlier)) => earlier,
                (refusal, _) => refusal.into(),
            })?;
            if matches!(self.trace, Trace::Recorded(_)) {
                self.begin_attempt_span();
            }
        }
        self.outcome.failure = None;
        self.dispatch.as_ref().ok_or(Failure::NoRoute)
    }

    /// `None` unless the pool balances by hash.
    fn hash_key(&self) -> Option<u64> {
        let Balance::Hash(source) = &self.dispatch.as_ref()?.pool().settings.balance else {
            return None;
        };
        let key = source.as_ref().and_then(|source| self.request.key(source));
        Some(xxh3_64(
            key.as_deref().unwrap_or(self.client().address.as_bytes()),
        ))
    }

    /// The cookie that Cirque issues is the same for all of a backend's clients, so those are told
    /// apart by their addresses and their other cookies.
    fn tie(&self, hash_key: Option<u64>) -> Tie {
        if !self.has_session() {
            return hash_key.map_or(Tie::None, Tie::Hash);
        }
        let cookies = || self.request.fields.get(Known::Cookie).unwrap_or_default();
        Tie::Session(match self.session.as_ref().and_then(|it| it.key()) {
            Some(key) => xxh3_64(key.as_bytes()),
            None => hash(&[self.client().address.as_bytes(), cookies()]),
        })
    }

    /// A connection that NTLM has signed in is a session too.
    pub(super) fn has_session(&self) -> bool {
        self.session.as_ref().is_some_and(|it| it.has_begun())
            || self
                .dispatch
                .as_ref()
                .is_some_and(|it| it.private.is_some())
    }

    pub async fn connect(&mut self) -> Result<Connection, Failure> {
        let limit = self.timeouts().connect;
        Ok(self.upstream_peer().await?.connect(limit).await?)
    }

    /// Holds the failure against the backend of the attempt under way, if it is the backend's.
    pub fn blame(&mut self, failure: Failure) {
        self.trace.end_attempt(Err(failure));
        let is_unanswered = failure == Failure::ClientClosed && self.outcome.status.is_none();
        match (&mut self.dispatch, failure.fault(self.is_streaming)) {
            (Some(dispatch), Some(fault)) => dispatch.failed(fault),
            (Some(dispatch), None) if is_unanswered => dispatch.abandoned(),
            _ => {}
        }
    }

    /// Ends the attempt under way, and holds nothing against its backend.
    pub fn end_attempt(&mut self) {
        self.dispatch.as_mut().map(Dispatch::end_attempt);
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

fn subject_of(request: &Request) -> Subject {
    let resource = || {
        hash(&[
            request.method.as_str().as_bytes(),
            request.authority(),
            request.target(),
        ])
    };
    Subject {
        resource: (request.body == Framing::EMPTY).then(resource),
        has_long_body: !matches!(request.body, Framing::Length(..=Upload::MAX_KEPT)),
        ..Subject::default()
    }
}

fn hash(parts: &[&[u8]]) -> u64 {
    parts
        .iter()
        .fold(0, |seed, part| xxh3_64_with_seed(part, seed))
}
