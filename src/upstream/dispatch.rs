//! One request's dealings with a pool, over all its attempts.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{
    Channel, Connection, DialError, Member, Pool, PrivateConnections, Standing, Unavailable,
};
use crate::config::Balance;
use crate::worker::Local;

/// What a failure counts as in `peak_ewma`, where failing fast must not look like being fast.
const FAILURE_LATENCY: Duration = Duration::from_secs(1);

pub struct Dispatch {
    pool: Local<Pool>,
    /// The backend of the latest attempt.
    chosen: Option<usize>,
    /// When that attempt began, for as long as it goes on.
    began: Option<Instant>,
    failed_on: Vec<usize>,
    wants_new_connection: bool,
    /// The attempt has a response, and no failure so far.
    going_well: bool,
    /// Set once the client has signed in a connection. From then on it shares none.
    pub private: Option<Arc<PrivateConnections>>,
}

impl Dispatch {
    pub fn new(pool: Local<Pool>) -> Self {
        pool.state.retry_budget.earn();
        Self {
            pool,
            chosen: None,
            began: None,
            failed_on: Vec::new(),
            wants_new_connection: false,
            going_well: false,
            private: None,
        }
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    pub fn member(&self) -> Option<&Member> {
        self.pool.members.get(self.chosen?)
    }

    pub fn is_attempting(&self) -> bool {
        self.began.is_some()
    }

    pub fn chosen(&self) -> Option<usize> {
        self.chosen
    }

    pub fn has_failed_on(&self, index: usize) -> bool {
        self.failed_on.contains(&index)
    }

    /// Begins an attempt on the backend that the pool's method picks; `key` is for `hash`.
    pub async fn choose(&mut self, key: u64, now: Instant) -> Result<usize, Unavailable> {
        if let Some(index) = self.signed_in_member() {
            return self.insist(index, now).await.map(|()| index);
        }
        let pool = &*self.pool;
        let enter = || loop {
            match pool.select(key, &self.failed_on) {
                Ok(index) if !pool.enter(&pool.members[index]) => {}
                Err(Unavailable::Busy) => return None,
                settled => return Some(settled),
            }
        };
        let limit = pool.settings.connections.queue_timeout;
        let (settled, now) = pool
            .state
            .queue
            .pass(now, limit, enter)
            .await
            .ok_or(Unavailable::Busy)?;
        let index = settled?;
        (self.chosen, self.began) = (Some(index), Some(now));
        Ok(index)
    }

    /// The backend to which the client has a connection of its own, if that can still serve it.
    fn signed_in_member(&self) -> Option<usize> {
        let index = self.private.as_ref()?.member_in(&self.pool)?;
        let standing = self.pool.members[index].standing();
        let serves = matches!(standing, Standing::Up | Standing::Draining);
        (serves && !self.has_failed_on(index)).then_some(index)
    }

    /// Begins an attempt on this backend, and waits for it alone if it is full.
    pub async fn insist(&mut self, index: usize, now: Instant) -> Result<(), Unavailable> {
        let (pool, member) = (&*self.pool, &self.pool.members[index]);
        let (limit, enter) = (pool.settings.connections.queue_timeout, || {
            pool.enter(member).then_some(())
        });
        let ((), now) = member
            .state
            .queue
            .pass(now, limit, enter)
            .await
            .ok_or(Unavailable::Busy)?;
        (self.chosen, self.began) = (Some(index), Some(now));
        Ok(())
    }

    /// The attempt that is about to connect, counted if it is not the first.
    fn connecting(&self) -> Result<(&Member, Instant), DialError> {
        if self.wants_new_connection || !self.failed_on.is_empty() {
            self.pool.state.retries.add(0, 1);
        }
        let none = || DialError::Failed(std::io::ErrorKind::NotConnected.into());
        self.member().zip(self.began).ok_or_else(none)
    }

    /// Offers a connection that has carried a whole exchange to later requests.
    pub fn recycle(&self, mut connection: Connection, now: Instant) {
        if let (Some(member), Some(private)) = (self.member(), &self.private) {
            connection.idle_since = Some(now);
            private.put(member, connection);
        } else if let Some(member) = self.member() {
            let settings = &self.pool.settings.connections;
            member.state.idle.put(connection, settings, now);
        }
    }

    /// The backend had closed the idle connection. The attempt goes on, with a new one.
    pub fn reconnect(&mut self) {
        self.wants_new_connection = true;
    }

    pub fn answered(&mut self, now: Instant) {
        self.going_well = true;
        if let (Some(member), Some(began)) = (self.member(), self.began) {
            member.state.answered(now - began);
            self.observe(member, now - began, now);
        }
    }

    /// Ends the attempt, and holds the failure against its backend.
    pub fn failed(&mut self) {
        self.going_well = false;
        if let (Some(member), Some(began)) = (self.member(), self.began) {
            let now = Instant::now();
            self.observe(member, FAILURE_LATENCY.max(now - began), now);
            self.pool.blame(member);
            self.failed_on.extend(self.chosen);
        }
        self.end_attempt();
    }

    /// Whether the pool allows another attempt. One that adds to its load needs the budget.
    pub fn may_retry(&self, adds_load: bool) -> bool {
        self.failed_on.len() <= usize::from(self.pool.settings.retries)
            && self.failed_on.len() < self.pool.members.len()
            && (!adds_load || self.pool.state.retry_budget.spend())
    }

    fn observe(&self, member: &Member, latency: Duration, now: Instant) {
        if matches!(self.pool.settings.balance, Balance::PeakEwma) {
            member.state.latency.local().observe(latency, now);
        }
    }

    /// Hands the attempt to a dispatch that can outlive the request. This one keeps the backend's name.
    pub fn detach(&mut self) -> Self {
        Self {
            pool: Local::clone(&self.pool),
            began: self.began.take(),
            failed_on: Vec::new(),
            private: self.private.clone(),
            ..*self
        }
    }

    pub fn end_attempt(&mut self) {
        if let (Some(_), Some(member)) = (self.began.take(), self.member()) {
            if self.going_well {
                member.state.forgive();
            }
            self.pool.leave(member);
        }
    }
}

/// What carries a request to a backend.
pub trait Carrier: Sized {
    /// One that is open to the backend of the current attempt, or else a new one.
    fn obtain(dispatch: &Dispatch) -> impl Future<Output = Result<Self, DialError>> + Send;
}

impl Carrier for Connection {
    async fn obtain(dispatch: &Dispatch) -> Result<Self, DialError> {
        let (member, began) = dispatch.connecting()?;
        let (state, endpoint) = (&member.state, &member.endpoint);
        if let Some(own) = dispatch.private.as_ref().and_then(|all| all.take(member)) {
            return Ok(own);
        }
        let settings = &dispatch.pool.settings;
        if !dispatch.wants_new_connection
            && let Some(idle) = state.idle.take(endpoint, &settings.connections, began)
        {
            return Ok(idle);
        }
        endpoint
            .dial(settings.timeouts.connect)
            .await
            .map(Self::new)
    }
}

impl Carrier for Channel {
    async fn obtain(dispatch: &Dispatch) -> Result<Self, DialError> {
        let (
            Member {
                state, endpoint, ..
            },
            _,
        ) = dispatch.connecting()?;
        let settings = &dispatch.pool.settings;
        let mut connections = settings.connections;
        connections.enabled &= dispatch.private.is_none();
        let limit = settings.timeouts.connect;
        let channel = state.idle.channel(endpoint, &connections, limit);
        let mut channel = channel.await?;
        // A second failure is the backend's, whoever opened this connection.
        channel.reused &= !dispatch.wants_new_connection;
        Ok(channel)
    }
}

impl Drop for Dispatch {
    fn drop(&mut self) {
        self.end_attempt();
    }
}
