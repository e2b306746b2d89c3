//! What is kept about one name, and when that makes the next order due.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::error::{Error, Kind};
use super::slot::Stored;
use crate::config;
use crate::unix_time::Seconds;

pub const HOUR: Seconds = 3600;
const WEEK: Seconds = 7 * 24 * HOUR;
const FIRST_BACK_OFF: Seconds = 5;
/// One under what Let's Encrypt allows, which leaves the operator a try of their own.
const VALIDATIONS_IN_AN_HOUR: usize = 4;
/// After this many, certificates are spaced by a third of their lifetime, whatever ARI says.
const ISSUANCES_IN_A_WEEK: usize = 3;
/// How often a certificate that has been issued is asked for, before another is ordered.
const DOWNLOADS: u32 = 6;
const SETTINGS_REMEMBERED: usize = 8;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub certificate: Option<Certificate>,
    pub order: Option<Order>,
    /// An attempt has begun and not ended. If nobody holds the lock, its process has gone.
    pub is_underway: bool,
    /// Attempts begun since the last success, or since the settings were changed.
    pub attempts: u32,
    /// Digests of the settings that those attempts were made under.
    pub settings_tried: Vec<u64>,
    pub failures: u32,
    pub error: Option<Error>,
    pub retry_at: Seconds,
    /// From the authority's `Retry-After`.
    pub held_until: Seconds,
    /// When the latest validations were asked for that have led to no certificate.
    pub validations: Vec<Seconds>,
    /// When the latest certificates were asked for, whether or not they then arrived.
    pub issuances: Vec<Seconds>,
    /// How many challenges have ever failed. Each moves on to the next kind.
    pub challenge: usize,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Certificate {
    /// In PEM, as is the key.
    pub chain: String,
    pub key: String,
    pub obtained_at: Seconds,
    pub validity: Range<Seconds>,
    pub renew_at: Seconds,
    /// What ARI last suggested.
    pub window: Option<Range<Seconds>>,
    /// When ARI is asked again.
    pub ask_at: Seconds,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Order {
    pub url: String,
    /// For the certificate, in PEM.
    pub key: String,
    pub answer: Option<Answer>,
    /// Its certificate has been asked for, and is counted among the issuances.
    #[serde(default)]
    pub is_finalized: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Answer {
    /// Such as `http-01`.
    pub challenge: String,
    pub key_authorization: String,
}

impl Stored for Record {
    /// A replica that was cut off and has only failed must not displace a certificate.
    fn precedence(&self) -> u64 {
        self.certificate.as_ref().map_or(0, |it| it.obtained_at)
    }

    fn is_sound(&self) -> bool {
        self.certificate
            .as_ref()
            .is_none_or(|it| it.parse().is_ok())
    }
}

impl Certificate {
    pub fn new(chain: String, key: String, validity: Range<Seconds>, now: Seconds) -> Self {
        let mut new = Self {
            chain,
            key,
            obtained_at: now,
            validity,
            renew_at: 0,
            window: None,
            ask_at: now,
        };
        new.renew_at = new.validity.end - new.lifetime() / 3;
        new
    }

    pub fn parse(&self) -> Result<config::Certificate, String> {
        config::Certificate::parse(&self.chain, &self.key)
    }

    pub fn lifetime(&self) -> Seconds {
        self.validity.end.saturating_sub(self.validity.start)
    }

    /// Picks a moment in the window, unless it has picked one there already (RFC 9773, section 4.2).
    pub fn follow(&mut self, window: Range<Seconds>) {
        if !window.is_empty() && self.window.as_ref() != Some(&window) {
            let latest = self.validity.end - self.lifetime() / 10;
            self.renew_at = fastrand::u64(window.clone()).min(latest);
            self.window = Some(window);
        }
    }
}

impl Record {
    /// `settings` is the digest of this process's. New ones may have mended a fault, so they end
    /// the back-off, but never a wait that protects the authority's limits.
    pub fn next_order_at(&self, settings: u64) -> Seconds {
        if self.is_underway && self.order.is_some() {
            return 0;
        }
        let first_of = |times: &[Seconds], count| Some(times[times.len().checked_sub(count)?]);
        let is_issued = self.order.as_ref().is_some_and(|it| it.is_finalized);
        let gap = (self.certificate.as_ref())
            .map_or(WEEK / 2, |it| (it.lifetime() / 3).max(FIRST_BACK_OFF));
        let spacing = (first_of(&self.issuances, ISSUANCES_IN_A_WEEK).zip(self.issuances.last()))
            .map(|(first, last)| first.saturating_add(WEEK).min(last.saturating_add(gap)))
            .filter(|_| !is_issued);
        let waits = [
            self.certificate.as_ref().map(|it| it.renew_at),
            self.settings_tried
                .contains(&settings)
                .then_some(self.retry_at),
            Some(self.held_until),
            first_of(&self.validations, VALIDATIONS_IN_AN_HOUR)
                .map(|it| it.saturating_add(HOUR + 1)),
            spacing,
        ];
        waits.into_iter().flatten().max().unwrap_or(0)
    }

    /// To the challenge that is pending.
    pub fn answer(&self) -> Option<Answer> {
        self.order.as_ref()?.answer.clone()
    }

    /// Whether clients are, or soon will be, without a certificate.
    pub fn is_urgent(&self, now: Seconds) -> bool {
        (self.certificate.as_ref()).is_none_or(|it| now >= it.validity.end - it.lifetime() / 6)
    }

    /// Sets the back-off already, in case this process does not live to see the end.
    pub fn begin(&mut self, settings: u64, now: Seconds) {
        if !self.settings_tried.contains(&settings) {
            push_bounded(&mut self.settings_tried, settings, SETTINGS_REMEMBERED);
            self.attempts = 0;
        }
        let is_resumed = self.is_underway && self.order.is_some();
        self.attempts = self.attempts.saturating_add((!is_resumed).into());
        self.retry_at = now + self.back_off(HOUR);
        self.is_underway = true;
    }

    pub fn count_validation(&mut self, now: Seconds) {
        push_bounded(&mut self.validations, now, VALIDATIONS_IN_AN_HOUR);
    }

    /// Call before the certificate is asked for.
    pub fn count_issuance(&mut self, now: Seconds) {
        if self
            .order
            .as_mut()
            .is_some_and(|it| !std::mem::replace(&mut it.is_finalized, true))
        {
            push_bounded(&mut self.issuances, now, ISSUANCES_IN_A_WEEK + 1);
        }
    }

    /// For an order of which the authority has said that it issues nothing.
    pub fn uncount_issuance(&mut self) {
        if self
            .order
            .as_mut()
            .is_some_and(|it| std::mem::take(&mut it.is_finalized))
        {
            self.issuances.pop();
        }
    }

    pub fn succeed(&mut self, mut certificate: Certificate) {
        // It must take precedence even if this clock is behind the last one's.
        certificate.obtained_at = certificate
            .obtained_at
            .max(self.precedence().saturating_add(1));
        let (issuances, challenge) = (std::mem::take(&mut self.issuances), self.challenge);
        *self = Self {
            certificate: Some(certificate),
            issuances,
            challenge,
            ..Self::default()
        };
    }

    pub fn fail(&mut self, error: Error, held_until: Option<Seconds>, now: Seconds) {
        let is_refusal = matches!(error.kind, Kind::Validation | Kind::Authority);
        let is_kept = |it: &Order| !is_refusal || it.is_finalized && self.attempts < DOWNLOADS;
        self.order = (self.order.take().filter(is_kept)).map(|it| Order { answer: None, ..it });
        self.challenge = self
            .challenge
            .wrapping_add(matches!(error.kind, Kind::Validation | Kind::Dns).into());
        self.retry_at = now + self.back_off(if is_refusal { 6 * HOUR } else { HOUR });
        let unstated = (error.kind == Kind::RateLimited).then_some(now + HOUR);
        self.held_until = held_until.or(unstated).unwrap_or(0);
        (self.is_underway, self.error) = (false, Some(error.kind.because(error.message)));
        self.failures = self.failures.saturating_add(1);
    }

    /// Up to a tenth more at random, so that names which failed together drift apart.
    fn back_off(&self, most: Seconds) -> Seconds {
        let factor = 4_u64.saturating_pow(self.attempts.saturating_sub(1));
        let wait = FIRST_BACK_OFF.saturating_mul(factor).min(most);
        wait + fastrand::u64(..=wait / 10)
    }
}

fn push_bounded<T>(list: &mut Vec<T>, item: T, most: usize) {
    list.push(item);
    list.drain(..list.len().saturating_sub(most));
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Seconds = 1_800_000_000;
    const DAY: Seconds = 24 * HOUR;

    fn certificate(now: Seconds, lifetime: Seconds) -> Certificate {
        Certificate::new(String::new(), String::new(), now..now + lifetime, now)
    }

    fn finalize(record: &mut Record, now: Seconds) {
        record.order.get_or_insert(Order {
            url: String::new(),
            key: String::new(),
            answer: None,
            is_finalized: false,
        });
        record.count_issuance(now);
    }

    /// The time of each attempt in a week, if each is made as soon as it is due.
    fn attempts(
        settings: fn(usize) -> u64,
        attempt: impl Fn(&mut Record, Seconds),
    ) -> Vec<Seconds> {
        let (mut record, mut times, mut now) = (Record::default(), Vec::new(), NOW);
        while now < NOW + WEEK {
            record.begin(settings(times.len()), now);
            attempt(&mut record, now);
            times.push(now);
            now = record.next_order_at(settings(times.len())).max(now + 1);
        }
        times
    }

    #[test]
    fn no_run_of_crashes_failures_or_new_settings_has_five_validations_in_an_hour() {
        let fail = |record: &mut Record, now| {
            record.count_validation(now);
            record.fail(Kind::Validation.because("no"), None, now);
        };
        let runs = [
            attempts(|_| 1, fail),
            attempts(|number| number as u64, fail),
            attempts(|_| 1, Record::count_validation),
        ];
        for times in runs {
            assert!(times.len() > 20);
            assert!(times.windows(5).all(|five| five[4] - five[0] > HOUR));
        }
    }

    #[test]
    fn an_authority_that_always_advises_renewal_is_not_asked_for_five_in_a_week() {
        let times = attempts(
            |_| 1,
            |record, now| {
                let mut issued = certificate(now, 45 * DAY);
                issued.follow(now - 20..now - 10);
                finalize(record, now);
                record.succeed(issued);
            },
        );

        assert_eq!(times.len(), ISSUANCES_IN_A_WEEK);
    }

    #[test]
    fn certificates_that_are_issued_and_never_arrive_are_fewer_than_five_in_a_week() {
        let issued = std::cell::Cell::new(0);
        attempts(
            |_| 1,
            |record, now| {
                issued.set(issued.get() + usize::from(record.order.is_none()));
                finalize(record, now);
                record.fail(Kind::Authority.because("not found"), None, now);
            },
        );

        assert_eq!(issued.get(), 4);
    }

    #[test]
    fn any_lifetime_is_renewed_with_a_third_left() {
        for lifetime in [60, 160 * HOUR, 45 * DAY, 90 * DAY] {
            let (mut record, mut now) = (Record::default(), NOW);
            for _ in 0..10 {
                finalize(&mut record, now);
                record.succeed(certificate(now, lifetime));
                assert_eq!(record.next_order_at(1), now + lifetime * 2 / 3);
                now = record.next_order_at(1);
            }
        }
    }

    #[test]
    fn advice_cannot_put_renewal_off_until_the_end() {
        let mut issued = certificate(NOW, 100);

        issued.follow(NOW + 200..NOW + 300);

        assert_eq!(issued.renew_at, NOW + 90);
    }

    #[test]
    fn replicas_with_different_settings_do_not_end_each_others_back_off() {
        let fail =
            |record: &mut Record, now| record.fail(Kind::Unreachable.because("no"), None, now);

        assert!(attempts(|number| number as u64 % 2, fail).len() < 7 * 24 + 10);
    }
}
