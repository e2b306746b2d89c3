//! The handshake by which an authority checks a TLS-ALPN-01 challenge (RFC 8737).

use std::io;
use std::sync::Arc;

use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio::io::AsyncWriteExt;

use super::{Hello, answer, suites};
use crate::wire::{BufSocket, RustlsStream};

pub const ACME_PROTOCOL: &[u8] = b"acme-tls/1";

/// It asks for no client certificate, so the connection ends with its handshake.
pub async fn answer_challenge(
    hello: &Hello,
    key_authorization: &str,
    mut socket: BufSocket,
) -> io::Result<()> {
    let certified = certificate(hello.name.iter().cloned().collect(), key_authorization)?;
    let builder = suites::usual()?.with_no_client_auth();
    let mut config = builder.with_cert_resolver(Arc::new(SingleCertAndKey::from(certified)));
    config.alpn_protocols = vec![ACME_PROTOCOL.into()];
    let connection = answer(config.into(), hello, &mut socket)?;
    let mut stream = RustlsStream::new(connection, socket);
    stream.handshake().await?;
    // The authority may have hung up already.
    let _ = stream.shutdown().await;
    Ok(())
}

fn certificate(names: Vec<String>, key_authorization: &str) -> io::Result<CertifiedKey> {
    let digest = openssl::sha::sha256(key_authorization.as_bytes());
    let key = KeyPair::generate().map_err(io::Error::other)?;
    let mut draft = CertificateParams::new(names).map_err(io::Error::other)?;
    draft.custom_extensions = vec![CustomExtension::new_acme_identifier(&digest)];
    let certificate = draft.self_signed(&key).map_err(io::Error::other)?;
    let key = any_supported_type(&PrivateKeyDer::Pkcs8(key.serialize_der().into()));
    Ok(CertifiedKey::new(
        vec![certificate.into()],
        key.map_err(io::Error::other)?,
    ))
}
