//! Client certificates in a handshake of rustls. OpenSSL judges them, since rustls's own verifier
//! refuses old and self-signed ones, and knows fewer types of key.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::pkey::Id;
use openssl::rsa::Padding;
use openssl::sign::{RsaPssSaltlen, Verifier};
use openssl::ssl::{SslContext, SslMethod};
use openssl::stack::Stack;
use openssl::x509::store::X509Store;
use openssl::x509::verify::{X509VerifyFlags, X509VerifyParam};
use openssl::x509::{X509, X509PurposeId, X509StoreContext, X509VerifyResult};
use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::tickets::LIFETIME;
use crate::config::{ClientPolicy, Validity};
use crate::tls::store_of;
use crate::unix_time::{self, Seconds};

#[derive(Clone, Copy, PartialEq)]
enum Signing {
    Ecdsa,
    /// It hashes by itself.
    EdDsa,
    Pss,
    /// Not allowed in TLS 1.3.
    Pkcs1,
}

/// The signature schemes by their numbers (RFC 8446, section 4.2.3), with the bits of their hashes.
const SCHEMES: [(u16, Id, Signing, u16); 14] = [
    (0x0403, Id::EC, Signing::Ecdsa, 256),
    (0x0503, Id::EC, Signing::Ecdsa, 384),
    (0x0603, Id::EC, Signing::Ecdsa, 512),
    (0x0807, Id::ED25519, Signing::EdDsa, 0),
    (0x0808, Id::ED448, Signing::EdDsa, 0),
    (0x0804, Id::RSA, Signing::Pss, 256),
    (0x0805, Id::RSA, Signing::Pss, 384),
    (0x0806, Id::RSA, Signing::Pss, 512),
    (0x0809, Id::RSA_PSS, Signing::Pss, 256),
    (0x080a, Id::RSA_PSS, Signing::Pss, 384),
    (0x080b, Id::RSA_PSS, Signing::Pss, 512),
    (0x0401, Id::RSA, Signing::Pkcs1, 256),
    (0x0501, Id::RSA, Signing::Pkcs1, 384),
    (0x0601, Id::RSA, Signing::Pkcs1, 512),
];

/// Those that vouch for the clients of one policy.
pub struct Authorities {
    store: X509Store,
    subjects: Vec<DistinguishedName>,
    is_required: bool,
}

impl Authorities {
    /// With the rules that OpenSSL has for a handshake of its own.
    pub fn new(policy: &ClientPolicy) -> Result<Self, ErrorStack> {
        let level = SslContext::builder(SslMethod::tls_server())?
            .build()
            .security_level();
        let mut rules = X509VerifyParam::new()?;
        rules.set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
        rules.set_purpose(X509PurposeId::SSL_CLIENT)?;
        rules.set_auth_level(level.cast_signed());
        let authorities = X509::stack_from_pem(&policy.ca)?;
        let mut store = store_of(&authorities)?;
        store.set_param(&rules)?;
        let subject = |it: &X509| it.subject_name().to_der().map(DistinguishedName::from);
        Ok(Self {
            store: store.build(),
            subjects: (authorities.iter().map(subject)).collect::<Result<_, _>>()?,
            is_required: policy.is_required,
        })
    }

    /// When the first certificate of the chain expires, or why it is refused.
    fn verify(
        &self,
        leaf: &[u8],
        others: &[CertificateDer<'_>],
    ) -> Result<Result<Seconds, X509VerifyResult>, ErrorStack> {
        let (leaf, mut chain) = (X509::from_der(leaf)?, Stack::new()?);
        (others.iter()).try_for_each(|it| chain.push(X509::from_der(it)?))?;
        X509StoreContext::new()?.init(&self.store, &leaf, &chain, |context| {
            if !context.verify_cert()? {
                return Ok(Err(context.error()));
            }
            let mut earliest = Seconds::MAX;
            for link in context.chain().into_iter().flatten() {
                earliest = earliest.min(unix_time::of(Validity::of(link)?.expires));
            }
            Ok(Ok(earliest))
        })
    }
}

/// For one connection.
pub struct ClientVerifier {
    pub authorities: Arc<Authorities>,
    /// Where it tells the tickets for how long the session may be resumed.
    pub deadline: Arc<AtomicU64>,
}

impl ClientCertVerifier for ClientVerifier {
    fn client_auth_mandatory(&self) -> bool {
        self.authorities.is_required
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.authorities.subjects
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let verdict = self.authorities.verify(leaf, others);
        // What is left on the thread's queue would be taken for an error of a later call.
        drop(ErrorStack::get());
        let expires = verdict
            .map_err(|_| CertificateError::BadEncoding)?
            .map_err(refusal)?;
        (self.deadline).store(expires.min(now.as_secs() + LIFETIME), Relaxed);
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        check_signature(message, certificate, signed, |_| true)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        check_signature(message, certificate, signed, |it| it != Signing::Pkcs1)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        SCHEMES.iter().map(|it| it.0.into()).collect()
    }
}

/// This picks the alert. The numbers are OpenSSL's `X509_V_ERR` codes.
fn refusal(verdict: X509VerifyResult) -> CertificateError {
    log::debug!("a client's certificate is refused: {verdict}");
    match verdict.as_raw() {
        9 => CertificateError::NotValidYet,
        10 => CertificateError::Expired,
        26 => CertificateError::InvalidPurpose,
        2 | 18..=21 => CertificateError::UnknownIssuer,
        _ => CertificateError::BadEncoding,
    }
}

fn check_signature(
    message: &[u8],
    certificate: &[u8],
    signed: &DigitallySignedStruct,
    is_allowed: fn(Signing) -> bool,
) -> Result<HandshakeSignatureValid, Error> {
    let number = u16::from(signed.scheme);
    let scheme = SCHEMES.iter().find(|it| it.0 == number && is_allowed(it.2));
    let &(_, key_type, signing, bits) = scheme.ok_or(CertificateError::BadSignature)?;
    let hash = match bits {
        256 => MessageDigest::sha256(),
        384 => MessageDigest::sha384(),
        _ => MessageDigest::sha512(),
    };
    let verify = || {
        let key = X509::from_der(certificate)?.public_key()?;
        let mut verifier = match signing {
            Signing::EdDsa => Verifier::new_without_digest(&key)?,
            _ => Verifier::new(hash, &key)?,
        };
        if signing == Signing::Pss {
            verifier.set_rsa_padding(Padding::PKCS1_PSS)?;
            verifier.set_rsa_pss_saltlen(RsaPssSaltlen::DIGEST_LENGTH)?;
        }
        Ok::<_, ErrorStack>(
            key.id() == key_type && verifier.verify_oneshot(signed.signature(), message)?,
        )
    };
    let is_valid = verify().unwrap_or(false);
    drop(ErrorStack::get());
    match is_valid {
        true => Ok(HandshakeSignatureValid::assertion()),
        false => Err(CertificateError::BadSignature.into()),
    }
}

impl fmt::Debug for ClientVerifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientVerifier").finish_non_exhaustive()
    }
}
