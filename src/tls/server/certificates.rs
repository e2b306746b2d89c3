//! Which certificate a client is shown.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;
use std::{fmt, iter};

use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::pkey::Id;
use parking_lot::RwLock;
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{CipherSuite, NamedGroup, SignatureAlgorithm, SignatureScheme};

use super::Hello;
use crate::config::{Certificate, Identity, ServerTls};
use crate::tls::Credentials;

/// A certificate, ready for either library.
pub struct Served {
    pub settings: Certificate,
    /// `None` for a type of key that only OpenSSL has.
    for_rustls: Option<Arc<CertifiedKey>>,
    for_openssl: OnceLock<Result<Credentials, ErrorStack>>,
}

impl Served {
    pub fn new(settings: Certificate) -> Arc<Self> {
        Arc::new(Self {
            for_rustls: certified_key(&settings.identity).map(Arc::new),
            for_openssl: OnceLock::new(),
            settings,
        })
    }

    pub(super) fn needs_openssl(&self) -> bool {
        self.for_rustls.is_none()
    }

    /// Read at the first call, since that is slow and few clients need it.
    pub(super) fn credentials(&self) -> Result<&Credentials, ErrorStack> {
        let read = || Credentials::new(&self.settings.identity);
        self.for_openssl
            .get_or_init(read)
            .as_ref()
            .map_err(Clone::clone)
    }

    /// For a key that only OpenSSL has. The numbers are those of TLS's registries.
    fn suits(&self, hello: &Hello) -> bool {
        let Ok(Credentials { key, .. }) = self.credentials() else {
            return false;
        };
        let knows = |schemes: &[u16]| {
            schemes
                .iter()
                .any(|it| hello.signature_schemes.contains(it))
        };
        let has_in_tls12 = |group| !hello.has_tls13 && hello.groups.contains(&group);
        let curve = || key.ec_key().ok()?.group().curve_name();
        match (key.id(), (key.id() == Id::EC).then(curve).flatten()) {
            (Id::RSA, _) => knows(&[0x0401, 0x0804]),
            (Id::RSA_PSS, _) => hello.knows_pss_keys(),
            (Id::ED448, _) => knows(&[0x0808]),
            (_, Some(Nid::SECP224R1)) => has_in_tls12(21),
            (_, Some(Nid::SECP256K1)) => has_in_tls12(22),
            (_, Some(Nid::BRAINPOOL_P256R1)) => has_in_tls12(26),
            (_, Some(Nid::BRAINPOOL_P384R1)) => has_in_tls12(27),
            (_, Some(Nid::BRAINPOOL_P512R1)) => has_in_tls12(28),
            _ => knows(&[0x0403, 0x0503, 0x0603]),
        }
    }

    fn is_rsa(&self) -> bool {
        (self.for_rustls.as_ref()).is_some_and(|it| it.key.algorithm() == SignatureAlgorithm::RSA)
    }
}

fn certified_key(Identity { chain, key }: &Identity) -> Option<CertifiedKey> {
    let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>();
    let key = PrivateKeyDer::from_pem_slice(key.expose().as_bytes()).ok()?;
    // aws-lc would take this for a plain RSA key, and sign in a way that its certificate forbids.
    const RSA_PSS: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0a";
    let algorithm = key.secret_der().get(..32)?;
    if memchr::memmem::find(algorithm, RSA_PSS).is_some() {
        return None;
    }
    Some(CertifiedKey::new(
        chain.ok()?,
        any_supported_type(&key).ok()?,
    ))
}

/// The certificates that ACME has obtained, by name. They change between reloads.
#[derive(Default)]
pub struct Issued(pub RwLock<HashMap<String, Arc<Served>>>);

/// Those of one listener.
pub struct Certificates {
    pub(super) files: Vec<Arc<Served>>,
    any_needs_openssl: bool,
    by_name: HashMap<String, Vec<usize>>,
    ordered: HashSet<String>,
    /// Stands in for a name that no certificate covers.
    first_name: Option<String>,
    issued: Arc<Issued>,
}

impl Certificates {
    pub fn new(settings: &ServerTls, issued: Arc<Issued>) -> Self {
        let mut by_name = HashMap::<String, Vec<usize>>::new();
        for (index, certificate) in settings.certificates.iter().enumerate() {
            for name in &certificate.names {
                by_name.entry(name.clone()).or_default().push(index);
            }
        }
        let mut ordered = settings.acme.iter().flat_map(|acme| &acme.names);
        let files = Vec::from_iter(settings.certificates.iter().cloned().map(Served::new));
        Self {
            any_needs_openssl: files.iter().any(|it| it.needs_openssl()),
            files,
            by_name,
            ordered: ordered.clone().cloned().collect(),
            first_name: match settings.certificates.first() {
                Some(first) => first.names.first().cloned(),
                None => ordered.next().cloned(),
            },
            issued,
        }
    }

    /// Those that are in date, if any is. An exact name comes first, then a key that is faster than RSA.
    pub fn candidates(&self, name: Option<&str>) -> Vec<Arc<Served>> {
        let mut found = Vec::new();
        if let Some(name) = name {
            let wildcard = name
                .split_once('.')
                .map(|(_, parent)| format!("*.{parent}"));
            iter::once(name)
                .chain(wildcard.as_deref())
                .for_each(|it| self.add_named(it, &mut found));
        }
        if let Some(name) = self.first_name.as_ref().filter(|_| found.is_empty()) {
            self.add_named(name, &mut found);
        }
        if found.is_empty() {
            found.extend(self.files.first().cloned());
        }
        if found.len() > 1 {
            let now = SystemTime::now();
            let is_in_date = |it: &Arc<Served>| it.settings.validity.includes(now);
            if found.iter().any(is_in_date) {
                found.retain(is_in_date);
            }
        }
        found
    }

    /// The best one, if only OpenSSL has its key and the client can use that. rustls would pass
    /// over it, and show a wildcard in place of the exact name.
    pub(super) fn best_for_openssl(&self, hello: &Hello) -> Option<Arc<Served>> {
        let candidates = self
            .any_needs_openssl
            .then(|| self.candidates(hello.name.as_deref()))?;
        candidates
            .into_iter()
            .take_while(|it| it.needs_openssl())
            .find(|it| it.suits(hello))
    }

    fn add_named(&self, name: &str, found: &mut Vec<Arc<Served>>) {
        let (start, indices) = (found.len(), self.by_name.get(name).into_iter().flatten());
        found.extend(indices.map(|&index| Arc::clone(&self.files[index])));
        if self.ordered.contains(name) {
            found.extend(self.issued.0.read().get(name).cloned());
        }
        found[start..].sort_by_key(|it| (it.needs_openssl(), it.is_rsa()));
    }
}

impl ResolvesServerCert for Certificates {
    /// With `None` the hello goes to OpenSSL, which may know better.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().map(|it| it.trim_end_matches('.'));
        let candidates = self.candidates(name);
        let mut keys = candidates.iter().flat_map(|it| &it.for_rustls);
        keys.find(|it| can_use(&hello, it)).cloned()
    }
}

fn can_use(hello: &ClientHello<'_>, certified: &CertifiedKey) -> bool {
    let Some(signer) = certified.key.choose_scheme(hello.signature_schemes()) else {
        return false;
    };
    // In TLS 1.2 a scheme names no curve, and the client's groups say which it has.
    let curve = match signer.scheme() {
        SignatureScheme::ECDSA_NISTP256_SHA256 => NamedGroup::secp256r1,
        SignatureScheme::ECDSA_NISTP384_SHA384 => NamedGroup::secp384r1,
        SignatureScheme::ECDSA_NISTP521_SHA512 => NamedGroup::secp521r1,
        _ => return true,
    };
    let is_of_tls13 = |suite: &CipherSuite| u16::from(*suite) >> 8 == 0x13;
    hello.cipher_suites().iter().any(is_of_tls13)
        || hello.named_groups().is_none_or(|it| it.contains(&curve))
}

impl fmt::Debug for Certificates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Certificates").finish_non_exhaustive()
    }
}
