//! Throwaway authorities, and the certificates that they issue.

use std::net::IpAddr;
use std::ops::Range;
use std::path::PathBuf;

use openssl::asn1::Asn1Time;
use openssl::bn::BigNum;
use openssl::ec::{EcGroup, EcKey};
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::ssl::SslContextBuilder;
use openssl::x509::extension::{BasicConstraints, SubjectAlternativeName};
use openssl::x509::{X509, X509Name};
use tempfile::TempDir;

/// The first second of 2100.
const FAR_AHEAD: i64 = 4_102_444_800;

/// It does for a server and for a client, and its files last as long as it does.
pub struct Certificate {
    pub x509: X509,
    key: PKey<Private>,
    /// Its issuers, up to but without the root.
    chain: Vec<X509>,
    directory: TempDir,
}

impl Certificate {
    pub fn authority() -> Self {
        Self::sign(None, &[], ecdsa(), 0..FAR_AHEAD).unwrap()
    }

    pub fn intermediate(&self) -> Self {
        self.issue(&[])
    }

    /// For these host names and IP addresses, with an ECDSA key.
    pub fn issue(&self, names: &[&str]) -> Self {
        self.issue_until(names, FAR_AHEAD)
    }

    pub fn issue_until(&self, names: &[&str], unix_time: i64) -> Self {
        Self::sign(Some(self), names, ecdsa(), 0..unix_time).unwrap()
    }

    pub fn issue_from(&self, names: &[&str], unix_time: i64) -> Self {
        Self::sign(Some(self), names, ecdsa(), unix_time..FAR_AHEAD).unwrap()
    }

    pub fn issue_rsa(&self, names: &[&str], bits: u32) -> Self {
        let key = PKey::from_rsa(Rsa::generate(bits).unwrap()).unwrap();
        Self::sign(Some(self), names, key, 0..FAR_AHEAD).unwrap()
    }

    pub fn cert_file(&self) -> String {
        self.path("cert.pem").display().to_string()
    }

    pub fn key_file(&self) -> String {
        self.path("key.pem").display().to_string()
    }

    /// The keys `cert` and `key` of a YAML mapping.
    pub fn settings(&self) -> String {
        format!("cert: {}, key: {}", self.cert_file(), self.key_file())
    }

    pub fn present_in(&self, context: &mut SslContextBuilder) {
        context
            .set_certificate_chain_file(self.cert_file())
            .unwrap();
        context.set_private_key(&self.key).unwrap();
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// With no names, it is an authority.
    fn sign(
        issuer: Option<&Self>,
        names: &[&str],
        key: PKey<Private>,
        valid: Range<i64>,
    ) -> Result<Self, ErrorStack> {
        let serial = fastrand::u32(1..);
        let mut subject = X509Name::builder()?;
        subject.append_entry_by_nid(Nid::COMMONNAME, &format!("number {serial}"))?;
        let subject = subject.build();

        let mut draft = X509::builder()?;
        draft.set_version(2)?;
        draft.set_serial_number(&*BigNum::from_u32(serial)?.to_asn1_integer()?)?;
        draft.set_subject_name(&subject)?;
        draft.set_issuer_name(issuer.map_or(&subject, |issuer| issuer.x509.subject_name()))?;
        draft.set_pubkey(&key)?;
        draft.set_not_before(&*Asn1Time::from_unix(valid.start)?)?;
        draft.set_not_after(&*Asn1Time::from_unix(valid.end)?)?;
        let extension = match names {
            [] => BasicConstraints::new().critical().ca().build()?,
            _ => alternatives(names).build(&draft.x509v3_context(None, None))?,
        };
        draft.append_extension(extension)?;
        draft.sign(issuer.map_or(&key, |i| &i.key), MessageDigest::sha256())?;

        let below_root = issuer.filter(|i| i.x509.issued(&i.x509).as_raw() != 0);
        let certificate = Self {
            x509: draft.build(),
            chain: below_root.map_or(Vec::new(), |i| i.with_chain().cloned().collect()),
            directory: TempDir::new().unwrap(),
            key,
        };
        certificate.write_over(&certificate);
        Ok(certificate)
    }

    fn with_chain(&self) -> impl Iterator<Item = &X509> {
        [&self.x509].into_iter().chain(&self.chain)
    }

    /// Puts it in the files of `old`, as a renewal does.
    pub fn write_over(&self, old: &Self) {
        let chain = self.with_chain().flat_map(|link| link.to_pem().unwrap());
        std::fs::write(old.cert_file(), chain.collect::<Vec<_>>()).unwrap();
        std::fs::write(old.key_file(), self.key.private_key_to_pem_pkcs8().unwrap()).unwrap();
    }
}

fn ecdsa() -> PKey<Private> {
    let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap();
    PKey::from_ec_key(EcKey::generate(&curve).unwrap()).unwrap()
}

fn alternatives(names: &[&str]) -> SubjectAlternativeName {
    let mut extension = SubjectAlternativeName::new();
    for name in names {
        match name.parse::<IpAddr>() {
            Ok(_) => extension.ip(name),
            Err(_) => extension.dns(name),
        };
    }
    extension
}
