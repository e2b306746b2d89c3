//! The versions, cipher suites and groups that rustls is given.

use std::io;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{cipher_suite::*, default_provider};
use rustls::{
    ConfigBuilder, NamedGroup, ServerConfig, SupportedCipherSuite, WantsVerifier, version,
};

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

/// For the key exchange with a client that has no post-quantum group. Given several, rustls would
/// take P-384 from all who list it, which is slow, and costs most of them a second round trip.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Curve {
    #[default]
    X25519,
    P256,
    P384,
}

impl Curve {
    pub const ALL: [Self; 3] = [Self::X25519, Self::P256, Self::P384];

    pub fn numbered(number: u16) -> Option<Self> {
        Self::ALL.into_iter().find(|it| it.group() == number.into())
    }

    fn group(self) -> NamedGroup {
        match self {
            Self::X25519 => NamedGroup::X25519,
            Self::P256 => NamedGroup::secp256r1,
            Self::P384 => NamedGroup::secp384r1,
        }
    }
}

pub fn chosen(settings: &ServerTls, curve: Curve) -> io::Result<Builder> {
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
    let mut provider = CryptoProvider {
        cipher_suites,
        ..default_provider()
    };
    provider
        .kx_groups
        .retain(|it| it.name().post_quantum_secure() || it.name() == curve.group());
    let versions = match settings.allows_tls12 {
        true => &[&version::TLS13, &version::TLS12][..],
        false => &[&version::TLS13],
    };
    let builder =
        ServerConfig::builder_with_provider(provider.into()).with_protocol_versions(versions);
    builder.map_err(io::Error::other)
}

pub fn usual() -> io::Result<Builder> {
    let builder = ServerConfig::builder_with_provider(Arc::new(default_provider()));
    builder
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)
}
