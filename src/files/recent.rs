//! Lookups that were made a moment ago. A path that is asked for many times in one millisecond is
//! looked up only the first few times, since the system calls cost more than all the rest.

use std::time::Duration;

use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use super::Found;

const WINDOW: Duration = Duration::from_millis(1);
/// So that a client which changes a file between two requests sees the change, however fast it is.
const LOOKUPS_PER_WINDOW: u8 = 2;
const SLOTS: usize = 64;

/// A path takes its slot from whichever had it.
pub struct Recent([Option<Slot>; SLOTS]);

struct Slot {
    key: Vec<u8>,
    found: Found,
    until: Instant,
    lookups: u8,
}

impl Default for Recent {
    fn default() -> Self {
        Self([const { None }; SLOTS])
    }
}

impl Recent {
    pub fn get(&self, key: &[u8], now: Instant) -> Option<Found> {
        let slot = self.0[slot_of(key)].as_ref()?;
        let will_do = slot.lookups >= LOOKUPS_PER_WINDOW && now < slot.until && slot.key == key;
        will_do.then(|| slot.found.clone())
    }

    pub fn note(&mut self, key: &[u8], found: &Found, now: Instant) {
        match &mut self.0[slot_of(key)] {
            Some(slot) if now < slot.until && slot.key == key => {
                (slot.found, slot.lookups) = (found.clone(), slot.lookups.saturating_add(1));
            }
            other => {
                *other = Some(Slot {
                    key: key.into(),
                    found: found.clone(),
                    until: now + WINDOW,
                    lookups: 1,
                });
            }
        }
    }
}

fn slot_of(key: &[u8]) -> usize {
    xxh3_64(key) as usize % SLOTS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_path_in_demand_is_answered_and_only_for_a_millisecond() {
        let (mut recent, start) = (Recent::default(), Instant::now());
        recent.note(b"a", &Found::Directory, start);
        assert!(recent.get(b"a", start).is_none());

        recent.note(b"a", &Found::Nothing, start + WINDOW / 2);
        assert!(matches!(
            recent.get(b"a", start + WINDOW / 2),
            Some(Found::Nothing)
        ));
        assert!(recent.get(b"a", start + WINDOW).is_none());
        assert!((0..=u8::MAX).all(|other| recent.get(&[b'a', other], start).is_none()));
    }
}
