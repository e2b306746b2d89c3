//! Throw-away certificates, and the checks that are made on them.

use std::fs;

use openssl::asn1::Asn1Time;
use openssl::ec::{EcGroup, EcKey};
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::PKey;
use openssl::symm::Cipher;
use openssl::x509::extension::SubjectAlternativeName;
use openssl::x509::{X509, X509Name};
use tempfile::TempDir;

use super::*;

/// 2100-01-01.
pub const FAR_FUTURE: i64 = 4_102_444_800;

pub struct Files(pub TempDir);

impl Files {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    /// Writes `NAME.pem`, whose common name is `NAME`, and `NAME.key`, which is not PKCS#8.
    pub fn issue(&self, name: &str, alternative_names: &[&str], expires: i64) {
        let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap();
        let key = EcKey::generate(&curve).unwrap();
        self.write(&format!("{name}.key"), key.private_key_to_pem().unwrap());
        let key = PKey::from_ec_key(key).unwrap();

        let mut subject = X509Name::builder().unwrap();
        subject.append_entry_by_nid(Nid::COMMONNAME, name).unwrap();
        let subject = subject.build();
        let mut builder = X509::builder().unwrap();
        builder.set_version(2).unwrap();
        builder.set_subject_name(&subject).unwrap();
        builder.set_issuer_name(&subject).unwrap();
        builder.set_pubkey(&key).unwrap();
        builder
            .set_not_before(&Asn1Time::from_unix(0).unwrap())
            .unwrap();
        builder
            .set_not_after(&Asn1Time::from_unix(expires).unwrap())
            .unwrap();
        if !alternative_names.is_empty() {
            let mut names = SubjectAlternativeName::new();
            for name in alternative_names {
                names.dns(name);
            }
            let names = names.build(&builder.x509v3_context(None, None)).unwrap();
            builder.append_extension(names).unwrap();
        }
        builder.sign(&key, MessageDigest::sha256()).unwrap();
        self.write(&format!("{name}.pem"), builder.build().to_pem().unwrap());
    }

    pub fn parse(&self, text: &str) -> Result<Config, Error> {
        Config::parse(text, &self.0.path().join("test.yaml"))
    }

    fn client_tls(&self, keys: &str) -> Result<ClientTls, Error> {
        let config = self.parse(&top(&format!(
            "store: {{url: 'rediss://127.0.0.1', tls: {{{keys}}}}}"
        )))?;
        Ok(config.store.redis.unwrap().tls.unwrap())
    }
}

#[test]
fn files_are_read_and_the_key_becomes_pkcs8() {
    let files = Files::new();
    files.issue("ca", &[], FAR_FUTURE);
    files.issue("me", &["me.example"], FAR_FUTURE);
    let tls = files
        .client_tls(
            "ca: ca.pem, cert: me.pem, key: me.key, server_name: Redis.Internal, verify: false",
        )
        .unwrap();
    assert_eq!(tls.ca, Some(files.read("ca.pem")));
    assert_eq!(
        (tls.server_name.as_deref(), tls.verify),
        (Some("redis.internal"), false)
    );
    let Identity { chain, key } = tls.identity.unwrap();
    assert_eq!(chain, files.read("me.pem"));
    assert!(key.expose().starts_with("-----BEGIN PRIVATE KEY-----"));
}

#[test]
fn a_combined_file_keeps_its_chain_and_its_key_apart() {
    let files = Files::new();
    files.issue("ca", &[], FAR_FUTURE);
    files.issue("me", &[], FAR_FUTURE);
    let all = String::from_utf8(
        ["me.pem", "me.key", "ca.pem"]
            .map(|name| files.read(name))
            .concat(),
    )
    .unwrap();
    files.write("all.pem", format!("\u{feff}{}", all.replace('\n', "\r\n")));
    let identity = files
        .client_tls("cert: all.pem, key: all.pem")
        .unwrap()
        .identity
        .unwrap();
    assert_eq!(
        identity.chain,
        [files.read("me.pem"), files.read("ca.pem")].concat()
    );
}

#[test]
fn unusable_files_are_named_and_located() {
    let files = Files::new();
    files.issue("me", &[], FAR_FUTURE);
    files.issue("old", &[], 86_401);
    let key = PKey::private_key_from_pem(&files.read("me.key")).unwrap();
    files.write(
        "locked.key",
        key.private_key_to_pem_pkcs8_passphrase(Cipher::aes_128_cbc(), b"phrase")
            .unwrap(),
    );
    files.write("cut.pem", &files.read("me.pem")[..100]);
    for (keys, words) in [
        ("cert: me.pem, key: old.key", "does not match"),
        ("cert: me.pem, key: locked.key", "encrypted"),
        ("cert: me.pem, key: me.pem", "no PEM private key"),
        ("cert: me.pem", "`key` is missing"),
        ("key: me.key", "`cert` is missing"),
        ("ca: me.key", "no PEM certificate"),
        ("ca: cut.pem", "damaged"),
        ("ca: absent.pem", "cannot be read"),
        ("ca: /dev/zero", "not a regular file"),
    ] {
        let error = files.client_tls(keys).unwrap_err().to_string();
        assert!(
            error.contains("test.yaml:3:") && error.contains(words),
            "{error}"
        );
    }
}

#[test]
fn a_chain_is_refused_wherever_its_second_certificate_is_cut() {
    let files = Files::new();
    files.issue("me", &[], FAR_FUTURE);
    files.issue("ca", &[], FAR_FUTURE);
    let (first, second) = (files.read("me.pem"), files.read("ca.pem"));
    for length in 1..second.len() - 1 {
        files.write("cut.pem", [&first, &second[..length]].concat());

        let error = files.client_tls("cert: cut.pem, key: me.key").unwrap_err();

        assert!(error.to_string().contains("damaged"), "{length}: {error}");
    }
}
