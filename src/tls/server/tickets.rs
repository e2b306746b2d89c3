//! Resumption.
//!
//! A ticket is its version, the hour that it was issued in, and then its deadline and rustls's state,
//! encrypted for that hour and for one policy on client certificates. rustls checks the server name.
//! What a TLS 1.2 session id leads to is such a ticket too, so the same rules hold for it.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustls::server::{ProducesTickets, ServerSessionMemoryCache, StoresServerSessions};
use serde::{Deserialize, Serialize};

use crate::config::{ClientPolicy, Secrets};
use crate::digest::{Digest, digest};
use crate::keyring::{self, Key, Purpose, Role};
use crate::unix_time::{self, Seconds};

const VERSION: u8 = 1;
const HOUR: Seconds = 3600;
pub const LIFETIME: Seconds = 12 * HOUR;
const MAX_SESSIONS: usize = 20_480;
const MAX_SESSION_SIZE: usize = 8 * 1024;

/// The key of one hour, for a process that has no `secret`. Each later key is a hash of the one
/// before, so those that have been dropped cannot be found again.
#[derive(Clone, Serialize, Deserialize)]
pub struct TicketSeed {
    hour: u64,
    key: Digest,
}

impl TicketSeed {
    fn random(now: Seconds) -> Option<Self> {
        let (hour, mut key) = (now / HOUR, Digest::default());
        aws_lc_rs::rand::fill(&mut key)
            .ok()
            .map(|()| Self { hour, key })
    }

    fn at(&self, hour: u64) -> Option<Self> {
        let key = (0..hour.checked_sub(self.hour)?).fold(self.key, |key, _| digest([&key[..]]));
        Some(Self { hour, key })
    }
}

/// What outlasts reloads.
#[derive(Default)]
pub struct Sessions {
    /// That of the earliest hour whose tickets may still be in date.
    pub seed: Mutex<Option<TicketSeed>>,
    by_id: OnceLock<Arc<ServerSessionMemoryCache>>,
}

impl Sessions {
    fn key(&self, hour: u64, now: Seconds) -> Option<Key> {
        Some(Key::from_random(&self.current_seed(now)?.at(hour)?.key))
    }

    pub fn current_seed(&self, now: Seconds) -> Option<TicketSeed> {
        let mut seed = self.seed.lock();
        let earliest = now.saturating_sub(LIFETIME) / HOUR;
        // After the clock has been set back, no key can be derived from the old seed.
        *seed = match seed.take().filter(|it| it.hour <= now / HOUR) {
            Some(old) => old.at(earliest).or(Some(old)),
            None => TicketSeed::random(now),
        };
        seed.clone()
    }
}

/// Makes and opens the tickets of one policy.
#[derive(Clone)]
pub struct Tickets {
    sessions: Arc<Sessions>,
    shared_keys: Arc<[Key]>,
    policy: Digest,
    /// Set for a single connection whose client may show a certificate: when that must be shown
    /// again, or 0. A resumed session hands it on to its next ticket.
    deadline: Option<Arc<AtomicU64>>,
}

impl Tickets {
    pub fn new(sessions: &Arc<Sessions>, secrets: &Secrets, policy: Option<&ClientPolicy>) -> Self {
        let parts = policy.map(|it| {
            [
                &it.ca[..],
                if it.is_required {
                    b"required"
                } else {
                    b"optional"
                },
            ]
        });
        Self {
            sessions: Arc::clone(sessions),
            shared_keys: keyring::derive(secrets, Purpose::Ticket).into(),
            policy: digest(parts.into_iter().flatten()),
            deadline: None,
        }
    }

    pub fn ending_by(&self, deadline: Arc<AtomicU64>) -> Self {
        let deadline = Some(deadline);
        Self {
            deadline,
            ..self.clone()
        }
    }

    fn deadline(&self, now: Seconds) -> Seconds {
        let own = self.deadline.as_ref().map(|it| it.load(Relaxed));
        own.filter(|it| *it != 0).unwrap_or(now + LIFETIME)
    }

    fn issue(&self, state: &[u8], now: Seconds) -> Option<Vec<u8>> {
        let hour = u32::try_from(now / HOUR).ok()?.to_be_bytes();
        let context = [&hour[..], &self.policy].concat();
        let plain = [&self.deadline(now).to_be_bytes(), state].concat();
        let encrypted = match self
            .shared_keys
            .first()
            .filter(|it| it.role == Role::Issuing)
        {
            Some(key) => key.encrypt(&context, &plain),
            None => self
                .sessions
                .key(now / HOUR, now)?
                .encrypt(&context, &plain),
        };
        Some([&[VERSION][..], &hour, &encrypted?].concat())
    }

    fn open(&self, ticket: &[u8], now: Seconds) -> Option<Vec<u8>> {
        let (hour, encrypted) = ticket.strip_prefix(&[VERSION])?.split_first_chunk()?;
        let context = [&hour[..], &self.policy].concat();
        // Another replica's clock may be a little ahead.
        let hour = Some(u32::from_be_bytes(*hour).into()).filter(|it| *it <= now / HOUR + 1)?;
        let decrypt = |key: &Key| key.decrypt(&context, encrypted);
        let plain = (self.shared_keys.iter().find_map(decrypt))
            .or_else(|| decrypt(&self.sessions.key(hour, now)?))?;
        let (deadline, state) = plain.split_first_chunk()?;
        let deadline = Some(Seconds::from_be_bytes(*deadline)).filter(|it| *it > now)?;
        self.deadline
            .iter()
            .for_each(|it| it.store(deadline, Relaxed));
        Some(state.into())
    }
}

impl ProducesTickets for Tickets {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        let now = unix_time::now();
        self.deadline(now).saturating_sub(now).min(LIFETIME) as u32
    }

    fn encrypt(&self, state: &[u8]) -> Option<Vec<u8>> {
        self.issue(state, unix_time::now())
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        self.open(ticket, unix_time::now())
    }
}

impl StoresServerSessions for Tickets {
    fn put(&self, id: Vec<u8>, state: Vec<u8>) -> bool {
        let by_id =
            (self.sessions.by_id).get_or_init(|| ServerSessionMemoryCache::new(MAX_SESSIONS));
        state.len() <= MAX_SESSION_SIZE && self.encrypt(&state).is_some_and(|it| by_id.put(id, it))
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.decrypt(&self.sessions.by_id.get()?.get(id)?)
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.decrypt(&self.sessions.by_id.get()?.take(id)?)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

impl fmt::Debug for Tickets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tickets").finish_non_exhaustive()
    }
}

impl fmt::Debug for TicketSeed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Secret;

    const NOW: Seconds = 1_800_000_000;

    fn tickets(secret: Option<&str>) -> Tickets {
        let issue = secret.map(Secret::new).into_iter().collect();
        Tickets::new(
            &Arc::default(),
            &Secrets {
                issue,
                accept: Vec::new(),
            },
            None,
        )
    }

    #[test]
    fn a_ticket_opens_through_every_change_of_key_until_its_lifetime_ends() {
        for tickets in [tickets(None), tickets(Some("a secret"))] {
            let ticket = tickets.issue(b"state", NOW).unwrap();
            for age in (0..LIFETIME).step_by(1800) {
                assert_eq!(tickets.open(&ticket, NOW + age).unwrap(), b"state");
            }
            assert_eq!(tickets.open(&ticket, NOW + LIFETIME), None);
        }
    }

    #[test]
    fn an_hours_key_opens_no_other_hours_ticket() {
        for tickets in [tickets(None), tickets(Some("a secret"))] {
            let mut ticket = tickets.issue(b"state", NOW).unwrap();
            ticket[4] = ticket[4].wrapping_add(1);

            assert_eq!(tickets.open(&ticket, NOW + HOUR), None);
        }
    }

    #[test]
    fn without_a_secret_an_old_key_is_forgotten() {
        let tickets = tickets(None);
        let ticket = tickets.issue(b"state", NOW).unwrap();

        tickets.issue(b"later", NOW + LIFETIME + HOUR).unwrap();

        assert_eq!(
            tickets.sessions.seed.lock().as_ref().unwrap().hour,
            NOW / HOUR + 1
        );
        assert_eq!(tickets.open(&ticket, NOW), None);
    }

    #[test]
    fn resuming_does_not_put_off_the_end_of_a_client_certificate() {
        let tickets = tickets(None);
        let first = tickets.ending_by(Arc::new((NOW + 60).into()));
        let resumed = tickets.ending_by(Arc::default());

        resumed
            .open(&first.issue(b"state", NOW).unwrap(), NOW + 30)
            .unwrap();
        let next = resumed.issue(b"state", NOW + 30).unwrap();

        assert!(tickets.open(&next, NOW + 59).is_some());
        assert_eq!(tickets.open(&next, NOW + 60), None);
    }
}
