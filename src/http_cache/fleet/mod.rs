//! Purges on every replica, through a journal in the store.

mod opening;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures::future::{OptionFuture, join_all};
use log::{info, warn};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::HttpCache;
use super::disk::Disk;
use super::journal::{Journal, KEY, MAX_ENTRIES, from_words, words};
use super::purge::Purge;
use super::shared::{KnownPurges, SharedTier};
use crate::config::Config;
use crate::store::{self, Change, Shared, Store, Swap, Watcher};

/// How often the journal is read when no notice of a change comes.
const POLL: Duration = Duration::from_secs(1);
const JOURNAL_TTL: Duration = Duration::from_secs(365 * 24 * 60 * 60);
/// How often in a row a write may lose to another replica's before it is left for later.
const WRITE_TRIES: usize = 16;
/// A key that begins so is written only for the notice of it, and ends with a purge.
const NOTICE: &str = "invalidated:v1:";
const NOTICE_TTL: Duration = Duration::from_millis(100);

pub struct Fleet {
    cache: &'static HttpCache,
    store: Arc<Shared>,
    /// Whether any route is cached.
    in_use: AtomicBool,
    /// Made here, and not yet in the journal.
    unshared: Mutex<Vec<Purge>>,
    /// The journal as it was last applied. Its holder alone talks to the store.
    seen: tokio::sync::Mutex<Bytes>,
    changed: Arc<Notify>,
}

pub struct Purged {
    /// On this replica.
    pub responses: usize,
    /// Otherwise the others are told when the store is back.
    pub shared: bool,
    /// With a disk tier: whether the purge holds after a crash.
    pub durable: Option<bool>,
}

impl Fleet {
    pub fn new(cache: &'static HttpCache, store: Arc<Shared>) -> Arc<Self> {
        let fleet = Arc::new(Self {
            cache,
            store,
            in_use: AtomicBool::new(false),
            unshared: Mutex::default(),
            seen: tokio::sync::Mutex::default(),
            changed: Arc::default(),
        });
        if let Some(store) = fleet.store.announced() {
            store.watch(Arc::<Self>::downgrade(&fleet));
            let _ = cache.fleet.set(Arc::downgrade(&fleet));
        }
        fleet
    }

    /// Call before `config` is served, so that the journal is followed from the first response on.
    pub async fn prepare(&self, config: &Config) {
        let settings = &config.caches.response;
        let in_use = settings.enabled && config.routes.iter().any(|route| route.cache.is_some());
        self.cache.configure(config);
        self.open_disk(config);
        let has_new_tier = self.open_shared(config);
        let was_in_use = self.in_use.swap(in_use, Relaxed);
        if in_use && (!was_in_use || has_new_tier) {
            self.exchange_news().await;
        } else if !in_use {
            // No purge is followed, and no unsafe request noticed, until a route is cached again.
            self.cache.flush();
        }
    }

    pub async fn purge(&self, purges: Vec<Purge>) -> Purged {
        self.queue(purges.clone());
        let responses = self.cache.purge(&purges);
        let shared = self.exchange_news().await;
        if let Some(tier) = self.cache.shared() {
            // The journal already keeps them from being used. This frees their room.
            let urls = purges
                .iter()
                .filter(|it| !it.is_soft())
                .filter_map(Purge::single_url);
            join_all(urls.map(|url| tier.drop_url(url))).await;
        }
        let durable = OptionFuture::from(self.cache.disk().map(Disk::save_bans)).await;
        Purged {
            responses,
            shared,
            durable,
        }
    }

    /// Drops these URLs from Redis, and then from every replica that is listening. They are not put in
    /// the journal, which a busy site's unsafe requests would soon overrun.
    pub(super) async fn invalidate(&self, tier: &SharedTier, purges: Vec<Purge>) {
        let urls = purges.iter().filter_map(Purge::single_url);
        if join_all(urls.map(|url| tier.drop_url(url)))
            .await
            .contains(&false)
        {
            self.queue(vec![Purge::Everything]);
        }
        // A request here may have read the copy in Redis meanwhile.
        self.cache.purge(&purges);
        let Some(store) = self.store.announced_handle() else {
            return;
        };
        tokio::spawn(async move {
            for purge in purges {
                let _ = store
                    .store(
                        &format!("{NOTICE}{}", words(&purge)),
                        Bytes::new(),
                        NOTICE_TTL,
                    )
                    .await;
            }
        });
    }

    /// Applies the others' purges as they come, and never ends.
    pub async fn follow(&self) {
        loop {
            let _ = timeout(POLL, self.changed.notified()).await;
            if self.in_use.load(Relaxed) || !self.unshared.lock().is_empty() {
                self.exchange_news().await;
            }
            if let Some(tier) = self.cache.shared() {
                let urls = tier.undropped().into_iter().map(Purge::Url);
                let urls: Vec<_> = urls.collect();
                if !urls.is_empty() && tier.is_worth_trying() {
                    self.invalidate(&tier, urls).await;
                }
            }
        }
    }

    /// The last chance for the purges that are waiting for the store.
    pub async fn close(&self) {
        // Nobody else knows that Redis still has these.
        let undropped = self.cache.shared().map(|tier| tier.undropped());
        self.queue(undropped.into_iter().flatten().map(Purge::Url).collect());
        if !self.unshared.lock().is_empty() && !self.exchange_news().await {
            warn!("the store is down: some purges have not reached the other replicas");
        }
        if let Some(disk) = self.cache.disk() {
            disk.save_bans().await;
        }
    }

    fn queue(&self, purges: Vec<Purge>) {
        let mut unshared = self.unshared.lock();
        if let Some(tier) = self.cache.shared().filter(|_| !purges.is_empty()) {
            tier.purges.send_modify(|known| known.add_unshared(&purges));
        }
        unshared.extend(purges);
        if unshared.len() > MAX_ENTRIES {
            *unshared = vec![Purge::Everything];
        }
    }

    /// Returns whether all that was queued is in the journal. The store logs its own failures.
    async fn exchange_news(&self) -> bool {
        let mut seen = self.seen.lock().await;
        let mut news = Unshared {
            fleet: self,
            purges: std::mem::take(&mut *self.unshared.lock()),
        };
        let written = match self.store.announced() {
            Some(store) => self.read_and_write(store, &mut seen, &news.purges).await == Ok(true),
            None => true,
        };
        if written {
            news.purges.clear();
        }
        drop(news);
        self.keep_unshared();
        written
    }

    fn keep_unshared(&self) {
        self.cache
            .disk()
            .inspect(|disk| disk.keep_unshared(&self.unshared.lock()));
    }

    async fn read_and_write(
        &self,
        store: &dyn Store,
        seen: &mut Bytes,
        news: &[Purge],
    ) -> Result<bool, store::Error> {
        let mut stored = store.load(KEY).await?;
        for _ in 0..WRITE_TRIES {
            self.catch_up(stored.clone().unwrap_or_default(), seen, news);
            let journal = Journal::new(seen);
            let next = match (news, journal.last_id()) {
                ([], Some(_)) => return Ok(true),
                // A first entry, by whose absence a reader can later tell that the store lost some.
                ([], None) => journal.with(&[Purge::Everything]),
                _ => journal.with(news),
            };
            match store
                .compare_and_swap(KEY, stored.as_deref(), next.clone(), JOURNAL_TTL)
                .await?
            {
                Swap::Kept(entry) => stored = Some(entry.value),
                Swap::Written => {
                    self.tell_tiers(&next, &[], &[]);
                    *seen = next;
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn catch_up(&self, stored: Bytes, seen: &mut Bytes, news: &[Purge]) {
        let (journal, earlier) = (Journal::new(&stored), Journal::new(seen));
        if journal.has_lost_the_end_of(&earlier) {
            // A replica that never read the lost entries cannot tell that there were any.
            warn!("the store has lost some purges: every replica will empty its response cache");
            self.queue(vec![Purge::Everything]);
            self.changed.notify_one();
        }
        let purges = journal.since(earlier.last_id());
        let responses = self.tell_tiers(&stored, news, &purges);
        if responses > 0 && purges.contains(&Purge::Everything) {
            info!("response cache emptied: it may have missed a purge");
        }
        *seen = stored;
    }

    /// `news` are this replica's purges that the journal lacks, and `purges` what memory has missed.
    /// The lower tiers hear first, or memory could be filled from them again.
    fn tell_tiers(&self, journal: &Bytes, news: &[Purge], purges: &[Purge]) -> usize {
        if let Some(tier) = self.cache.shared() {
            let unshared = self.unshared.lock();
            let known = KnownPurges::new(&Journal::new(journal), [news, &unshared].concat());
            tier.purges.send_replace(known);
        }
        // The directory has a place of its own in the journal, since it outlives the process.
        let missed = self.cache.disk().map(|disk| (disk, disk.follow(journal)));
        let responses = self.cache.storage.purge(purges);
        missed.inspect(|(disk, missed)| disk.ban(missed));
        responses
    }
}

impl Watcher for Fleet {
    fn notice(&self, change: Change<'_>) {
        if matches!(
            change,
            Change::Listening | Change::Key { key: KEY, .. } | Change::Unknown { key: KEY }
        ) {
            self.changed.notify_one();
        } else if let Change::Key { key, .. } = change
            && let Some(purge) = key.strip_prefix(NOTICE).map(from_words)
        {
            self.cache.purge(&[purge]);
        }
    }
}

/// Goes back into the queue, also when the request that was writing it is abandoned.
struct Unshared<'a> {
    fleet: &'a Fleet,
    purges: Vec<Purge>,
}

impl Drop for Unshared<'_> {
    fn drop(&mut self) {
        self.fleet.queue(std::mem::take(&mut self.purges));
    }
}
