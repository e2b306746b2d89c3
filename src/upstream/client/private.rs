//! Connections that belong to one client's connection, and close with it.
//!
//! NTLM and Negotiate sign in the connection that carries them, so whoever used it next would be
//! served as that user. A PROXY header ties a connection to its client in the same way.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Connection, Transport};
use crate::config::Connections;
use crate::upstream::backend::Backend;
use crate::upstream::{Member, Pool};

/// One is enough for each backend that an HTTP/1 client uses. Beyond this the oldest is closed.
const CAPACITY: usize = 16;

#[derive(Debug, Default)]
pub struct PrivateConnections(Mutex<VecDeque<Idle>>);

/// What tells a backend of a client, with the PROXY protocol.
#[derive(Clone, Debug)]
pub struct Announcement {
    pub header: Bytes,
    /// Those of the client's connection, which carries many clients if it is a trusted proxy's.
    pub connections: Arc<PrivateConnections>,
}

#[derive(Debug)]
struct Idle {
    /// The PROXY header that it began with.
    header: Option<Bytes>,
    id: String,
    backend: Weak<Backend>,
    transport: Transport,
}

impl Idle {
    fn is_to(&self, member: &Member) -> bool {
        self.backend.as_ptr() == Arc::as_ptr(&member.state)
    }
}

impl PrivateConnections {
    /// The index of the member of `pool` that the client used last.
    pub fn member_in(&self, pool: &Pool) -> Option<usize> {
        self.0.lock().iter().rev().find_map(|idle| {
            let index = pool.index_of_id(&idle.id)?;
            idle.is_to(&pool.members[index]).then_some(index)
        })
    }

    /// A connection that is signed in cannot be replaced, and so is held to no `limits`.
    pub fn take(
        &self,
        member: &Member,
        header: Option<&Bytes>,
        limits: Option<&Connections>,
    ) -> Option<Connection> {
        let (mut all, now) = (self.0.lock(), Instant::now());
        all.retain_mut(|idle| match &mut idle.transport {
            Transport::Http1(connection) => connection.stream.socket.is_quiet(),
            Transport::Http2(request) => request.connection.is_open(),
        });
        let is_own = |idle: &Idle| idle.is_to(member) && idle.header.as_ref() == header;
        let position = all.iter().rposition(is_own)?;
        let mut transport = all.remove(position)?.transport;
        let is_usable = limits.is_none_or(|limits| match &mut transport {
            Transport::Http1(connection) => connection.is_usable(limits, now),
            Transport::Http2(request) => request.connection.is_usable(limits, now),
        });
        is_usable.then(|| Connection::new(transport, true))
    }

    /// Keeps a connection for the client's next request, if it is fit for one.
    pub fn put(&self, member: &Member, header: Option<&Bytes>, connection: Connection) {
        let transport = match connection.transport {
            Transport::Http1(mut connection) => {
                if !connection.finish() {
                    return;
                }
                connection.last_used = Instant::now();
                Transport::Http1(connection)
            }
            Transport::Http2(request) => {
                request.connection.mark_used(Instant::now());
                request.connection.request()
            }
        };
        let mut all = self.0.lock();
        if all.len() == CAPACITY {
            all.pop_front();
        }
        all.push_back(Idle {
            header: header.cloned(),
            id: member.id.clone(),
            backend: Arc::downgrade(&member.state),
            transport,
        });
    }
}
