//! The validated settings of ACME.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::{Secret, SecretBytes};

#[derive(Clone, Debug, PartialEq)]
pub struct Acme {
    pub issuer: Arc<Issuer>,
    /// Each gets a certificate of its own. In lower case; a wildcard begins with `*.`.
    pub names: Vec<String>,
}

/// Where certificates are ordered, and how.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Issuer {
    pub directory: String,
    /// PEM certificates; `None` trusts the system's.
    pub ca: Option<Vec<u8>>,
    pub email: Option<String>,
    pub external_account: Option<ExternalAccount>,
    pub profile: Option<String>,
    pub dir: PathBuf,
    /// In the order in which they are tried.
    pub challenges: Vec<Challenge>,
    pub dns: Option<DnsProvider>,
}

impl Issuer {
    /// Those that can prove this name.
    pub fn challenges_for(&self, name: &str) -> &[Challenge] {
        match name.starts_with("*.") {
            true => &[Challenge::Dns],
            false => &self.challenges,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ExternalAccount {
    pub id: String,
    pub key: SecretBytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Challenge {
    Http,
    TlsAlpn,
    Dns,
}

impl Challenge {
    pub const ALL: [Self; 3] = [Self::Http, Self::TlsAlpn, Self::Dns];

    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http-01",
            Self::TlsAlpn => "tls-alpn-01",
            Self::Dns => "dns-01",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DnsProvider {
    pub updater: DnsUpdater,
    /// For the record to reach all the zone's servers.
    pub delay: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum DnsUpdater {
    Rfc2136(Rfc2136),
    /// The arguments may hold a token.
    Command {
        program: PathBuf,
        arguments: Vec<Secret>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Rfc2136 {
    pub server: SocketAddr,
    /// With none, the server is asked.
    pub zone: Option<String>,
    pub key_name: String,
    pub key: SecretBytes,
    pub algorithm: TsigAlgorithm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TsigAlgorithm {
    Sha256,
    Sha384,
    Sha512,
}
