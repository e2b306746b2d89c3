//! The account that orders are placed under. A fleet has one, so any replica can finish an order.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64URL, Engine};
use instant_acme::{Account, AccountBuilder, ExternalAccountKey, NewAccount};
use log::{info, warn};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::authority::Authority;
use super::error::{Error, Kind};
use super::http::Client;
use super::slot::Stored;
use crate::unix_time::{self, Seconds};

const WHILE_LOCKED: Duration = Duration::from_millis(250);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Credentials {
    /// Empty if there is no account.
    url: String,
    /// PKCS#8, in base64url.
    key: String,
    email: Option<String>,
    /// From the `Retry-After` of a refusal to make one, which holds for every name.
    held_until: Seconds,
}

impl Stored for Credentials {}

impl Authority {
    /// Registers if no process has. The caller bounds the time.
    pub async fn sign_in(&self, client: &Client) -> Result<Account, Error> {
        let credentials = self.credentials(client).await?;
        let key = BASE64URL
            .decode(credentials.key)
            .map_err(|cause| Kind::Storage.because(cause))?;
        let directory = self.issuer.directory.clone();
        let account = builder(client)
            .from_parts(credentials.url, key.into(), directory)
            .await?;
        if credentials.email != self.issuer.email {
            match account
                .update_contacts(self.contact().as_deref().as_slice())
                .await
            {
                Ok(()) => drop(
                    self.account
                        .change(|it| it.email.clone_from(&self.issuer.email))
                        .await,
                ),
                Err(cause) => warn!(
                    "the ACME account keeps its old email address: {}",
                    Error::from(cause)
                ),
            }
        }
        Ok(account)
    }

    /// For an account that the authority no longer has. The next order makes another.
    pub async fn forget(&self, account: &Account) {
        let _alone = self.registering.lock().await;
        let _ = self.account.sync().await;
        if self.account.with(|it| it.url == account.id()) {
            let _ = self.account.change(|it| *it = Credentials::default()).await;
        }
    }

    async fn credentials(&self, client: &Client) -> Result<Credentials, Error> {
        let _alone = self.registering.lock().await;
        let is_missing = || self.account.with(|it| it.url.is_empty());
        let _ = self.account.sync().await;
        while is_missing() {
            // Whether to go on without the disk or the store has been decided for the order.
            let Some(lock) = self
                .account
                .lock()
                .await
                .unwrap_or_else(|_| Some(Default::default()))
            else {
                sleep(WHILE_LOCKED).await;
                continue;
            };
            let registering = async {
                if is_missing() {
                    self.register_unless_held(client).await
                } else {
                    Ok(())
                }
            };
            lock.over(registering).await.transpose()?;
        }
        Ok(self.account.with(Clone::clone))
    }

    async fn register_unless_held(&self, client: &Client) -> Result<(), Error> {
        let held_until = self.account.with(|it| it.held_until);
        if held_until > unix_time::now() {
            client.hold_until(held_until);
            return Err(Kind::RateLimited.because("the authority allows no new account yet"));
        }
        let result = self.register(client).await;
        if let Some(time) = client.retry_at().filter(|_| result.is_err()) {
            let _ = self.account.change(|it| it.held_until = time).await;
        }
        result
    }

    async fn register(&self, client: &Client) -> Result<(), Error> {
        let (issuer, contact) = (&self.issuer, self.contact());
        let contact = contact.as_deref();
        let request = NewAccount {
            contact: contact.as_slice(),
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let binding = (issuer.external_account.as_ref())
            .map(|it| ExternalAccountKey::new(it.id.clone(), &it.key.0));
        let (account, secret) = builder(client)
            .create(&request, issuer.directory.clone(), binding.as_ref())
            .await?;
        info!("registered an ACME account with {}", issuer.directory);
        let made = Credentials {
            url: account.id().into(),
            key: BASE64URL.encode(secret.private_key().secret_pkcs8_der()),
            email: issuer.email.clone(),
            held_until: 0,
        };
        // It is in memory whatever happens, and is written again until that succeeds.
        let _ = self.account.change(|it| *it = made).await;
        Ok(())
    }

    fn contact(&self) -> Option<String> {
        self.issuer
            .email
            .as_ref()
            .map(|address| format!("mailto:{address}"))
    }
}

fn builder(client: &Client) -> AccountBuilder {
    Account::builder_with_http(Box::new(client.clone()))
}
