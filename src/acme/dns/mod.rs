//! The TXT record that answers a DNS-01 challenge.

mod command;
mod rfc2136;

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64URL, Engine};
use openssl::sha::sha256;
use tokio::time::{sleep, timeout};

use super::error::{Error, Kind};
use crate::config::{DnsProvider, DnsUpdater};

const LIMIT: Duration = Duration::from_secs(120);

/// A name and its wildcard have theirs in one place, so each is added and removed by its value.
pub struct ChallengeRecord<'a> {
    provider: &'a DnsProvider,
    /// With a trailing dot.
    name: String,
    value: String,
}

#[derive(Clone, Copy)]
enum Change {
    Add,
    Remove,
}

impl<'a> ChallengeRecord<'a> {
    pub fn new(provider: &'a DnsProvider, host: &str, key_authorization: &str) -> Self {
        Self {
            provider,
            name: format!("_acme-challenge.{}.", host.trim_start_matches("*.")),
            value: BASE64URL.encode(sha256(key_authorization.as_bytes())),
        }
    }

    /// Ends when the record has had its time to spread.
    pub async fn publish(&self) -> Result<(), Error> {
        self.apply(Change::Add).await?;
        sleep(self.provider.delay).await;
        Ok(())
    }

    pub async fn withdraw(&self) -> Result<(), Error> {
        self.apply(Change::Remove).await
    }

    async fn apply(&self, change: Change) -> Result<(), Error> {
        let (who, result) = match &self.provider.updater {
            DnsUpdater::Rfc2136(settings) => (
                settings.server.to_string(),
                timeout(LIMIT, rfc2136::update(settings, change, self)).await,
            ),
            DnsUpdater::Command { program, arguments } => (
                program.display().to_string(),
                timeout(LIMIT, command::run(program, arguments, change, self)).await,
            ),
        };
        let result = result.unwrap_or_else(|cause| Err(cause.into()));
        result.map_err(|cause| Kind::Dns.because(format_args!("{who}: {cause}")))
    }
}
