//! One request's dealings with a pool, over all its attempts.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::client::{Connection, PrivateConnections};
use super::{DialError, Member, Pool, Standing, Unavailable};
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
    /// An attempt has failed on a reused connection.
    after_stale: bool,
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
            after_stale: false,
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

    /// The backend of the attempt that is about to connect, which is counted if it is not the first.
    pub fn connecting(&self) -> Option<&Member> {
        if self.after_stale || !self.failed_on.is_empty() {
            self.pool.state.retries.add(0, 1);
        }
        self.member()
    }

    /// A connection to the backend of the current attempt.
    pub async fn connect(&self, limit: Duration) -> Result<Connection, DialError> {
        let none = || DialError::Failed(std::io::ErrorKind::NotConnected.into());
        let (member, began) = self.connecting().zip(self.began).ok_or_else(none)?;
        let (to, settings) = (&member.endpoint, &self.pool.settings);
        match &self.private {
            Some(private) => match private.take(member) {
                Some(own) => Ok(own),
                None => Connection::open(to, limit).await,
            },
            None => {
                let shared = &member.state.connections;
                (shared.get(to, &settings.connections, limit, began, self.after_stale)).await
            }
        }
    }

    /// Offers a connection whose request is over to later ones.
    pub fn recycle(&self, connection: Connection) {
        match (self.member(), &self.private) {
            (Some(member), Some(private)) => private.put(member, connection),
            (Some(member), None) => {
                (member.state.connections).put(connection, &self.pool.settings.connections)
            }
            (None, _) => {}
        }
    }

    /// The backend had closed the idle connection. The attempt goes on, with a new one.
    pub fn reconnect(&mut self) {
        self.after_stale = true;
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

impl Drop for Dispatch {
    fn drop(&mut self) {
        self.end_attempt();
    }
}
