//! TLS toward backends, Redis and other servers, with OpenSSL, which accepts old certificates too.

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

use super::{Credentials, IGNORE_UNEXPECTED_EOF, roots, store_of, unusable};
use crate::config::{ClientTls, Protocol};
use crate::wire::{BufSocket, Socket};

/// Equal only to itself: a connection made under one is never reused under another.
#[derive(Debug)]
pub struct Client {
    connector: SslConnector,
    verify: bool,
    checks_name: bool,
    /// The same settings again, in the form that Pingora's connector takes.
    authorities: Option<Arc<Box<[X509]>>>,
    identity: Option<Arc<CertKey>>,
}

impl Client {
    pub fn for_backends(settings: &ClientTls) -> Result<Self, ErrorStack> {
        Self::new(settings, !roots::are_named_by_the_environment())
    }

    /// For Redis the environment only adds to the distribution's authorities, which fleets rely on.
    pub fn for_redis(settings: &ClientTls) -> io::Result<Self> {
        let client =
            Self::new(settings, true).map_err(|cause| unusable("Redis", super::reason(cause)))?;
        if client.authorities.as_ref().is_some_and(|it| it.is_empty()) {
            return Err(io::Error::other("`tls.ca` holds no certificate"));
        }
        Ok(client)
    }

    /// For a server that must show one of the very certificates in `ca`, whatever its name.
    pub fn pinned(settings: &ClientTls) -> Result<Self, ErrorStack> {
        Ok(Self {
            checks_name: false,
            ..Self::new(settings, false)?
        })
    }

    fn new(settings: &ClientTls, trusts_distribution: bool) -> Result<Self, ErrorStack> {
        let mut builder = SslConnector::builder(SslMethod::tls_client())?;
        builder.set_min_proto_version(Some(SslVersion::TLS1_2))?;
        builder.set_options(IGNORE_UNEXPECTED_EOF);
        let authorities = settings
            .ca
            .as_deref()
            .map(X509::stack_from_pem)
            .transpose()?;
        if let Some(authorities) = &authorities {
            builder.set_cert_store(store_of(authorities)?.build());
        } else if trusts_distribution {
            roots::add_those_of_the_distribution(&mut builder);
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
        Ok(Self {
            authorities: authorities.map(|list| Arc::new(list.into())),
            identity,
            connector: builder.build(),
            verify: settings.verify,
            checks_name: settings.verify,
        })
    }

    /// For a connection that Pingora makes.
    pub fn configure(&self, peer: &mut HttpPeer) {
        (peer.options.verify_cert, peer.options.verify_hostname) = (self.verify, self.verify);
        peer.options.ca.clone_from(&self.authorities);
        peer.client_cert_key.clone_from(&self.identity);
    }

    /// `name` is a host name or an IP address, and the certificate must have it. `protocol` is offered
    /// with ALPN.
    pub async fn connect(
        &self,
        name: &str,
        protocol: Option<Protocol>,
        socket: Socket,
    ) -> io::Result<Socket> {
        let mut ssl = self
            .connector
            .configure()?
            .verify_hostname(self.checks_name)
            .into_ssl(name)?;
        match protocol {
            Some(Protocol::Http1) => ssl.set_alpn_protos(b"\x08http/1.1")?,
            Some(Protocol::Http2) => ssl.set_alpn_protos(b"\x02h2")?,
            None => {}
        }
        let mut stream = SslStream::new(ssl, BufSocket::new(socket))?;
        let Err(cause) = Pin::new(&mut stream).connect().await else {
            return Ok(Socket::openssl(stream));
        };
        let verdict = stream.ssl().verify_result();
        // OpenSSL's whole message is mostly the names of its own functions and files.
        let reason = (cause.ssl_error()).and_then(|stack| stack.errors().first()?.reason());
        Err(match reason {
            _ if self.verify && verdict != X509VerifyResult::OK => {
                io::Error::other(format!("certificate verify failed: {verdict}"))
            }
            Some(reason) => io::Error::other(reason),
            None => io::Error::other(cause),
        })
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
