//! Which backend a request of a session goes to, and when the session moves.

use tokio::time::Instant;

use super::{MARGIN, PinResult, Pinned, Session};
use crate::affinity::Refusal;
use crate::affinity::rule::Mode;
use crate::config::OnOutage;
use crate::store::{Claim, Fallback};
use crate::upstream::{Dispatch, Standing, UnknownResult};

/// How often to contest a pin with replicas that keep choosing a backend this one cannot use.
const MAX_CLAIMS: usize = 3;

impl Session {
    /// Begins an attempt on the session's backend, or on a new one that the replicas agree on.
    pub async fn place(&mut self, dispatch: &mut Dispatch, hash_key: u64) -> Result<(), Refusal> {
        if let Some(Pinned::Member(own)) = self.pinned {
            self.is_on_trial |= !self.rule.strict && dispatch.begin_trial(own);
        }
        let mut claims = 0;
        loop {
            match self.pinned {
                Some(Pinned::Member(index)) if self.can_serve(index, dispatch) => {
                    if self.result == PinResult::None {
                        self.result = PinResult::Kept;
                    }
                    return Ok(dispatch.insist(index, Instant::now()).await?);
                }
                Some(_) if self.is_on_hold() => {
                    return Box::pin(self.place_on_hold(dispatch)).await;
                }
                Some(_) if self.rule.strict => return Err(self.when_backend_is_gone()),
                _ => {}
            }
            // In `learn` only the backend can begin a session.
            let pins = self.pinned.is_some() || self.rule.assigns();
            let key = self.key.clone().filter(|_| pins && claims < MAX_CLAIMS);
            let agreed = key
                .as_ref()
                .and_then(|key| self.agreed_member(key, dispatch));
            let chosen = match self
                .stand_in(dispatch)
                .or(agreed.filter(|_| self.is_hashing()))
            {
                Some(index) => dispatch.insist(index, Instant::now()).await.map(|()| index),
                None => dispatch.choose(hash_key, Instant::now()).await,
            };
            let chosen = Pinned::Member(chosen?);
            if self.is_on_trial {
                return Ok(());
            }
            self.cookie_is_good = false;
            self.note_placing();
            let Some(key) = key else {
                return Ok(());
            };
            claims += 1;
            let winner = Box::pin(self.claim(key, &chosen, agreed)).await?;
            if *self.pinned.insert(winner.unwrap_or(chosen.clone())) == chosen {
                return Ok(());
            }
            dispatch.end_attempt();
            self.meet_pinned_backend();
        }
    }

    fn note_placing(&mut self) {
        if self.unknown.take().is_some() {
            self.rule.pool.count_unknown(UnknownResult::Moved);
        }
        self.result = match (self.result, &self.pinned) {
            (PinResult::New, _) => PinResult::New,
            (_, Some(_)) => PinResult::Moved,
            (_, None) if self.key.is_some() && self.rule.assigns() => PinResult::New,
            (_, None) if matches!(self.rule.mode, Mode::Cookie(_)) => PinResult::New,
            (_, None) => PinResult::None,
        };
    }

    fn can_serve(&self, index: usize, dispatch: &Dispatch) -> bool {
        let (pool, member) = (&self.rule.pool, &self.rule.pool.members[index]);
        // A session that cannot move has nothing to lose by trying.
        let tries = || self.rule.strict && member.standing() == Standing::Ejected;
        (pool.keeps_sessions_on(member) || tries()) && !dispatch.has_failed_on(index)
    }

    /// Where every replica would put this key without asking the others, if there are others.
    fn agreed_member(&self, key: &str, dispatch: &Dispatch) -> Option<usize> {
        let pins = &self.rule.pins;
        pins.store
            .resilient()
            .filter(|_| pins.on_outage == OnOutage::Serve)?;
        (self.rule.pool).rendezvous(key.as_bytes(), |index| !dispatch.has_failed_on(index))
    }

    fn is_hashing(&self) -> bool {
        let pins = &self.rule.pins;
        // With the time used up, there is none to find out whether the store takes a choice.
        self.waited >= pins.timeout || pins.store.resilient().is_some_and(|it| it.is_hashing())
    }

    /// Pins the session to `chosen`, or to `agreed` if the store fails.
    async fn claim(
        &mut self,
        key: String,
        chosen: &Pinned,
        agreed: Option<usize>,
    ) -> Result<Option<Pinned>, Refusal> {
        let claim = Claim {
            expected: self.pinned.as_ref().map(|pinned| self.name_of(pinned)),
            value: self.name_of(chosen),
            fallback: agreed.map(|index| Fallback {
                value: self.name_of(&Pinned::Member(index)),
                after: self.rule.pins.timeout.saturating_sub(self.waited) + MARGIN / 2,
            }),
        };
        let began = Instant::now();
        let claim = self.write(|store, ttl| async move { store.claim(&key, claim, ttl).await });
        let winner = claim.await?;
        self.waited += began.elapsed();
        let winner = winner.map(|name| self.pinned_to(&name));
        Ok(winner.or(agreed.map(Pinned::Member)))
    }

    /// For a request that its backend took and then dropped. The request may be to blame, and if
    /// every backend drops it, the session is best where it was.
    pub fn move_only_if_served(&mut self) {
        self.is_on_trial = self.pinned.is_some() && !self.is_on_hold();
    }

    /// For TCP, where a connection is all that shows that a backend serves.
    pub async fn connected_to(&mut self, member: usize) -> Result<(), Refusal> {
        match self.is_on_trial {
            true => self.end_trial(member, true).await,
            false => Ok(()),
        }
    }

    /// Moves the session to the member that has answered in its backend's place, if it served.
    pub(super) async fn end_trial(
        &mut self,
        member: usize,
        has_served: bool,
    ) -> Result<(), Refusal> {
        (self.is_on_trial, self.cookie_is_good) = (false, !has_served);
        if has_served {
            self.result = PinResult::Moved;
        }
        if let Some(key) = self.key.clone().filter(|_| has_served) {
            let chosen = Pinned::Member(member);
            self.pinned = Some(self.claim(key, &chosen, None).await?.unwrap_or(chosen));
        }
        Ok(())
    }

    /// What the store knows it by. In `cookie` mode there is none.
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }

    /// Whether the request brought a cookie or an id, even one whose pin cannot be found now.
    pub fn has_begun(&self) -> bool {
        self.pinned.is_some() || self.key.is_some()
    }

    /// Whether the request may go to one backend only.
    pub fn is_bound(&self) -> bool {
        self.rule.strict && self.pinned.is_some()
    }

    pub fn when_backend_is_gone(&mut self) -> Refusal {
        self.result = PinResult::Lost;
        match self.rule.mode {
            Mode::Mcp => Refusal::Unknown,
            _ => Refusal::BackendGone,
        }
    }
}
