//! One host name, which is looked up again whenever its answer is due.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use log::{info, warn};
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce, watch};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::resolver::{Answer, Question, Resolver};

/// A record's TTL is held to these.
pub const SHORTEST_TTL: Duration = Duration::from_secs(1);
pub const LONGEST_TTL: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(1);

/// The lookups end when this is dropped.
pub struct Watched {
    name: Arc<Name>,
    _resolving: AbortOnDropHandle<()>,
}

struct Name {
    host: String,
    /// The last good answer.
    addresses: watch::Sender<Vec<SocketAddr>>,
    /// Why the latest lookup failed, if it did.
    failure: Mutex<Option<String>>,
    asked: SetOnce<()>,
    doubted: Notify,
}

impl Watched {
    /// `known` serves until there is an answer. `changed` is notified of each that differs.
    pub fn start(
        host: &str,
        known: &[IpAddr],
        resolver: &Arc<Resolver>,
        changed: &Arc<Notify>,
    ) -> Self {
        let known = known.iter().map(|&ip| SocketAddr::new(ip, 0));
        let name = Arc::new(Name {
            host: host.into(),
            addresses: watch::Sender::new(known.collect()),
            failure: Mutex::default(),
            asked: SetOnce::new(),
            doubted: Notify::new(),
        });
        let resolving = Arc::clone(&name).keep_resolving(Arc::clone(resolver), Arc::clone(changed));
        let _resolving = AbortOnDropHandle::new(tokio::spawn(resolving));
        Self { name, _resolving }
    }

    /// The last good answer, sorted.
    pub fn addresses(&self, port: u16) -> Vec<SocketAddr> {
        let mut addresses = self.name.addresses.borrow().clone();
        addresses.iter_mut().for_each(|it| it.set_port(port));
        addresses
    }

    /// As [`Self::addresses`], but waits for the first lookup, and says why there are none.
    pub async fn resolved(&self, port: u16, deadline: Instant) -> io::Result<Vec<SocketAddr>> {
        let _ = timeout_at(deadline, self.name.asked.wait()).await;
        let addresses = self.addresses(port);
        if !addresses.is_empty() {
            return Ok(addresses);
        }
        let failure = self.name.failure.lock();
        let cause = failure.as_deref().unwrap_or("no name server has answered");
        Err(io::Error::other(format!("cannot resolve it: {cause}")))
    }

    /// Has the name looked up again without waiting for its TTL to end.
    pub fn doubt(&self) {
        self.name.doubted.notify_one();
    }

    /// Returns once the answers have lacked `ip` for as long as `grace`.
    pub async fn until_withdrawn(&self, ip: IpAddr, grace: Duration) {
        let mut answers = self.name.addresses.subscribe();
        let has_it = |answer: &Vec<SocketAddr>| answer.iter().any(|it| it.ip() == ip);
        while answers.wait_for(|answer| !has_it(answer)).await.is_ok() {
            let is_back = async {
                // One answer may be kept for longer than the grace.
                while timeout(SHORTEST_TTL, answers.wait_for(has_it))
                    .await
                    .is_err()
                {
                    self.doubt();
                }
            };
            if timeout(grace, is_back).await.is_err() {
                return;
            }
        }
    }
}

impl Name {
    /// One lookup ends before the next begins, so a name that gets no answer holds one thread.
    async fn keep_resolving(self: Arc<Self>, resolver: Arc<Resolver>, changed: Arc<Notify>) {
        let host = self.host.as_str();
        loop {
            let earlier = self.addresses.borrow().clone();
            let failed_last_time = self.failure.lock().is_some();
            let question = Question {
                host,
                earlier: &earlier,
                failed_last_time,
            };
            let answer = resolver.look_up(&question).await;
            let answered_at = Instant::now();
            match &answer {
                Ok(Answer { addresses, .. }) if *addresses != earlier => {
                    let ips: Vec<_> = addresses.iter().map(SocketAddr::ip).collect();
                    info!("{host} is at {ips:?}");
                    self.addresses.send_replace(addresses.clone());
                    changed.notify_one();
                }
                Err(cause) if !failed_last_time => {
                    warn!("cannot resolve {host}, so any earlier answer stands: {cause}");
                }
                _ => {}
            }
            *self.failure.lock() = answer.as_ref().err().map(ToString::to_string);
            let _ = self.asked.set(());
            let wait = match answer {
                Ok(answer) => answer.ttl(host).await.clamp(SHORTEST_TTL, LONGEST_TTL),
                Err(_) => RETRY,
            };
            sleep_until(answered_at + SHORTEST_TTL).await;
            let _ = timeout_at(answered_at + wait, self.doubted.notified()).await;
        }
    }
}
