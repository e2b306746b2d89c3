//! TLS toward backends.

use std::hash::{Hash, Hasher};
use std::io;
use std::pin::Pin;
use std::sync::Arc;

use openssl::error::ErrorStack;
use openssl::ssl::{SslConnector, SslMethod, SslVerifyMode, SslVersion};
use openssl::x509::{X509, X509VerifyResult};
use pingora::upstreams::peer::HttpPeer;
use pingora::utils::tls::CertKey;
use tokio_openssl::SslStream;

use super::{Credentials, IGNORE_UNEXPECTED_EOF, trusting};
use crate::config::{ClientTls, Protocol};
use crate::wire::{BufSocket, Socket};

/// Equal only to itself: a connection made under one is never reused under another.
#[derive(Debug)]
pub struct Client {
    connector: SslConnector,
    verify: bool,
    /// The same settings again, in the form that Pingora's connector takes.
    authorities: Option<Arc<Box<[X509]>>>,
    identity: Option<Arc<CertKey>>,
}

impl Client {
    pub(super) fn new(settings: &ClientTls) -> Result<Self, ErrorStack> {
        let mut builder = SslConnector::builder(SslMethod::tls_client())?;
        builder.set_min_proto_version(Some(SslVersion::TLS1_2))?;
        builder.set_options(IGNORE_UNEXPECTED_EOF);
        if let Some(ca) = &settings.ca {
            builder.set_cert_store(trusting(ca)?);
        }
        if !settings.verify {
            builder.set_verify(SslVerifyMode::NONE);
        }
        let mut identity = None;
        if let Some(credentials) = settings
            .identity
            .as_ref()
            .map(Credentials::new)
            .transpose()?
        {
            let Credentials { leaf, chain, key } = credentials.clone();
            identity = Some(Arc::new(CertKey::new([vec![leaf], chain].concat(), key)));
            credentials.install(&mut builder)?;
        }
        let authorities = settings
            .ca
            .as_deref()
            .map(X509::stack_from_pem)
            .transpose()?;
        Ok(Self {
            authorities: authorities.map(|list| Arc::new(list.into())),
            identity,
            connector: builder.build(),
            verify: settings.verify,
        })
    }

    /// For a connection that Pingora makes.
    pub fn configure(&self, peer: &mut HttpPeer) {
        (peer.options.verify_cert, peer.options.verify_hostname) = (self.verify, self.verify);
        peer.options.ca.clone_from(&self.authorities);
        peer.client_cert_key.clone_from(&self.identity);
    }

    /// `name` is a host name or an IP address, and the certificate must have it.
    pub async fn connect(
        &self,
        name: &str,
        protocol: Protocol,
        socket: Socket,
    ) -> io::Result<Socket> {
        let mut ssl = self
            .connector
            .configure()?
            .verify_hostname(self.verify)
            .into_ssl(name)?;
        ssl.set_alpn_protos(match protocol {
            Protocol::Http1 => b"\x08http/1.1",
            Protocol::Http2 => b"\x02h2",
        })?;
        let mut stream = SslStream::new(ssl, BufSocket::new(socket))?;
        match (
            Pin::new(&mut stream).connect().await,
            stream.ssl().verify_result(),
        ) {
            (Ok(()), _) => Ok(Socket::tls(stream)),
            (Err(cause), X509VerifyResult::OK) => Err(io::Error::other(cause)),
            (Err(_), verdict) => Err(io::Error::other(verdict)),
        }
    }
}

impl PartialEq for Client {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Client {}

impl Hash for Client {
    fn hash<H: Hasher>(&self, state: &mut H) {
        std::ptr::hash(self, state);
    }
}
