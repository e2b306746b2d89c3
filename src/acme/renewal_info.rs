//! ARI: the authority's advice on when to renew (RFC 9773).

use std::ops::Range;
use std::time::Duration;

use instant_acme::CertificateIdentifier;
use log::warn;
use openssl::x509::X509;
use tokio::time::timeout;

use super::authority::Authority;
use super::error::{Error, Kind};
use super::http::Client;
use super::record::{Certificate, HOUR, Record};
use super::slot::Slot;
use crate::unix_time::{self, Seconds};

const LIMIT: Duration = Duration::from_secs(60);
/// For an authority that does not say when to ask again.
const USUAL_INTERVAL: Seconds = 6 * HOUR;

/// Call under the record's lock. A failure leaves the time of renewal as it was.
pub async fn update(authority: &Authority, host: &str, record: &Slot<Record>) {
    let client = Client::new(&authority.connector);
    let id = record.with(|it| certificate_id(it.certificate.as_ref()?));
    let asked = timeout(LIMIT, ask(authority, &client, id)).await;
    let window = asked.unwrap_or_else(|cause| Err(Kind::Unreachable.because(cause)));
    let usual = if window.is_ok() { USUAL_INTERVAL } else { HOUR };
    let window = window.unwrap_or_else(|cause| {
        warn!("no advice on when to renew {host}: {cause}");
        None
    });
    let now = unix_time::now();
    let interval = client.retry_at().map_or(usual, |it| it.saturating_sub(now));
    let update = |certificate: &mut Certificate| {
        let least = (certificate.lifetime() / 100).clamp(1, 60);
        certificate.ask_at = now + interval.clamp(least, 24 * HOUR);
        window.iter().for_each(|it| certificate.follow(it.clone()));
    };
    let _ = record
        .change(|it| it.certificate.iter_mut().for_each(update))
        .await;
}

/// `None` if the authority has no ARI.
async fn ask(
    authority: &Authority,
    client: &Client,
    id: Option<CertificateIdentifier<'_>>,
) -> Result<Option<Range<Seconds>>, Error> {
    let Some(id) = id else {
        return Ok(None);
    };
    let window = match authority.sign_in(client).await?.renewal_info(&id).await {
        Err(instant_acme::Error::Unsupported(_)) => return Ok(None),
        advice => advice?.0.suggested_window,
    };
    let [start, end] =
        [window.start, window.end].map(|it| it.unix_timestamp().try_into().unwrap_or(0));
    Ok(Some(start..end))
}

pub fn certificate_id(certificate: &Certificate) -> Option<CertificateIdentifier<'static>> {
    let leaf = X509::from_pem(certificate.chain.as_bytes()).ok()?;
    let mut serial = leaf.serial_number().to_bn().ok()?.to_vec();
    // As DER has it, where a set top bit would be a sign.
    if serial.first().is_none_or(|byte| *byte >= 0x80) {
        serial.insert(0, 0);
    }
    Some(CertificateIdentifier::new(
        leaf.authority_key_id()?.as_slice().into(),
        serial.into(),
    ))
}
