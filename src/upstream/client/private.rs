//! Connections that belong to one client's connection, and close with it.
//!
//! NTLM and Negotiate sign in the connection that carries them, so whoever used it next would be
//! served as that user.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Connection, Transport};
use crate::upstream::backend::Backend;
use crate::upstream::{Member, Pool};

/// One is enough for each backend that an HTTP/1 client uses. Beyond this the oldest is closed.
const CAPACITY: usize = 16;

#[derive(Debug, Default)]
pub struct PrivateConnections(Mutex<VecDeque<Idle>>);

#[derive(Debug)]
struct Idle {
    name: String,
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
            let index = pool.index_of(&idle.name)?;
            idle.is_to(&pool.members[index]).then_some(index)
        })
    }

    pub fn take(&self, member: &Member) -> Option<Connection> {
        let mut all = self.0.lock();
        all.retain_mut(|idle| match &mut idle.transport {
            Transport::Http1(connection) => connection.stream.socket.is_quiet(),
            Transport::Http2(request) => request.connection.is_open(),
        });
        let position = all.iter().rposition(|idle| idle.is_to(member))?;
        Some(Connection::new(all.remove(position)?.transport, true))
    }

    /// Keeps a connection for the client's next request, if it is fit for one.
    pub fn put(&self, member: &Member, connection: Connection) {
        let transport = match connection.transport {
            Transport::Http1(mut connection) => {
                if !connection.finish() {
                    return;
                }
                Transport::Http1(connection)
            }
            Transport::Http2(request) => request.connection.request(),
        };
        let mut all = self.0.lock();
        if all.len() == CAPACITY {
            all.pop_front();
        }
        all.push_back(Idle {
            name: member.name().into(),
            backend: Arc::downgrade(&member.state),
            transport,
        });
    }
}
