//! Certificates and keys on disk.

use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use openssl::asn1::Asn1Time;
use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::pkey::PKey;
use openssl::x509::X509;

use super::error::{Problem, Result, ensure};
use super::{Secret, source};

/// A certificate that has not expired, and the chain that starts with it.
pub struct Chain {
    leaf: X509,
    pub pem: Vec<u8>,
    pub expires: SystemTime,
}

impl Chain {
    pub fn read(path: &Path) -> Result<Self> {
        let (leaf, pem) = certificates(path)?;
        let expires = expiry(&leaf)?;
        if expires <= SystemTime::now() {
            let when = humantime::format_rfc3339_seconds(expires);
            return Err(Problem::new(format!("the certificate expired at {when}")));
        }
        Ok(Self { leaf, pem, expires })
    }

    pub fn names(&self) -> Vec<String> {
        let alternatives = self.leaf.subject_alt_names();
        let dns = alternatives
            .iter()
            .flatten()
            .filter_map(|name| name.dnsname());
        let names: Vec<String> = dns.map(str::to_ascii_lowercase).collect();
        if !names.is_empty() {
            return names;
        }
        let common = self.leaf.subject_name().entries_by_nid(Nid::COMMONNAME);
        common
            .filter_map(|entry| entry.data().to_string().ok())
            .map(|name| name.to_ascii_lowercase())
            .collect()
    }

    pub fn read_key(&self, path: &Path) -> Result<Secret> {
        // Without a callback, OpenSSL would ask for the passphrase on the terminal.
        let key = PKey::private_key_from_pem_callback(&read(path)?, |_| Ok(0)).map_err(|_| {
            Problem::new("the file holds no PEM private key, or the key is encrypted")
        })?;
        let matches = self.leaf.public_key()?.public_eq(&key);
        // A mismatch leaves errors on the thread's queue, where a later TLS call would find them.
        drop(ErrorStack::get());
        ensure(
            matches,
            "the key does not match the first certificate in `cert`",
        )?;
        Ok(Secret::new(String::from_utf8_lossy(
            &key.private_key_to_pem_pkcs8()?,
        )))
    }
}

pub fn read_authorities(path: &Path) -> Result<Vec<u8>> {
    certificates(path).map(|(_, pem)| pem)
}

/// The first certificate, and all of them encoded anew, which leaves out a key in the same file.
fn certificates(path: &Path) -> Result<(X509, Vec<u8>)> {
    let all = X509::stack_from_pem(&read(path)?)
        .map_err(|_| Problem::new("the file holds a damaged certificate"))?;
    let mut pem = Vec::new();
    for certificate in &all {
        pem.extend(certificate.to_pem()?);
    }
    let first = all
        .into_iter()
        .next()
        .ok_or_else(|| Problem::new("the file holds no PEM certificate"))?;
    Ok((first, pem))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    source::read_named_text(path).map(String::into_bytes)
}

fn expiry(certificate: &X509) -> Result<SystemTime> {
    let since_epoch = Asn1Time::from_unix(0)?.diff(certificate.not_after())?;
    let seconds = i64::from(since_epoch.days) * 86_400 + i64::from(since_epoch.secs);
    Ok(UNIX_EPOCH + Duration::from_secs(seconds.try_into().unwrap_or(0)))
}

impl From<ErrorStack> for Problem {
    fn from(errors: ErrorStack) -> Self {
        Self::new(format!("OpenSSL cannot use this file: {errors}"))
    }
}
