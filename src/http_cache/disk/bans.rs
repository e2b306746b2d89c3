//! The purges that files on disk may not have had yet.
//!
//! A purge touches no file. It becomes a numbered ban, and each file has the number that was the last
//! when it was written. A file is checked against the later bans whenever it is read, until a sweep
//! has been through all the files and those bans can be forgotten.

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::http_cache::purge::{Purge, without_host};
use crate::http_cache::record::{Record, instant_of, unix_millis};
use crate::store::random;

/// With more than these, everything is banned in their place.
const MAX_DIGESTS: usize = 1 << 16;
/// Each is compared with every file that is read.
const MAX_PREFIXES: usize = 1024;
/// Each process begins at a multiple of this, above any number that a crash has kept from being saved.
const NUMBERS_PER_PROCESS: u64 = 1 << 40;

/// When a file was written, in terms of bans.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    /// Random, and new if the bans are lost, so that no file outlives them.
    pub epoch: u64,
    pub number: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Bans {
    epoch: u64,
    last: u64,
    /// Every file from before this number is banned.
    floor: u64,
    hard: Set,
    soft: Set,
    /// The last entry of the fleet's journal that has been applied.
    pub cursor: Option<String>,
}

/// The maps are by digest: a collision only purges too much.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Set {
    urls: HashMap<u64, Ban>,
    /// URLs on every host.
    paths: HashMap<u64, Ban>,
    tags: HashMap<u64, Ban>,
    prefixes: Vec<(Vec<u8>, Ban)>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Ban {
    number: u64,
    unix_ms: u64,
}

#[derive(PartialEq, Eq)]
pub enum Ruling {
    Clear,
    /// The record has been changed to say so.
    Stale,
    Banned,
}

impl Bans {
    /// For a process that takes the directory over.
    pub fn resume(saved: Option<Self>) -> Self {
        let mut bans = saved.unwrap_or_else(|| Self {
            epoch: random(),
            // So that the first sweep removes the files of another epoch.
            floor: 1,
            ..Self::default()
        });
        bans.last = (bans.last / NUMBERS_PER_PROCESS + 1).saturating_mul(NUMBERS_PER_PROCESS);
        bans
    }

    pub fn mark(&self) -> Mark {
        Mark {
            epoch: self.epoch,
            number: self.last,
        }
    }

    pub fn is_of_this_process(&self, mark: Mark) -> bool {
        mark.number / NUMBERS_PER_PROCESS == self.last / NUMBERS_PER_PROCESS
    }

    pub fn add(&mut self, purge: &Purge) {
        self.last += 1;
        let ban = Ban {
            number: self.last,
            unix_ms: unix_millis(),
        };
        let set = if purge.is_soft() {
            &mut self.soft
        } else {
            &mut self.hard
        };
        match purge.subject() {
            Purge::Url(path) if path.starts_with(b"/") => _ = set.paths.insert(xxh3_64(path), ban),
            Purge::Url(url) => _ = set.urls.insert(xxh3_64(url), ban),
            Purge::Tag(tag) => _ = set.tags.insert(xxh3_64(tag), ban),
            Purge::Prefix(prefix) => {
                set.prefixes.retain(|(other, _)| other != prefix);
                set.prefixes.push((prefix.clone(), ban));
            }
            Purge::Everything | Purge::Soft(_) => return self.ban_everything(),
        }
        if self.load() > 1.0 {
            self.ban_everything();
        }
    }

    fn ban_everything(&mut self) {
        (self.floor, self.hard, self.soft) = (self.last, Set::default(), Set::default());
    }

    /// How near it is to its bounds, from 0 to 1.
    pub fn load(&self) -> f64 {
        let sets = [&self.hard, &self.soft];
        let digests: usize = sets
            .map(|it| it.urls.len() + it.paths.len() + it.tags.len())
            .iter()
            .sum();
        let prefixes: usize = sets.map(|it| it.prefixes.len()).iter().sum();
        (digests as f64 / MAX_DIGESTS as f64).max(prefixes as f64 / MAX_PREFIXES as f64)
    }

    /// Whether there is anything for a sweep to do.
    pub fn is_empty(&self) -> bool {
        self.floor == 0 && self.load() == 0.0
    }

    /// Whether a file for the URL with this digest has to be read to be sure that it is clear.
    pub fn may_cover(&self, url: u64) -> bool {
        let may_cover = |set: &Set| {
            set.urls.contains_key(&url)
                || !(set.paths.is_empty() && set.tags.is_empty() && set.prefixes.is_empty())
        };
        self.floor > 0 || may_cover(&self.hard) || may_cover(&self.soft)
    }

    pub fn apply(&self, mark: Mark, record: &mut Record) -> Ruling {
        if mark.epoch != self.epoch
            || mark.number < self.floor
            || self.hard.first_after(mark, record).is_some()
        {
            return Ruling::Banned;
        }
        let Some(ban) = self.soft.first_after(mark, record) else {
            return Ruling::Clear;
        };
        let freshness = &mut record.metadata.freshness;
        freshness
            .expire(instant_of(Duration::from_millis(ban.unix_ms)).unwrap_or(freshness.received));
        Ruling::Stale
    }

    /// Once every file has been brought up to this mark.
    pub fn forget_through(&mut self, mark: Mark) {
        let stays = |ban: &Ban| ban.number > mark.number;
        for set in [&mut self.hard, &mut self.soft] {
            for map in [&mut set.urls, &mut set.paths, &mut set.tags] {
                map.retain(|_, ban| stays(ban));
                map.shrink_to_fit();
            }
            set.prefixes.retain(|(_, ban)| stays(ban));
        }
        if self.floor <= mark.number {
            self.floor = 0;
        }
    }
}

impl Set {
    fn first_after(&self, mark: Mark, record: &Record) -> Option<&Ban> {
        let (url, path) = (&*record.url, without_host(&record.url));
        let begins =
            |prefix: &[u8]| if prefix.starts_with(b"/") { path } else { url }.starts_with(prefix);
        let by_prefix = self
            .prefixes
            .iter()
            .filter(|it| begins(&it.0))
            .map(|it| &it.1);
        let by_tag = record
            .metadata
            .tags
            .iter()
            .filter_map(|tag| self.tags.get(tag));
        let all = (self.urls.get(&xxh3_64(url)).into_iter())
            .chain(self.paths.get(&xxh3_64(path)))
            .chain(by_tag)
            .chain(by_prefix);
        all.filter(|ban| ban.number > mark.number)
            .min_by_key(|ban| ban.number)
    }
}
