//! One attempt at a certificate: a new order, or the rest of one that any process has begun.

use std::time::Duration;

use instant_acme::{
    Account, AuthorizationStatus, ChallengeStatus, ChallengeType, Identifier, NewOrder, Order,
    OrderStatus,
};
use log::warn;
use rcgen::{CertificateParams, DistinguishedName, KeyPair};
use tokio::time::{sleep, timeout};

use super::authority::Authority;
use super::dns::ChallengeRecord;
use super::error::{Error, Kind};
use super::http::Client;
use super::record::{self, Answer, Certificate, Record};
use super::renewal_info::certificate_id;
use super::slot::Slot;
use crate::config::{self, Challenge};
use crate::unix_time;

/// An order that takes longer is taken up again after the back-off.
const LIMIT: Duration = Duration::from_secs(300);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub struct Attempt<'a> {
    pub host: &'a str,
    pub authority: &'a Authority,
    pub record: &'a Slot<Record>,
    pub client: &'a Client,
    /// It goes on though its steps cannot be written down.
    pub is_alone: bool,
}

impl Attempt<'_> {
    pub async fn run(&self) -> Result<Certificate, Error> {
        let delay = self.authority.issuer.dns.as_ref().map(|it| it.delay);
        let limit = LIMIT.saturating_add(delay.unwrap_or_default());
        // An attempt that was cut short may have left a record, which some providers will not add twice.
        self.withdraw_dns_record().await;
        let result = timeout(limit, self.obtain()).await;
        self.withdraw_dns_record().await;
        result.unwrap_or_else(|_| {
            Err(Kind::Unreachable
                .because(format_args!("the order is not finished after {limit:?}")))
        })
    }

    async fn obtain(&self) -> Result<Certificate, Error> {
        let account = self.authority.sign_in(self.client).await?;
        let placed = self.resume_or_place(&account).await;
        if placed
            .as_ref()
            .is_err_and(|it| it.problem.as_deref() == Some("accountDoesNotExist"))
        {
            self.authority.forget(&account).await;
        }
        let (mut order, key) = placed?;
        if order.state().status == OrderStatus::Pending {
            self.prove(&mut order).await?;
        }
        let mut pause = FIRST_PAUSE;
        loop {
            if order.state().status == OrderStatus::Ready {
                self.finalize(&mut order, &key).await?;
            }
            match order.state().status {
                OrderStatus::Valid => {
                    return self.check(order.certificate().await?.unwrap_or_default(), key);
                }
                OrderStatus::Invalid => {
                    self.write_down(Record::uncount_issuance).await?;
                    return Err(why_invalid(&mut order).await);
                }
                _ => {
                    sleep(
                        pause.max(
                            self.client
                                .retry_at()
                                .map(unix_time::until)
                                .unwrap_or_default(),
                        ),
                    )
                    .await
                }
            }
            pause = (pause * 2).min(LONGEST_PAUSE);
            order.refresh().await?;
        }
    }

    async fn finalize(&self, order: &mut Order, key: &str) -> Result<(), Error> {
        let request = signing_request(self.host, key)?;
        self.write_down(|it| it.count_issuance(unix_time::now()))
            .await?;
        let result = order.finalize_csr(&request).await.map_err(Error::from);
        if result
            .as_ref()
            .is_err_and(|it| it.problem.is_some() && it.kind != Kind::Unreachable)
        {
            self.write_down(Record::uncount_issuance).await?;
        }
        result
    }

    /// The order, and the key that its certificate is to have.
    async fn resume_or_place(&self, account: &Account) -> Result<(Order, String), Error> {
        if let Some(earlier) = self.record.with(|it| it.order.clone()) {
            match account.order(earlier.url).await.map_err(Error::from) {
                // The authority has dropped it, or it was another account's.
                Err(refusal) if refusal.kind == Kind::Authority => {}
                resumed => return Ok((resumed?, earlier.key)),
            }
        }
        let (order, key) = (
            self.place(account).await?,
            KeyPair::generate()?.serialize_pem(),
        );
        let placed = record::Order {
            url: order.url().into(),
            key: key.clone(),
            answer: None,
            is_finalized: false,
        };
        self.write_down(|it| it.order = Some(placed)).await?;
        Ok((order, key))
    }

    async fn place(&self, account: &Account) -> Result<Order, Error> {
        let identifiers = [Identifier::Dns(self.host.into())];
        let request = || match &self.authority.issuer.profile {
            Some(profile) => NewOrder::new(&identifiers).profile(profile),
            None => NewOrder::new(&identifiers),
        };
        // A renewal that names what it replaces is exempt from rate limits (RFC 9773, section 5).
        let advised = self
            .record
            .with(|it| certificate_id(it.certificate.as_ref().filter(|it| it.window.is_some())?));
        if let Some(id) = advised {
            match account
                .new_order(&request().replaces(id))
                .await
                .map_err(Error::from)
            {
                // That certificate was another account's, or has been replaced already.
                Err(refusal) if refusal.kind == Kind::Authority => {}
                placed => return placed,
            }
        }
        Ok(account.new_order(&request()).await?)
    }

    /// Sets the answer to a challenge out, and has the authority check it.
    async fn prove(&self, order: &mut Order) -> Result<(), Error> {
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status != AuthorizationStatus::Pending {
                continue;
            }
            let kind = self.choose(&authorization.challenges)?;
            let mut challenge = authorization
                .challenge(type_of(kind))
                .ok_or_else(|| self.none_offered())?;
            let key_authorization = challenge.key_authorization().as_str().into();
            let answer = Answer {
                challenge: kind.name().into(),
                key_authorization,
            };
            self.write_down(|it| {
                it.order
                    .iter_mut()
                    .for_each(|it| it.answer = Some(answer.clone()))
            })
            .await?;
            if let Some(record) = self.dns_record() {
                record.publish().await?;
            }
            if challenge.status == ChallengeStatus::Pending {
                self.write_down(|it| it.count_validation(unix_time::now()))
                    .await?;
                challenge.set_ready().await.map_err(|cause| match cause {
                    instant_acme::Error::Api(_) => failed(kind.name(), cause.into()),
                    _ => cause.into(),
                })?;
            }
        }
        Ok(())
    }

    /// One that is being checked already, or else the next in turn.
    fn choose(&self, offered: &[instant_acme::Challenge]) -> Result<Challenge, Error> {
        let status = |kind: &Challenge| {
            Some(
                offered
                    .iter()
                    .find(|it| it.r#type == type_of(*kind))?
                    .status,
            )
        };
        let allowed = self.authority.issuer.challenges_for(self.host).iter();
        let usable = Vec::from_iter(allowed.copied().filter(|it| status(it).is_some()));
        let begun = usable
            .iter()
            .position(|it| status(it) == Some(ChallengeStatus::Processing));
        let index = begun.or(self
            .record
            .with(|it| it.challenge)
            .checked_rem(usable.len()));
        Ok(usable[index.ok_or_else(|| self.none_offered())?])
    }

    fn none_offered(&self) -> Error {
        Kind::Authority.because(format_args!(
            "the authority offers none of the `challenges` for {}",
            self.host
        ))
    }

    fn dns_record(&self) -> Option<ChallengeRecord<'_>> {
        let answer = self.record.with(Record::answer)?;
        let provider = self
            .authority
            .issuer
            .dns
            .as_ref()
            .filter(|_| answer.challenge == Challenge::Dns.name())?;
        Some(ChallengeRecord::new(
            provider,
            self.host,
            &answer.key_authorization,
        ))
    }

    async fn withdraw_dns_record(&self) {
        if let Some(record) = self.dns_record()
            && let Err(cause) = record.withdraw().await
        {
            warn!("the DNS record for {} may be left over: {cause}", self.host);
        }
    }

    /// It must not take the place of one that works, unless it would work too.
    fn check(&self, chain: String, key: String) -> Result<Certificate, Error> {
        let unusable = |cause: &str| {
            Kind::Authority.because(format_args!(
                "the certificate that it issued is unusable: {cause}"
            ))
        };
        let parsed = config::Certificate::parse(&chain, &key).map_err(|cause| unusable(&cause))?;
        let [begins, expires] =
            [parsed.validity.begins, parsed.validity.expires].map(unix_time::of);
        match parsed.covers(self.host) {
            true => Ok(Certificate::new(
                chain,
                key,
                begins..expires,
                unix_time::now(),
            )),
            false => Err(unusable("it is for another name")),
        }
    }

    async fn write_down(&self, change: impl FnOnce(&mut Record)) -> Result<(), Error> {
        let written = self.record.change(change).await;
        if self.is_alone { Ok(()) } else { written }
    }
}

fn type_of(kind: Challenge) -> ChallengeType {
    match kind {
        Challenge::Http => ChallengeType::Http01,
        Challenge::TlsAlpn => ChallengeType::TlsAlpn01,
        Challenge::Dns => ChallengeType::Dns01,
    }
}

/// The cause is mostly in a challenge, and not in the order.
async fn why_invalid(order: &mut Order) -> Error {
    let stated = order.state().error.as_ref().map(Error::from);
    let mut authorizations = order.authorizations();
    while let Some(Ok(authorization)) = authorizations.next().await {
        for challenge in &authorization.challenges {
            let kind = Challenge::ALL
                .into_iter()
                .find(|it| type_of(*it) == challenge.r#type);
            if let Some((kind, problem)) = kind.zip(challenge.error.as_ref()) {
                return Kind::Validation.because(format_args!(
                    "{}: {}",
                    kind.name(),
                    Error::from(problem)
                ));
            }
        }
    }
    Kind::Authority
        .because(stated.map_or("the order has failed or expired".into(), |it| it.message))
}

/// Some authorities give their verdict at once, in answer to the request for it.
fn failed(challenge: &str, error: Error) -> Error {
    match error.kind {
        Kind::Authority => Kind::Validation.because(format_args!("{challenge}: {error}")),
        _ => error,
    }
}

fn signing_request(host: &str, key: &str) -> Result<Vec<u8>, Error> {
    let mut request = CertificateParams::new([host.into()])?;
    request.distinguished_name = DistinguishedName::new();
    Ok(request
        .serialize_request(&KeyPair::from_pem(key)?)?
        .der()
        .to_vec())
}

impl From<rcgen::Error> for Error {
    fn from(cause: rcgen::Error) -> Self {
        Kind::Authority.because(format_args!(
            "no request for a certificate can be made: {cause}"
        ))
    }
}
