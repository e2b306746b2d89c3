//! The versions, cipher suites and groups that rustls is given.

use std::io;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{cipher_suite::*, default_provider};
use rustls::{ConfigBuilder, ServerConfig, SupportedCipherSuite, WantsVerifier, version};

use crate::config::ServerTls;

pub type Builder = ConfigBuilder<ServerConfig, WantsVerifier>;

/// By OpenSSL's names. Any other that the settings name is served by OpenSSL.
static SUITES: [(&str, SupportedCipherSuite); 9] = [
    ("TLS_AES_128_GCM_SHA256", TLS13_AES_128_GCM_SHA256),
    ("TLS_AES_256_GCM_SHA384", TLS13_AES_256_GCM_SHA384),
    (
        "TLS_CHACHA20_POLY1305_SHA256",
        TLS13_CHACHA20_POLY1305_SHA256,
    ),
    (
        "ECDHE-ECDSA-AES128-GCM-SHA256",
        TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
    ),
    (
        "ECDHE-ECDSA-AES256-GCM-SHA384",
        TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
    ),
    (
        "ECDHE-ECDSA-CHACHA20-POLY1305",
        TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
    ),
    (
        "ECDHE-RSA-AES128-GCM-SHA256",
        TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
    ),
    (
        "ECDHE-RSA-AES256-GCM-SHA384",
        TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
    ),
    (
        "ECDHE-RSA-CHACHA20-POLY1305",
        TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
    ),
];

pub fn chosen(settings: &ServerTls) -> io::Result<Builder> {
    let mut cipher_suites = Vec::new();
    for (names, usual) in [
        (Vec::from_iter(settings.ciphers_of_tls13()), &SUITES[..3]),
        (Vec::from_iter(settings.ciphers_of_tls12()), &SUITES[3..]),
    ] {
        let named = |name: &&str| usual.iter().find(|it| it.0 == *name);
        match names.is_empty() {
            true => cipher_suites.extend(usual.iter().map(|it| it.1)),
            false => cipher_suites.extend(names.iter().filter_map(named).map(|it| it.1)),
        }
    }
    let provider = Arc::new(CryptoProvider {
        cipher_suites,
        ..default_provider()
    });
    let versions = match settings.allows_tls12 {
        true => &[&version::TLS13, &version::TLS12][..],
        false => &[&version::TLS13],
    };
    let builder = ServerConfig::builder_with_provider(provider).with_protocol_versions(versions);
    builder.map_err(io::Error::other)
}

pub fn usual() -> io::Result<Builder> {
    let builder = ServerConfig::builder_with_provider(Arc::new(default_provider()));
    builder
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)
}
