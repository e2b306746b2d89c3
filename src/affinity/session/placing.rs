//! Which backend a request of a session goes to, and when the session moves.

use tokio::time::Instant;

use super::{Pinned, Session};
use crate::affinity::Refusal;
use crate::affinity::rule::Mode;
use crate::upstream::{Dispatch, Standing};

/// How often to contest a pin with replicas that keep choosing a backend this one cannot use.
const MAX_CLAIMS: usize = 3;

impl Session {
    /// Begins an attempt on the session's backend, or on a new one that the replicas agree on.
    pub async fn place(&mut self, dispatch: &mut Dispatch, hash_key: u64) -> Result<(), Refusal> {
        let mut claims = 0;
        loop {
            match self.pinned {
                Some(Pinned::Member(index)) if self.can_serve(index, dispatch) => {
                    return Ok(dispatch.insist(index, Instant::now()).await?);
                }
                Some(_) if self.rule.strict => return Err(self.when_backend_is_gone()),
                _ => {}
            }
            let chosen = Pinned::Member(dispatch.choose(hash_key, Instant::now()).await?);
            self.cookie_is_good = false;
            // In `learn` only the backend can begin a session.
            let pins = self.pinned.is_some() || matches!(self.rule.mode, Mode::Assign(_));
            let Some(key) = self.key.clone().filter(|_| pins && claims < MAX_CLAIMS) else {
                return Ok(());
            };
            claims += 1;
            let winner = Box::pin(self.claim(key, &chosen)).await?;
            if *self.pinned.insert(winner.unwrap_or(chosen.clone())) == chosen {
                return Ok(());
            }
            dispatch.end_attempt();
        }
    }

    fn can_serve(&self, index: usize, dispatch: &Dispatch) -> bool {
        let fit = match self.rule.pool.members[index].standing() {
            Standing::Up | Standing::Draining => true,
            // A session that cannot move has nothing to lose by trying.
            Standing::Ejected => self.rule.strict,
            Standing::Down | Standing::Disabled => false,
        };
        fit && !dispatch.has_failed_on(index)
    }

    async fn claim(&mut self, key: String, chosen: &Pinned) -> Result<Option<Pinned>, Refusal> {
        let expected = self.pinned.as_ref().map(|pinned| self.name_of(pinned));
        let (name, began) = (self.name_of(chosen), Instant::now());
        let claim = self.write(|store, ttl| async move {
            store.claim(&key, expected.as_deref(), name, ttl).await
        });
        let winner = claim.await?;
        self.waited += began.elapsed();
        Ok(winner.map(|name| self.pinned_to(&name)))
    }

    /// Whether the request may go to one backend only.
    pub fn is_bound(&self) -> bool {
        self.rule.strict && self.pinned.is_some()
    }

    pub fn when_backend_is_gone(&self) -> Refusal {
        match self.rule.mode {
            Mode::Mcp => Refusal::Unknown,
            _ => Refusal::BackendGone,
        }
    }
}
