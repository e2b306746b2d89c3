//! One name's certificate, kept in service for as long as the name is configured.

use std::sync::Arc;
use std::time::Duration;

use log::{info, warn};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::authority::Authority;
use super::error::Error;
use super::http::Client;
use super::order::Attempt;
use super::record::Record;
use super::renewal_info;
use super::slot::{Lock, Slot, Stored};
use crate::config::{Challenge, Validity};
use crate::flights::Flights;
use crate::tls::{Issued, Served};
use crate::unix_time::{self, Seconds};

/// How often a name that is due is looked at while it is another process's turn.
const POLL: Duration = Duration::from_secs(1);
/// For this long an urgent order waits for the disk or the store, and then does without.
const STORAGE_PATIENCE: Duration = Duration::from_secs(30);

pub struct Name {
    host: String,
    pub authority: Arc<Authority>,
    record: Slot<Record>,
    issued: Arc<Issued>,
    /// When the certificate that was last given to the listeners was obtained.
    served: Mutex<Option<Seconds>>,
    /// Why an order that is due cannot begin, and since when.
    obstacle: Mutex<Option<(Error, Instant)>>,
    lookups: Flights<()>,
}

pub struct Reading {
    pub name: String,
    pub validity: Option<Validity>,
    pub renews_at: Seconds,
    pub failures: u32,
    pub error: Option<Error>,
}

impl Name {
    pub fn new(host: &str, authority: &Arc<Authority>, issued: &Arc<Issued>) -> Self {
        Self {
            host: host.into(),
            authority: Arc::clone(authority),
            record: authority.slot(host),
            issued: Arc::clone(issued),
            served: Mutex::default(),
            obstacle: Mutex::default(),
            lookups: Flights::default(),
        }
    }

    pub async fn load(&self) {
        if let Err(cause) = self.record.read_disk().await {
            warn!("{cause}");
        }
        let _ = self.record.sync_store().await;
        self.serve();
        self.log_failure();
    }

    pub fn read(&self) -> Reading {
        let obstacle = self.obstacle.lock().as_ref().map(|it| it.0.clone());
        let disk_error = self.record.disk_error();
        self.record.with(|record| Reading {
            name: self.host.clone(),
            validity: self
                .issued
                .0
                .read()
                .get(&self.host)
                .map(|it| it.settings.validity),
            renews_at: record
                .next_order_at(self.authority.digest)
                .max(unix_time::now()),
            failures: record.failures,
            error: record.error.clone().or(obstacle).or(disk_error),
        })
    }

    /// The challenge may be another process's, of a moment ago. However many clients ask, one read
    /// is under way at a time.
    pub async fn answer(&self, kind: Challenge) -> Option<String> {
        let lookup = async {
            drop(tokio::join!(
                self.record.read_disk(),
                self.record.sync_store()
            ))
        };
        self.lookups.join(b"").share(lookup).await;
        let answer = self.record.with(Record::answer)?;
        (answer.challenge == kind.name()).then_some(answer.key_authorization)
    }

    pub async fn maintain(self: Arc<Self>) {
        loop {
            let _ = self.record.sync().await;
            self.serve();
            let (period, now) = (*self.authority.common.sync_period.lock(), unix_time::now());
            let next = self.next_order_at().min(self.next_question_at());
            if next > now {
                *self.obstacle.lock() = None;
                sleep(unix_time::until(next).min(period)).await;
            } else if !Box::pin(self.take_turn(period)).await {
                sleep(POLL).await;
            }
        }
    }

    fn next_order_at(&self) -> Seconds {
        self.record
            .with(|it| it.next_order_at(self.authority.digest))
    }

    fn next_question_at(&self) -> Seconds {
        self.record.with(|it| {
            it.certificate.as_ref().map_or(Seconds::MAX, |certificate| {
                certificate.ask_at.max(it.held_until)
            })
        })
    }

    /// Does what is due, and returns whether it could.
    async fn take_turn(&self, patience: Duration) -> bool {
        let common = &self.authority.common;
        let queue = if self.record.with(|it| it.failures == 0) {
            &common.orders
        } else {
            &common.retries
        };
        let Ok(Ok(_place)) = timeout(patience, queue.acquire()).await else {
            return false;
        };
        let lock = match self.record.lock().await {
            Ok(Some(lock)) => lock,
            Ok(None) => {
                *self.obstacle.lock() = None;
                return false;
            }
            Err(cause) if self.can_do_without(&cause) => Lock::default(),
            Err(_) => return false,
        };
        self.serve();
        let work = async {
            let now = unix_time::now();
            if self.next_order_at() <= now {
                return self.order().await;
            }
            if self.next_question_at() <= now {
                renewal_info::update(&self.authority, &self.host, &self.record).await;
            }
            true
        };
        lock.over(work).await == Some(true)
    }

    /// Without the store each replica would order a duplicate, and without the disk each start would.
    fn can_do_without(&self, cause: &Error) -> bool {
        let mut obstacle = self.obstacle.lock();
        let (_, since) = obstacle.get_or_insert_with(|| {
            warn!("the certificate for {} waits: {cause}", self.host);
            (cause.clone(), Instant::now())
        });
        since.elapsed() >= STORAGE_PATIENCE && self.record.with(|it| it.is_urgent(unix_time::now()))
    }

    async fn order(&self) -> bool {
        let Self {
            host,
            authority,
            record,
            ..
        } = self;
        // A write that changes nothing finds a full disk, and leaves no back-off behind.
        let is_alone = match record.change(|_| {}).await {
            Ok(()) => false,
            Err(cause) if self.can_do_without(&cause) => true,
            Err(_) => return false,
        };
        *self.obstacle.lock() = None;
        let _ = record
            .change(|it| it.begin(authority.digest, unix_time::now()))
            .await;
        let replaced = record.with(Record::precedence);
        info!("ordering a certificate for {host}");
        let client = Client::new(&authority.connector);
        let attempt = Attempt {
            host,
            authority,
            record,
            client: &client,
            is_alone,
        };
        let result = attempt.run().await;
        authority.common.results.add(result.is_err().into(), 1);
        // Whatever cannot be written now is written at the next sync.
        let _ = record
            .change(|it| match result {
                Ok(certificate) => {
                    info!("obtained a certificate for {host}");
                    it.succeed(certificate);
                }
                // Another replica has brought a certificate meanwhile, as after a loss of the store.
                Err(_) if it.precedence() != replaced => {}
                Err(cause) => it.fail(cause, client.retry_at(), unix_time::now()),
            })
            .await;
        self.log_failure();
        true
    }

    fn log_failure(&self) {
        if let Some(cause) = self.record.with(|it| it.error.clone()) {
            let wait = Duration::from_secs(self.next_order_at().saturating_sub(unix_time::now()));
            warn!(
                "no certificate for {}: {cause}; the next try is in {}",
                self.host,
                humantime::format_duration(wait)
            );
        }
    }

    /// Gives the record's certificate to the listeners, if they do not have it.
    fn serve(&self) {
        let mut served = self.served.lock();
        let new = self.record.with(|it| {
            it.certificate
                .as_ref()
                .filter(|it| *served != Some(it.obtained_at))
                .cloned()
        });
        if let Some(new) = new
            && let Ok(parsed) = new.parse()
        {
            *served = Some(new.obtained_at);
            self.issued
                .0
                .write()
                .insert(self.host.clone(), Served::new(parsed));
        }
    }
}
