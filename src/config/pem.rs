//! Certificates and keys in PEM.
//!
//! OpenSSL 3 takes long over each key that it reads, and a certificate holds one. So a certificate
//! that many chains share is read once, and a server's key is first tried with rustls.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use openssl::asn1::{Asn1Time, Asn1TimeRef};
use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::pkey::PKey;
use openssl::x509::{X509, X509Ref};
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::CertifiedKey;

use super::error::{Problem, Result, ensure};
use super::{Certificate, Identity, Secret, Validity};

const BEGIN: &str = "-----BEGIN ";
const DAMAGED: &str = "the file holds a damaged certificate";

/// The certificates that have been read, by their text.
#[derive(Default)]
pub struct Parsed(HashMap<String, Vec<X509>>);

/// A certificate, and those that follow it in its file.
pub struct Chain {
    pub leaf: X509,
    /// All of them encoded anew, which leaves out a key in the same file.
    pub pem: Vec<u8>,
    pub validity: Validity,
}

impl Chain {
    pub fn parse(text: &str, parsed: &mut Parsed) -> Result<Self> {
        ensure(!is_cut_in_a_first_line(text), DAMAGED)?;
        let (mut leaf, mut pem) = (None, Vec::new());
        for block in blocks(text) {
            if !parsed.0.contains_key(block) {
                let read = X509::stack_from_pem(block.as_bytes());
                (parsed.0).insert(block.into(), read.map_err(|_| Problem::new(DAMAGED))?);
            }
            for certificate in parsed.0.get(block).into_iter().flatten() {
                pem.extend(certificate.to_pem()?);
                leaf.get_or_insert_with(|| certificate.clone());
            }
        }
        let leaf = leaf.ok_or_else(|| Problem::new("the file holds no PEM certificate"))?;
        let validity = Validity::of(&leaf)?;
        Ok(Self {
            leaf,
            pem,
            validity,
        })
    }

    /// Why clients would refuse it now, if they would.
    pub fn fault_in_time(&self) -> Option<String> {
        let (Validity { begins, expires }, now) = (self.validity, SystemTime::now());
        let [first, last] = [begins, expires].map(humantime::format_rfc3339_seconds);
        match () {
            () if expires <= now => Some(format!("the certificate expired at {last}")),
            () if begins > now => Some(format!("the certificate is not valid until {first}")),
            () => None,
        }
    }

    pub fn with_key(self, key: Secret, path: PathBuf) -> Certificate {
        Certificate {
            path,
            names: self.names(),
            validity: self.validity,
            identity: Identity {
                chain: self.pem,
                key,
            },
        }
    }

    fn names(&self) -> Vec<String> {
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

    /// The leaf's key, in a form that rustls or OpenSSL reads.
    pub fn server_key(&self, text: &str) -> Result<Secret> {
        let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).ok();
        if let Some(key) = key.and_then(|key| any_supported_type(&key).ok())
            && (CertifiedKey::new(vec![self.leaf.to_der()?.into()], key).keys_match()).is_ok()
        {
            return Ok(Secret::new(text));
        }
        self.pkcs8_key(text)
    }

    pub fn pkcs8_key(&self, text: &str) -> Result<Secret> {
        // Without a callback, OpenSSL would ask for the passphrase on the terminal.
        let key =
            PKey::private_key_from_pem_callback(text.as_bytes(), |_| Ok(0)).map_err(|_| {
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

impl Certificate {
    /// For one that no configuration names.
    pub fn parse(chain: &str, key: &str) -> std::result::Result<Self, String> {
        let chain = Chain::parse(chain, &mut Parsed::default()).map_err(|it| it.cause)?;
        let key = chain.server_key(key).map_err(|it| it.cause)?;
        Ok(chain.with_key(key, PathBuf::new()))
    }
}

impl Validity {
    pub fn of(certificate: &X509Ref) -> std::result::Result<Self, ErrorStack> {
        let time = |time: &Asn1TimeRef| {
            let since_epoch = Asn1Time::from_unix(0)?.diff(time)?;
            let seconds = i64::from(since_epoch.days) * 86_400 + i64::from(since_epoch.secs);
            Ok(UNIX_EPOCH + Duration::from_secs(seconds.try_into().unwrap_or(0)))
        };
        Ok(Self {
            begins: time(certificate.not_before())?,
            expires: time(certificate.not_after())?,
        })
    }
}

/// The file that holds the key of a certificate that was found in a directory.
pub fn key_beside(certificate: &Path) -> PathBuf {
    let stem = certificate
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy();
    let names = match &*stem {
        "fullchain" => vec!["privkey.pem".into()],
        _ => vec![
            format!("{stem}.key"),
            format!("{stem}-key.pem"),
            format!("{stem}.crt.key"),
        ],
    };
    let mut paths = names.iter().map(|name| certificate.with_file_name(name));
    paths.find(|it| it.exists()).unwrap_or(certificate.into())
}

/// Each from a line that begins a block up to the next such line.
fn blocks(text: &str) -> impl Iterator<Item = &str> {
    let starts = text.match_indices(BEGIN).map(|(at, _)| at);
    let starts = starts.filter(|&at| at == 0 || text[..at].ends_with('\n'));
    let ends = starts.clone().skip(1).chain([text.len()]);
    starts.zip(ends).map(|(start, end)| &text[start..end])
}

/// OpenSSL takes such a line for a comment, and would serve the chain without its end.
fn is_cut_in_a_first_line(text: &str) -> bool {
    let last = text.trim_end().lines().next_back().unwrap_or_default();
    !last.is_empty() && (BEGIN.starts_with(last) || last.starts_with(BEGIN))
}

impl From<ErrorStack> for Problem {
    fn from(errors: ErrorStack) -> Self {
        Self::new(format!("OpenSSL cannot use this file: {errors}"))
    }
}
