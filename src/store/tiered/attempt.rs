//! One operation on the remote, and what its outcome means for the local copy.

use super::Tiered;
use super::local::Epoch;
use crate::store::clock::{self, Moment};
use crate::store::races::Ticket;
use crate::store::{Digest, Entry, Error};

pub struct Attempt<'a> {
    tiered: &'a Tiered,
    ticket: Ticket<'a>,
    epoch: Epoch,
    began: Moment,
    /// Whether the remote may have taken a write that the local tier will not hear of.
    in_doubt: bool,
}

impl<'a> Attempt<'a> {
    pub fn begin(tiered: &'a Tiered, key: &'a str) -> Self {
        Self {
            tiered,
            ticket: tiered.races.enter(key),
            epoch: tiered.local.epoch(),
            began: clock::now(),
            in_doubt: false,
        }
    }

    /// A write that fails leaves the copy alone. One that is cancelled, or that only the primary
    /// has, drops it.
    pub async fn write<T>(
        &mut self,
        write: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.in_doubt = true;
        let outcome = write.await;
        self.in_doubt = matches!(outcome, Err(Error::Unacknowledged { .. }));
        outcome
    }

    pub fn found(&self, entry: &Entry) {
        let keep = || {
            self.tiered
                .local
                .keep(self.ticket.key, entry, self.epoch, self.began)
        };
        self.ticket.finish(&entry.value, keep);
    }

    /// Unlike a lookup, a write also outdates the lookups in flight.
    pub fn settled(&self, entry: &Entry) {
        self.tiered
            .changed(self.ticket.key, Some(Digest::of(&entry.value)));
        self.found(entry);
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if self.in_doubt {
            self.tiered.changed(self.ticket.key, None);
        }
    }
}
