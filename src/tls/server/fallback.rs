//! OpenSSL, for the clients and keys that rustls cannot serve. It resumes no session, since its
//! tickets could not be held to the rules of the others.

use std::io;
use std::pin::Pin;
use std::sync::Arc;

use openssl::error::ErrorStack;
use openssl::ssl::{
    AlpnError, Ssl, SslAcceptor, SslMethod, SslMode, SslOptions, SslSessionCacheMode,
    SslVerifyMode, SslVersion, select_next_proto,
};
use openssl::x509::X509;
use tokio_openssl::SslStream;

use super::{Protocols, Served};
use crate::config::{ClientPolicy, ServerTls};
use crate::tls::{IGNORE_UNEXPECTED_EOF, trusting};
use crate::wire::BufSocket;

pub struct Fallback(SslAcceptor);

impl Fallback {
    pub fn new(
        settings: &ServerTls,
        policy: Option<&ClientPolicy>,
        protocols: Protocols,
    ) -> Result<Self, ErrorStack> {
        let mut builder = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server())?;
        builder.set_options(
            IGNORE_UNEXPECTED_EOF | SslOptions::NO_RENEGOTIATION | SslOptions::NO_TICKET,
        );
        builder.set_session_cache_mode(SslSessionCacheMode::OFF);
        builder.set_num_tickets(0)?;
        // The chain is the file's. OpenSSL would look for another in every handshake.
        builder.set_mode(SslMode::NO_AUTO_CHAIN);
        if !settings.allows_tls12 {
            builder.set_min_proto_version(Some(SslVersion::TLS1_3))?;
        }
        if let names @ [_, ..] = &*Vec::from_iter(settings.ciphers_of_tls12()) {
            builder.set_cipher_list(&names.join(":"))?;
        }
        if let names @ [_, ..] = &*Vec::from_iter(settings.ciphers_of_tls13()) {
            builder.set_ciphersuites(&names.join(":"))?;
        }
        if !settings.ciphers.is_empty() {
            builder.set_options(SslOptions::CIPHER_SERVER_PREFERENCE);
        }
        let own: &[u8] = match protocols {
            Protocols::Http1 => b"\x08http/1.1",
            Protocols::Http1And2 => b"\x02h2\x08http/1.1",
        };
        builder.set_alpn_select_callback(move |_, offered| {
            select_next_proto(own, offered).ok_or(AlpnError::NOACK)
        });
        if let Some(policy) = policy {
            builder.set_verify_cert_store(trusting(&policy.ca)?)?;
            for authority in X509::stack_from_pem(&policy.ca)? {
                builder.add_client_ca(&authority)?;
            }
            builder.set_verify(match policy.is_required {
                true => SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT,
                false => SslVerifyMode::PEER,
            });
        }
        Ok(Self(builder.build()))
    }

    /// OpenSSL holds one certificate for each type of key, and picks one that the client supports.
    pub fn offering(&self, candidates: &[Arc<Served>]) -> Result<Ssl, ErrorStack> {
        let (mut ssl, mut types) = (Ssl::new(self.0.context())?, Vec::new());
        for candidate in candidates {
            let credentials = candidate.credentials()?;
            if !types.contains(&credentials.key.id()) {
                types.push(credentials.key.id());
                ssl.set_certificate(&credentials.leaf)?;
                ssl.set_private_key(&credentials.key)?;
                (credentials.chain.iter()).try_for_each(|link| ssl.add_chain_cert(link.clone()))?;
            }
        }
        Ok(ssl)
    }

    pub async fn accept(
        &self,
        candidates: &[Arc<Served>],
        socket: BufSocket,
    ) -> io::Result<SslStream<BufSocket>> {
        let mut stream = SslStream::new(self.offering(candidates)?, socket)?;
        Pin::new(&mut stream)
            .accept()
            .await
            .map_err(io::Error::other)?;
        Ok(stream)
    }
}
