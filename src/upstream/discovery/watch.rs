//! Keeps asking one pool's source, and keeps the last good answer.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use log::{info, warn};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{Notify, SetOnce};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::Listing;
use super::sources::{self, Answer, Source, SourceError};
use crate::config::{self, Backend};

/// However fast a source answers, it is not asked more often.
const BETWEEN_QUESTIONS: Duration = Duration::from_millis(100);
/// Clients can bring about a refresh, and must not be able to flood the source.
const BETWEEN_REFRESHES: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

pub struct Watch {
    state: Arc<State>,
    dns_servers: Vec<SocketAddr>,
    asking: AbortOnDropHandle<()>,
}

struct State {
    pool: String,
    settings: config::Discovery,
    known: Mutex<Known>,
    answered: SetOnce<()>,
    doubted: Notify,
}

#[derive(Default)]
struct Known {
    listing: Listing,
    /// Why the latest answer was none, if it was.
    error: Option<String>,
    /// When its answers last became good.
    recovered: Option<Instant>,
    updates: u64,
    errors: u64,
}

#[derive(Debug, Serialize)]
pub struct SourceReading {
    pub source: &'static str,
    pub target: String,
    pub up: bool,
    pub error: Option<String>,
    pub backends: usize,
    pub updates: u64,
    pub errors: u64,
}

impl Watch {
    /// `known` serves until there is an answer. `changed` is notified of each that differs.
    pub(super) fn start(
        pool: &str,
        settings: &config::Discovery,
        dns_servers: &[SocketAddr],
        known: &[Backend],
        changed: &Arc<Notify>,
    ) -> Self {
        let state = Arc::new(State {
            pool: pool.into(),
            settings: settings.clone(),
            known: Mutex::new(Known {
                listing: sources::with_tls_of(settings, known.into()).into(),
                ..Known::default()
            }),
            answered: SetOnce::new(),
            doubted: Notify::new(),
        });
        let source = sources::open(settings, dns_servers);
        let asking = tokio::spawn(Arc::clone(&state).keep_asking(source, Arc::clone(changed)));
        Self {
            state,
            dns_servers: dns_servers.into(),
            asking: AbortOnDropHandle::new(asking),
        }
    }

    pub(super) fn is_for(&self, settings: &config::Discovery, dns_servers: &[SocketAddr]) -> bool {
        self.state.settings == *settings && self.dns_servers == dns_servers
    }

    /// A failure is an answer too.
    pub(super) async fn first_answer(&self) {
        self.state.answered.wait().await;
    }

    pub fn listing(&self) -> Listing {
        Arc::clone(&self.state.known.lock().listing)
    }

    pub(super) fn stop(&self) {
        self.asking.abort();
    }

    /// Has the source asked again, without waiting for it to tell of a change.
    pub fn doubt(&self) {
        self.state.doubted.notify_one();
    }

    /// `None` unless its latest answer is good.
    pub fn up_since(&self) -> Option<Instant> {
        let known = self.state.known.lock();
        known.recovered.filter(|_| known.error.is_none())
    }

    pub fn has_listed(&self) -> bool {
        self.state.known.lock().recovered.is_some()
    }

    pub fn read(&self) -> SourceReading {
        let (source, up) = (&self.state.settings.source, self.up_since().is_some());
        let known = self.state.known.lock();
        let silence = || (!up).then(|| "it has not answered yet".into());
        SourceReading {
            source: source.kind(),
            target: source.target(),
            up,
            error: known.error.clone().or_else(silence),
            backends: known.listing.len(),
            updates: known.updates,
            errors: known.errors,
        }
    }
}

impl State {
    async fn keep_asking(self: Arc<Self>, mut source: Box<dyn Source>, changed: Arc<Notify>) {
        let (mut retry, mut next_refresh) = (FIRST_RETRY, Instant::now());
        let mut answer = sources::list(&mut *source).await;
        loop {
            let is_lost = matches!(answer, Err(SourceError::Unreachable(_)));
            if self.note(answer) {
                changed.notify_one();
            }
            let _ = self.answered.set(());
            sleep(BETWEEN_QUESTIONS).await;
            let doubted = async {
                sleep_until(next_refresh).await;
                self.doubted.notified().await;
                next_refresh = Instant::now() + BETWEEN_REFRESHES;
            };
            let told = if is_lost {
                let _ = timeout(retry, doubted).await;
                retry = LONGEST_RETRY.min(retry * 2);
                None
            } else {
                let told = tokio::select! {
                    told = source.next() => Some(told),
                    () = doubted => None,
                };
                // A source that can be listed and not watched is retried ever more slowly too.
                if !matches!(told, Some(Err(SourceError::Unreachable(_)))) {
                    retry = FIRST_RETRY;
                }
                told
            };
            answer = match told {
                Some(answer) => answer,
                None => sources::list(&mut *source).await,
            };
        }
    }

    /// Returns whether the listing has changed.
    fn note(&self, answer: Answer) -> bool {
        let (pool, mut known) = (&self.pool, self.known.lock());
        let listing = match answer.and_then(checked) {
            Ok(backends) => sources::with_tls_of(&self.settings, backends),
            Err(cause) => {
                let cause = cause.to_string();
                if known.error.as_ref() != Some(&cause) {
                    warn!(
                        "discovery of pool {pool} has failed, so its members stay as they are: {cause}"
                    );
                }
                (known.error, known.errors) = (Some(cause), known.errors + 1);
                return false;
            }
        };
        if known.error.take().is_some() {
            info!("discovery of pool {pool} works again");
            known.recovered = None;
        }
        known.recovered.get_or_insert_with(Instant::now);
        let is_new = *known.listing != listing;
        if is_new {
            let (count, source) = (listing.len(), &self.settings.source);
            info!("pool {pool} has {count} backends from {source}");
            (known.listing, known.updates) = (listing.into(), known.updates + 1);
        }
        is_new
    }
}

/// Of two that have one name, the first stays.
fn checked(mut backends: Vec<Backend>) -> Answer {
    let mut names = HashSet::new();
    backends.retain(|backend| names.insert(backend.name.clone()));
    match backends.len() {
        ..=Backend::MAX_IN_POOL => Ok(backends),
        _ => Err(SourceError::unusable("it lists over 65,535 backends")),
    }
}
