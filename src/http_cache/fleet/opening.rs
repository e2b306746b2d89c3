//! Opens the tiers under memory, which must hear of the fleet's purges from their start.

use std::sync::{Arc, Weak};

use log::warn;

use super::Fleet;
use crate::config::Config;
use crate::http_cache::disk::Disk;
use crate::http_cache::purge::Purge;
use crate::http_cache::shared::SharedTier;

impl Fleet {
    pub(super) fn open_disk(&self, config: &Config) {
        let (cache, settings) = (self.cache, config.caches.response.disk.as_ref());
        if let Some(settings) = settings.filter(|_| cache.disk().is_none()) {
            let apply = |purges: Vec<Purge>, is_for_fleet| {
                let fleet = cache.fleet.get().and_then(Weak::upgrade);
                if let Some(fleet) = fleet.filter(|_| is_for_fleet) {
                    fleet.queue(purges.clone());
                    fleet.keep_unshared();
                    fleet.changed.notify_one();
                }
                cache.purge(&purges);
            };
            match Disk::start(settings, config.store.is_shared(), Box::new(apply)) {
                Ok(disk) => _ = cache.disk.set(disk),
                Err(error) => warn!("responses are kept in memory alone: {error}"),
            }
        }
    }

    /// Returns whether it has opened one.
    pub(super) fn open_shared(&self, config: &Config) -> bool {
        let wanted = config
            .shares_responses()
            .then_some(&config.caches.response.shared);
        if self.cache.shared().as_ref().map(|it| &it.settings) == wanted {
            return false;
        }
        let opened =
            wanted.map(|it| SharedTier::open(it, &config.store, Arc::clone(&self.changed)));
        let opened = opened.transpose().unwrap_or_else(|error| {
            warn!("responses are not shared: {error}");
            None
        });
        self.cache.shared.store(opened.map(Arc::new));
        wanted.is_some()
    }
}
