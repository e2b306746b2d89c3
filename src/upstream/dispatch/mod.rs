//! One request's dealings with a pool, over all its attempts.

mod outcomes;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use self::outcomes::Answer;
use super::client::{Announcement, Connection, PrivateConnections};
use super::endpoint::Purpose;
use super::{DialError, Member, Pool, Subject, Tie, Unavailable, running_time};
use crate::wire::Socket;
use crate::worker::Local;

pub struct Dispatch {
    pool: Local<Pool>,
    /// The backend of the latest attempt.
    chosen: Option<usize>,
    /// When that attempt began, for as long as it goes on.
    began: Option<Instant>,
    failed_on: Vec<usize>,
    /// An attempt has failed on a reused connection.
    after_stale: bool,
    answer: Answer,
    pub subject: Subject,
    /// Set once the client has signed in a connection. From then on it shares none.
    pub private: Option<Arc<PrivateConnections>>,
    /// Set in a pool that has `proxy_protocol`.
    pub announcement: Option<Box<Announcement>>,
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
            answer: Answer::None,
            subject: Subject::default(),
            private: None,
            announcement: None,
        }
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// For a dispatch that has made no attempt, and the same pool with other members.
    pub fn switch_to(&mut self, pool: Local<Pool>) {
        self.pool = pool;
    }

    pub fn member(&self) -> Option<&Member> {
        self.pool.members.get(self.chosen?)
    }

    pub fn is_attempting(&self) -> bool {
        self.began.is_some()
    }

    /// When the attempt under way began.
    pub fn began(&self) -> Option<Instant> {
        self.began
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
        if self.pool.has_failed_lately()
            && let Some(own) = self.usual_member(key)
        {
            self.begin_trial(own);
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

    /// The backend that balancing gives every request like this one, if there is such a one.
    fn usual_member(&self, key: u64) -> Option<usize> {
        match self.subject.tie {
            Tie::None => self.pool.only_primary(),
            Tie::Hash(_) => self.pool.select(key, &self.failed_on).ok(),
            Tie::Session(_) => None,
        }
    }

    /// Requests that keep failing on a backend may be ones that no other backend ever gets. Then
    /// only sending one elsewhere can show whether they or the backend are at fault. Returns
    /// whether this is that request.
    pub fn begin_trial(&mut self, own: usize) -> bool {
        let (pool, member) = (&self.pool, &self.pool.members[own]);
        let is_due = self.failed_on.is_empty()
            && (member.state.ejection).take_trial(&self.subject, &pool.settings.eject)
            && pool.has_alternative(|index| index == own);
        self.failed_on.extend(is_due.then_some(own));
        is_due
    }

    /// The backend to which the client has a connection of its own, if that can still serve it.
    fn signed_in_member(&self) -> Option<usize> {
        let index = self.private.as_ref()?.member_in(&self.pool)?;
        let serves = self.pool.keeps_sessions_on(&self.pool.members[index]);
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
        let Some(own) = self.own_connections() else {
            let shared = &member.state.connections;
            return (shared.get(to, &settings.connections, limit, began, self.after_stale)).await;
        };
        let header = self.announcement.as_ref().map(|it| &it.header);
        let limits = self.private.is_none().then_some(&settings.connections);
        match own.take(member, header, limits) {
            Some(connection) => Ok(connection),
            None => Connection::open(to, header.map(|it| &it[..]), limit).await,
        }
    }

    /// A connection to the backend of the current attempt that carries no HTTP of Cirque's.
    pub async fn connect_tcp(&self, header: Option<&[u8]>) -> Result<Socket, DialError> {
        let none = || DialError::Failed(std::io::ErrorKind::NotConnected.into());
        let connecting = self
            .connecting()
            .ok_or_else(none)?
            .endpoint
            .connect(header, Purpose::Relay);
        let connected = running_time::within(self.pool.settings.timeouts.connect, connecting).await;
        connected.unwrap_or(Err(DialError::TimedOut))
    }

    /// Where the client's connections are kept, if it shares none.
    fn own_connections(&self) -> Option<&PrivateConnections> {
        (self.private.as_deref()).or_else(|| Some(&*self.announcement.as_ref()?.connections))
    }

    /// Offers a connection whose request is over to later ones.
    pub fn recycle(&self, connection: Connection) {
        let settings = &self.pool.settings.connections;
        match (self.member(), self.own_connections()) {
            (Some(member), None) => member.state.connections.put(connection, settings),
            (Some(member), Some(own)) if settings.enabled || self.private.is_some() => {
                own.put(
                    member,
                    self.announcement.as_ref().map(|it| &it.header),
                    connection,
                );
            }
            _ => {}
        }
    }

    /// The backend had closed the idle connection. The attempt goes on, with a new one.
    pub fn reconnect(&mut self) {
        self.after_stale = true;
    }

    /// Ends the attempt, and keeps later ones from its backend.
    pub fn move_on(&mut self) {
        let left = self.chosen.filter(|_| self.is_attempting());
        self.end_attempt();
        self.failed_on.extend(left);
    }

    /// Names the backend of an earlier attempt, whose response is the one to pass on.
    pub fn go_back_to(&mut self, index: Option<usize>) {
        self.end_attempt();
        self.chosen = index;
    }

    /// Whether the pool allows another attempt. One that adds to its load is paid for from the budget.
    pub fn reserve_retry(&self, adds_load: bool) -> bool {
        self.failed_on.len() <= usize::from(self.pool.settings.retries)
            && self.failed_on.len() < self.pool.members.len()
            && (!adds_load || self.pool.state.retry_budget.spend())
    }

    /// The same, for giving up an attempt that is still under way. That needs somewhere to go.
    pub fn reserve_move(&self) -> bool {
        let is_tried = |index| self.chosen == Some(index) || self.has_failed_on(index);
        self.failed_on.len() < usize::from(self.pool.settings.retries)
            && self.pool.has_alternative(is_tried)
            && self.pool.state.retry_budget.spend()
    }

    /// Hands the attempt to a dispatch that can outlive the request. This one keeps the backend's name.
    pub fn detach(&mut self) -> Self {
        Self {
            pool: Local::clone(&self.pool),
            began: self.began.take(),
            answer: std::mem::replace(&mut self.answer, Answer::None),
            failed_on: self.failed_on.clone(),
            private: self.private.clone(),
            announcement: self.announcement.clone(),
            ..*self
        }
    }

    pub fn end_attempt(&mut self) {
        self.count_answer();
        if let (Some(_), Some(member)) = (self.began.take(), self.member()) {
            self.pool.leave(member);
        }
    }
}

impl Drop for Dispatch {
    fn drop(&mut self) {
        self.end_attempt();
    }
}
