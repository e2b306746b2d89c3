//! Whether Redis lets responses be shared, for `cirque check --connect`.

use std::sync::Arc;

use tokio::time::Instant;

use super::SharedTier;
use super::scripts::{self, Address};
use crate::config::Config;
use crate::diagnosis::Diagnosis;

/// `None` if no route is `shared`.
pub async fn diagnose(config: &Config, deadline: Instant) -> Option<Diagnosis> {
    let mut diagnosis = config
        .shares_responses()
        .then(|| Diagnosis::of("Redis for responses"))?;
    let examine = async |found: &mut Diagnosis| {
        let tier = SharedTier::open(
            &config.caches.response.shared,
            &config.store,
            Arc::default(),
        );
        let tier = tier.map_err(|error| error.to_string())?;
        let address = Address::new(b"check", &Default::default());
        (tier.evaluate(&address, scripts::TRIAL, "").await).map_err(|error| error.to_string())?;
        found.summary = "it runs every command that sharing needs".into();
        Ok(())
    };
    diagnosis.by(deadline, examine).await;
    Some(diagnosis)
}
