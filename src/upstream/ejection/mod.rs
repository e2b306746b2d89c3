//! Takes a backend out of service for a while, if it fails live requests and its peers do not.

mod record;
mod streak;
mod window;

use std::fmt;
use std::sync::Arc;

use humantime::format_duration;
use log::{info, warn};
use tokio::time::{Instant, sleep_until};

pub use self::record::Ejection;
pub(super) use self::record::Record;
use self::streak::{Evidence, Sessions};
use self::window::Outcome;
pub(super) use self::window::Window;
use super::{Fault, Member, Pool, Standing, Subject};

impl Pool {
    pub(super) fn has_failed_lately(&self) -> bool {
        self.state.window.is_open()
    }

    /// The one member in service that is not a backup, which therefore gets every request.
    pub(super) fn only_primary(&self) -> Option<usize> {
        let mut primaries = self.serving().filter(|it| !it.settings.is_backup());
        let first = primaries.next()?;
        primaries.next().is_none().then_some(first.index)
    }

    pub(super) fn count_fault(
        &self,
        member: &Member,
        fault: Fault,
        subject: &Subject,
        now: Instant,
    ) {
        if self.settings.eject.after.is_some() {
            let number = (self.state.window).add_failure(outcome(member, subject, true));
            (member.state.ejection).extend_streak(number, fault, subject, now);
            self.consider_ejecting(member, false);
        }
    }

    /// `failed_on` are the members that failed this very request, and are now shown up by it.
    pub(super) fn count_success(&self, member: &Member, subject: &Subject, failed_on: &[usize]) {
        member.state.ejection.end_streak();
        (self.state.window).add_success(outcome(member, subject, false));
        for &index in failed_on {
            self.consider_ejecting(&self.members[index], true);
        }
    }

    fn consider_ejecting(&self, member: &Member, is_shown_up: bool) {
        let (record, after) = (&member.state.ejection, self.settings.eject.after);
        let streak = record.streak().zip(after.map(u32::from));
        let Some((streak, after)) = streak.filter(|(streak, after)| streak.length >= *after) else {
            return;
        };
        let is_only_primary = || self.only_primary() == Some(member.index);
        let peers = &self.state.window.peers_of(record.id, &streak);
        let evidence = Evidence {
            peers,
            after,
            is_shown_up,
        };
        let Some(sessions) = streak.verdict(&evidence, is_only_primary) else {
            return;
        };
        if sessions == Sessions::Move && record.shed_sessions() {
            warn!(
                "{} fails its sessions too, so they move",
                self.describe(member)
            );
        }
        let _deciding = self.state.ejecting.lock();
        if self.can_spare(member) {
            let ejection = record.eject(&streak, sessions, self.settings.eject.duration);
            self.leave_out(member, ejection);
        }
    }

    fn can_spare(&self, member: &Member) -> bool {
        let is_out =
            |it: &&Member| it.state.ejection.is_ejected() && it.standing() != Standing::Disabled;
        let most = self.settings.eject.most_of(self.members.len());
        self.serving().any(|it| it.index == member.index)
            && self.serving().nth(1).is_some()
            && self.members.iter().filter(is_out).count() < most
    }

    fn leave_out(&self, member: &Member, ejection: Ejection) {
        let who = self.describe(member);
        warn!("{who} is ejected {ejection}");
        self.state.version.bump();

        let (backend, version) = (Arc::clone(&member.state), Arc::clone(&self.state.version));
        tokio::spawn(async move {
            sleep_until(ejection.until).await;
            info!("{who} is no longer ejected");
            backend.restored.mark(Instant::now());
            backend.ejection.restore();
            version.bump();
        });
    }

    fn describe(&self, member: &Member) -> String {
        format!("backend {} of pool {}", member.name(), self.name())
    }
}

fn outcome(member: &Member, subject: &Subject, failed: bool) -> Outcome {
    Outcome {
        backend: member.state.ejection.id,
        resource: subject.resource,
        failed,
    }
}

impl fmt::Display for Ejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (duration, fault) = (format_duration(self.duration), self.fault);
        match self.failures {
            1 => write!(f, "for {duration} after {fault}"),
            many => write!(
                f,
                "for {duration} after {many} failures in a row, the last {fault}"
            ),
        }
    }
}

#[cfg(test)]
mod tests;
