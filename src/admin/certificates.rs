//! The state of each certificate, from a file or from ACME.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use serde::Serialize;

use crate::acme;
use crate::config::{Certificate, Config, Validity};
use crate::unix_time::{self, Seconds};

/// A certificate is expiring when it has less than this left, and less than a sixth of its life.
const NEAR_END: Duration = Duration::from_secs(14 * 24 * 3600);

#[derive(Serialize)]
pub struct Report {
    pub source: &'static str,
    /// The host name, or the file's path.
    pub name: String,
    names: Vec<String>,
    pub state: &'static str,
    pub expires_at: Option<Seconds>,
    renews_at: Option<Seconds>,
    pub failures: u32,
    pub error: Option<acme::Error>,
}

/// Those of ACME and then the files, each in the order of their names.
pub fn reports(config: &Config, manager: &acme::Manager) -> Vec<Report> {
    let mut ordered = manager.read();
    ordered.sort_by(|a, b| a.name.cmp(&b.name));
    let files = config.server_tls().flat_map(|tls| &tls.certificates);
    let files: BTreeMap<_, _> = files.map(|it| (&it.path, it)).collect();
    (ordered.into_iter().map(Report::of_acme))
        .chain(files.into_values().map(Report::of_file))
        .collect()
}

impl Report {
    fn of_acme(reading: acme::Reading) -> Self {
        let acme::Reading {
            name,
            validity,
            renews_at,
            failures,
            error,
        } = reading;
        let otherwise = match (&error, validity) {
            (Some(_), _) => "failing",
            (None, None) => "pending",
            (None, Some(_)) => "valid",
        };
        Self {
            source: "acme",
            names: vec![name.clone()],
            name,
            state: validity.and_then(trouble).unwrap_or(otherwise),
            expires_at: validity.map(|it| unix_time::of(it.expires)),
            renews_at: Some(renews_at),
            failures,
            error,
        }
    }

    fn of_file(certificate: &Certificate) -> Self {
        Self {
            source: "file",
            name: certificate.path.to_string_lossy().into(),
            names: certificate.names.clone(),
            state: trouble(certificate.validity).unwrap_or("valid"),
            expires_at: Some(unix_time::of(certificate.validity.expires)),
            renews_at: None,
            failures: 0,
            error: None,
        }
    }
}

fn trouble(validity: Validity) -> Option<&'static str> {
    let now = SystemTime::now();
    match validity.expires.duration_since(now) {
        Err(_) => Some("expired"),
        Ok(_) if now < validity.begins => Some("not_yet_valid"),
        Ok(left) => (left < NEAR_END.min(validity.lifetime() / 6)).then_some("expiring"),
    }
}
