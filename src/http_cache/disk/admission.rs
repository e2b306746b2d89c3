//! How much of the disk tier one body may take from the others.

use quick_cache::sync::Cache;
use xxhash_rust::xxh3::xxh3_64;

use super::Disk;
use super::format::{BLOCK, CHECKSUM};
use crate::http_cache::refusal::Refusal;

/// A body that is asked for the first time may evict this part of the tier, and no more.
const PROBATION_DIVISOR: u64 = 10;
const REMEMBERED: usize = 4096;

/// Why the bodies of some URLs were last turned away, by the URL's digest.
pub struct TurnedAway(Cache<u64, Refusal>);

/// How long one body may get.
pub struct Allowance {
    disk: &'static Disk,
    url: u64,
    length: u64,
}

impl Default for TurnedAway {
    fn default() -> Self {
        Self(Cache::new(REMEMBERED))
    }
}

impl Disk {
    /// The longest body whose file fits, with its checksums and a usual head.
    pub fn max_body(&self) -> u64 {
        (self.size - self.size / BLOCK * CHECKSUM).saturating_sub(16 * 1024)
    }

    pub(super) fn allowance(&'static self, url: &[u8]) -> Allowance {
        let url = xxh3_64(url);
        let length = match self.turned_away.0.get(&url) {
            Some(Refusal::NoRoom) => self.max_body(),
            _ => {
                self.size.saturating_sub(self.state.lock().index.bytes)
                    + self.size / PROBATION_DIVISOR
            }
        };
        Allowance {
            disk: self,
            url,
            length: length.min(self.max_body()),
        }
    }
}

impl Allowance {
    pub fn check(&self, length: u64) -> Result<(), Refusal> {
        let turned_away = &self.disk.turned_away.0;
        let refusal = match () {
            () if length <= self.length => return Ok(()),
            () if length > self.disk.max_body() => Refusal::TooLarge,
            // One that has outgrown the whole tier does not get to empty it again.
            () => turned_away.get(&self.url).unwrap_or(Refusal::NoRoom),
        };
        turned_away.insert(self.url, refusal);
        Err(refusal)
    }
}
