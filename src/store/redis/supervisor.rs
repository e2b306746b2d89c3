//! Keeps a monitor on each primary that discovery names, and publishes the routes that they give.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::discovery::{Discovery, Shard};
use super::fault::{disconnected, has_failed};
use super::heartbeat::History;
use super::monitor::Monitor;
use super::routes::{Owners, Published, Route, Routes};
use super::{BREATHER, Context, HEARTBEAT, format};
use crate::store::Error;

/// Enough to find a marker for any shard that has a fair share of the slots.
const MARKER_NAMES: u32 = 1024;

pub struct Supervisor {
    context: Arc<Context>,
    members: Vec<Member>,
    owners: Arc<Owners>,
    reported: Arc<Notify>,
    /// Why discovery last failed, if it has not succeeded since.
    failure: Option<Error>,
}

struct Member {
    shard: Shard,
    history: Arc<Mutex<History>>,
    monitor: Monitor,
}

impl Supervisor {
    pub fn new(context: Arc<Context>) -> Self {
        Self {
            context,
            members: Vec::new(),
            owners: Arc::default(),
            reported: Arc::default(),
            failure: None,
        }
    }

    pub async fn run(mut self, discovery: Discovery, published: watch::Sender<Published>) {
        let closed = self.context.closed.clone();
        let supervise = self.supervise(discovery, &published);
        closed.run_until_cancelled(supervise).await;
        // The last routes would keep their connections open.
        published.send_replace(Some(Err(Error::Closed)));
    }

    async fn supervise(&mut self, discovery: Discovery, published: &watch::Sender<Published>) {
        let (context, reported) = (self.context.clone(), self.reported.clone());
        let troubled = AtomicBool::new(false);
        let mut answers = pin!(answers(discovery, &context, &troubled));
        loop {
            tokio::select! {
                Some(answer) = answers.next() => self.take(answer),
                () = reported.notified() => {}
            }
            let routes = self.routes();
            let is_well = (routes.as_ref())
                .is_ok_and(|it| !it.shards.iter().any(|route| has_failed(&route.connection)));
            troubled.store(!is_well, Relaxed);
            let is_listening = |member: &Member| member.monitor.subscription().is_some();
            let whole = || routes.is_ok() && self.members.iter().all(is_listening);
            context.watchers.resume_if(whole);
            published.send_replace(Some(routes));
        }
    }

    fn take(&mut self, answer: Result<Vec<Shard>, Error>) {
        match answer {
            Ok(shards) => {
                self.failure = None;
                self.assign(shards);
            }
            Err(error) => {
                // The primaries may well be working while those who tell of them are not.
                if self.failure.is_none() && !self.members.is_empty() {
                    log::warn!(
                        "cannot ask which Redis servers are the primaries, so a failover would be missed: {error}"
                    );
                }
                self.failure = Some(error);
            }
        }
    }

    fn assign(&mut self, shards: Vec<Shard>) {
        let old_slots = self.members.iter().map(|old| &old.shard.slots);
        let slots_moved = !shards.iter().map(|new| &new.slots).eq(old_slots);
        if slots_moved {
            self.owners = Arc::new(Owners::new(&shards));
        }
        self.context.standbys.list(&self.owners, &shards);
        let mut former = std::mem::take(&mut self.members);
        let mut take_former = |matches: &dyn Fn(&Shard) -> bool| {
            let place = former.iter().position(|old| matches(&old.shard))?;
            Some(former.remove(place))
        };
        // First, as a primary that stays may have been given the slot that identified another.
        let stayers: Vec<_> = (shards.iter())
            .map(|shard| take_former(&|old| old.has_the_primary_of(shard)))
            .collect();
        for (index, (shard, stayer)) in shards.into_iter().zip(stayers).enumerate() {
            let (history, monitor) = match stayer {
                Some(stayer) => (stayer.history, Some(stayer.monitor)),
                None => {
                    let predecessor = take_former(&|old| old.identity() == shard.identity());
                    (predecessor.map(|it| it.history).unwrap_or_default(), None)
                }
            };
            history.lock().listed_replicas = shard.replicas;
            if slots_moved || monitor.is_none() {
                history.lock().marker = self.marker(index);
            }
            let monitor = monitor.unwrap_or_else(|| {
                let (reported, context) = (self.reported.clone(), self.context.clone());
                context.watchers.interrupt();
                Monitor::start(&shard, history.clone(), reported, context)
            });
            self.members.push(Member {
                shard,
                history,
                monitor,
            });
        }
        if !former.is_empty() {
            // Their last notices may still be on the way.
            self.context.watchers.interrupt();
        }
    }

    fn marker(&self, index: usize) -> Option<String> {
        let mut names =
            (0..MARKER_NAMES).map(|number| format::marker(&self.context.prefix, number));
        names.find(|name| self.owners.of(name) == index)
    }

    fn routes(&self) -> Result<Arc<Routes>, Error> {
        if self.members.is_empty() {
            return Err(self.failure.clone().unwrap_or_else(disconnected));
        }
        let route = |member: &Member| Route {
            address: member.shard.primary.address.clone(),
            marker: member.history.lock().marker.clone(),
            connection: member.monitor.connection(),
            subscription: member.monitor.subscription(),
        };
        Ok(Arc::new(Routes {
            owners: self.owners.clone(),
            shards: self.members.iter().map(route).collect(),
        }))
    }
}

/// One for each heartbeat, and sooner when a command has gone astray.
fn answers<'a>(
    discovery: Discovery,
    context: &'a Context,
    troubled: &'a AtomicBool,
) -> impl Stream<Item = Result<Vec<Shard>, Error>> + 'a {
    let next = move |(mut discovery, is_first): (Discovery, bool)| async move {
        if !is_first {
            sleep(BREATHER).await;
            if timeout(HEARTBEAT, context.look_again.notified())
                .await
                .is_ok()
            {
                discovery.doubt();
            }
        }
        let answer = discovery.shards(context, troubled.load(Relaxed)).await;
        Some((answer, (discovery, false)))
    };
    stream::unfold((discovery, true), next)
}
