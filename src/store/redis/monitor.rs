//! Keeps the connections to one primary. Each primary has a task of its own for this, so that one
//! which is frozen holds up no other.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::connection::PrimaryConnection;
use super::dial::Endpoint;
use super::discovery::Shard;
use super::fault::{disconnected, has_failed, redialling};
use super::heartbeat::{History, beat};
use super::info::demoted;
use super::subscription::Subscription;
use super::{BREATHER, Context, HEARTBEAT, LEAST_PATIENCE, format};
use crate::store::Error;

/// How long a server that has refused a subscription is left alone.
const RESUBSCRIBE_AFTER: Duration = Duration::from_secs(1);

/// Stops the task and closes its connections when it is dropped.
pub struct Monitor {
    report: Arc<Mutex<Report>>,
    _task: AbortOnDropHandle<()>,
}

/// The outcome of the last heartbeat. A connection that has been lost since then stays here until
/// it has been dialled again, so that commands wait for that and do not fail.
struct Report {
    connection: Result<Arc<PrimaryConnection>, Error>,
    /// Its id, and a token that is cancelled when it ends.
    subscription: Option<(u64, CancellationToken)>,
}

impl Monitor {
    /// `reported` is notified after each heartbeat.
    pub fn start(
        shard: &Shard,
        history: Arc<Mutex<History>>,
        reported: Arc<Notify>,
        context: Arc<Context>,
    ) -> Self {
        let report = Arc::new(Mutex::new(Report {
            connection: Err(disconnected()),
            subscription: None,
        }));
        let task = Task {
            primary: shard.primary.clone(),
            channel: format::channel(&context.prefix, &shard.name),
            history,
            report: report.clone(),
            reported,
            context,
        };
        Self {
            report,
            _task: AbortOnDropHandle::new(tokio::spawn(task.run())),
        }
    }

    /// [`disconnected`] until the first attempt to connect has ended.
    pub fn connection(&self) -> Result<Arc<PrimaryConnection>, Error> {
        self.report.lock().connection.clone()
    }

    /// The id of the subscription, while it lasts.
    pub fn subscription(&self) -> Option<u64> {
        let (id, ended) = self.report.lock().subscription.clone()?;
        (!ended.is_cancelled()).then_some(id)
    }
}

impl Drop for Monitor {
    /// Commands in flight hold the connection too, and are better sent to the next primary.
    fn drop(&mut self) {
        if let Ok(connection) = self.connection() {
            connection.end();
        }
    }
}

struct Task {
    primary: Endpoint,
    channel: String,
    history: Arc<Mutex<History>>,
    report: Arc<Mutex<Report>>,
    reported: Arc<Notify>,
    context: Arc<Context>,
}

#[derive(Default)]
struct Notices {
    subscription: Option<Subscription>,
    /// When the primary last refused one, if it has granted none since.
    refused: Option<Instant>,
}

impl Task {
    async fn run(self) {
        let mut notices = Notices::default();
        loop {
            match self.visit(&mut notices).await {
                Ok(connection) => {
                    let subscription = notices
                        .subscription
                        .as_ref()
                        .map(|it| (it.id, it.ended.clone()));
                    self.report(Ok(connection.clone()), subscription.clone());
                    sleep(BREATHER).await;
                    let unsubscribed = async {
                        match &subscription {
                            Some((_, ended)) => ended.cancelled().await,
                            None => pending().await,
                        }
                    };
                    tokio::select! {
                        () = connection.ended() => {}
                        _ = timeout(HEARTBEAT, unsubscribed) => {}
                    }
                }
                Err(error) => {
                    notices.subscription = None;
                    self.context.watchers.interrupt();
                    self.fail(error).await;
                    sleep(HEARTBEAT).await;
                }
            }
        }
    }

    async fn visit(&self, notices: &mut Notices) -> Result<Arc<PrimaryConnection>, Error> {
        let was_lost = (notices.subscription.take_if(|it| it.ended.is_cancelled())).is_some();
        let was_subscribed = notices.subscription.is_some();
        let is_due = (notices.refused).is_none_or(|when| when.elapsed() >= RESUBSCRIBE_AFTER);
        let subscribe = async || {
            redialling(|| Subscription::open(&self.primary, &self.channel, &self.context)).await
        };
        let ((connection, is_same_server), mut attempt) =
            tokio::try_join!(redialling(|| self.beat()), async {
                Ok(match is_due && !was_subscribed {
                    true => Some(subscribe().await),
                    false => None,
                })
            })?;
        if was_subscribed && !is_same_server {
            // The address leads elsewhere now, and the old server may not have hung up.
            notices.subscription = None;
            self.context.watchers.interrupt();
            attempt = Some(subscribe().await);
        }
        let address = &self.primary.address;
        if was_lost && is_same_server {
            self.context.warn_once("subscriber dropped", format_args!(
                "lost the notices of Redis at {address}, which is still running, and so must check local copies again: if this recurs, raise its `client-output-buffer-limit pubsub`"
            ));
        }
        match attempt {
            Some(Ok(subscription)) => {
                notices.subscription = Some(subscription);
                if notices.refused.take().is_some() {
                    log::info!("subscribed to the notices of Redis at {address}");
                }
            }
            Some(Err(error)) if notices.refused.replace(Instant::now()).is_none() => log::warn!(
                "cannot SUBSCRIBE to {} at {address}, so each lookup asks Redis until that works: {error}",
                self.channel
            ),
            _ => {}
        }
        Ok(connection)
    }

    /// Dials first if it has to. Also says whether the server is the one that answered last time.
    async fn beat(&self) -> Result<(Arc<PrimaryConnection>, bool), Error> {
        let kept = self.report.lock().connection.clone();
        let (connection, is_kept) = match kept {
            Ok(connection) if connection.is_alive() => (connection, true),
            _ => {
                let opened = PrimaryConnection::open(&self.primary, &self.channel, &self.context);
                (Arc::new(opened.await?), false)
            }
        };
        let outcome = beat(&connection, &self.history, &self.context).await;
        let is_same_server = outcome.inspect_err(|_| connection.end())?;
        Ok((connection, is_kept || is_same_server))
    }

    async fn fail(&self, error: Error) {
        let is_news = !has_failed(&self.report.lock().connection);
        if is_news && error == demoted() && self.context.follows_failovers {
            // In a planned failover the successor is about to be named, which ends this task. That
            // holds on a first visit too: a node that has yet to hear of it names the old primary.
            self.context.look_again.notify_one();
            sleep(self.context.timeout.min(LEAST_PATIENCE)).await;
        }
        self.report(Err(error), None);
    }

    fn report(
        &self,
        connection: Result<Arc<PrimaryConnection>, Error>,
        subscription: Option<(u64, CancellationToken)>,
    ) {
        *self.report.lock() = Report {
            connection,
            subscription,
        };
        self.reported.notify_one();
    }
}
