//! The purges that a response in Redis may not have had.
//!
//! Each has the id that was the journal's last when its fetch began. Whoever reads it applies the
//! entries after that one, so a purge need not find the responses that it is for.

use std::sync::Arc;

use tokio::time::Instant;

use crate::http_cache::journal::{Journal, MAX_ENTRIES};
use crate::http_cache::purge::Purge;
use crate::http_cache::record::Record;

#[derive(Clone, Default)]
pub struct KnownPurges {
    /// The oldest first.
    journal: Arc<[(String, Purge)]>,
    /// Made here, and not yet in the journal.
    unshared: Vec<Purge>,
}

impl KnownPurges {
    pub fn new(journal: &Journal<'_>, unshared: Vec<Purge>) -> Self {
        let entries = journal.entries().map(|(id, purge)| (id.into(), purge));
        Self {
            journal: entries.collect(),
            unshared,
        }
    }

    pub fn add_unshared(&mut self, purges: &[Purge]) {
        for purge in purges {
            if !self.unshared.contains(purge) {
                self.unshared.push(purge.clone());
            }
        }
        if self.unshared.len() > MAX_ENTRIES {
            self.unshared = vec![Purge::Everything];
        }
    }

    pub fn last_id(&self) -> Option<&str> {
        self.journal.last().map(|(id, _)| &**id)
    }

    /// Whether the record may be used. `None` if its id is older or newer than the journal here.
    pub fn allows(&self, id: &[u8], record: &mut Record) -> Option<bool> {
        let position = self.journal.iter().rposition(|it| it.0.as_bytes() == id)?;
        let later = self.journal[position + 1..].iter().map(|it| &it.1);
        let (url, metadata) = (&record.url, &mut record.metadata);
        for purge in later.chain(&self.unshared) {
            let is_meant = purge.covers(url) || metadata.has_any(purge.tag().as_slice());
            match (is_meant, purge.is_soft()) {
                (true, false) => return Some(false),
                (true, true) => metadata.freshness.expire(Instant::now()),
                (false, _) => {}
            }
        }
        Some(true)
    }
}
