//! The validated settings of TLS. They hold the files' contents, so a reload sees a renewal.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::{Acme, HostPattern, Secret};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ClientTls {
    /// PEM certificates; `None` trusts the system's.
    pub ca: Option<Vec<u8>>,
    pub identity: Option<Identity>,
    pub server_name: Option<String>,
    pub verify: bool,
}

impl Default for ClientTls {
    fn default() -> Self {
        Self {
            ca: None,
            identity: None,
            server_name: None,
            verify: true,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    /// PEM certificates and nothing else, the leaf first.
    pub chain: Vec<u8>,
    /// The leaf's key, as PEM. That of a client is PKCS#8.
    pub key: Secret,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ServerTls {
    /// Empty only with `acme`. The first is the fallback.
    pub certificates: Vec<Certificate>,
    pub acme: Option<Acme>,
    pub allows_tls12: bool,
    /// OpenSSL's names, in the order of preference. A version with none here has its usual ones.
    pub ciphers: Vec<String>,
    pub clients: Arc<ClientPolicies>,
}

impl ServerTls {
    pub fn ciphers_of_tls13(&self) -> impl Iterator<Item = &str> {
        self.ciphers
            .iter()
            .map(|it| &**it)
            .filter(|it| it.starts_with("TLS_"))
    }

    pub fn ciphers_of_tls12(&self) -> impl Iterator<Item = &str> {
        self.ciphers
            .iter()
            .map(|it| &**it)
            .filter(|it| !it.starts_with("TLS_"))
    }
}

/// Which clients must show a certificate, by the server name that they ask for.
#[derive(Clone, Debug, PartialEq)]
pub struct ClientPolicies {
    /// No two are equal, and the first is for every other name. `None` asks for no certificate.
    pub policies: Vec<Option<ClientPolicy>>,
    /// With indices into `policies`.
    pub hosts: Vec<(HostPattern, usize)>,
}

impl ClientPolicies {
    /// `host` is in lower case, with no trailing dot.
    pub fn index_for(&self, host: &[u8]) -> usize {
        let matching =
            (self.hosts.iter()).filter_map(|(it, index)| Some((it.closeness(host)?, *index)));
        matching.max().map_or(0, |(_, index)| index)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ClientPolicy {
    /// PEM certificates of the authorities that vouch for clients.
    pub ca: Vec<u8>,
    /// Otherwise a client may come without a certificate. One that it does send must be valid.
    pub is_required: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Certificate {
    /// Empty if ACME has obtained it.
    pub path: PathBuf,
    pub identity: Identity,
    /// In lower case: the DNS alternative names, or else the common name.
    pub names: Vec<String>,
    pub validity: Validity,
}

impl Certificate {
    pub fn covers(&self, host: &str) -> bool {
        self.names.iter().any(|name| name_covers(name, host))
    }
}

/// In a certificate, a wildcard stands for exactly one label.
pub fn name_covers(name: &str, host: &str) -> bool {
    let parent = host.split_once('.').map(|(_, parent)| parent);
    name == host || name.strip_prefix("*.").is_some_and(|it| Some(it) == parent)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Validity {
    pub begins: SystemTime,
    pub expires: SystemTime,
}

impl Validity {
    pub fn includes(&self, time: SystemTime) -> bool {
        (self.begins..self.expires).contains(&time)
    }

    pub fn lifetime(&self) -> Duration {
        self.expires.duration_since(self.begins).unwrap_or_default()
    }
}
