//! A TLS client, which verifies the chain that it is shown but not the name.

use std::net::SocketAddr;
use std::pin::Pin;

use openssl::error::ErrorStack;
use openssl::ssl::{
    Error, Ssl, SslContext, SslContextBuilder, SslMethod, SslVerifyMode, SslVersion,
};
use openssl::x509::X509;
use tokio::net::TcpStream;
use tokio_openssl::SslStream;

use super::{Certificate, Client, dial, patiently};

pub struct Hello {
    context: SslContextBuilder,
    name: Option<&'static str>,
}

impl Hello {
    pub fn trusting(authority: &Certificate) -> Self {
        let mut context = SslContext::builder(SslMethod::tls_client()).unwrap();
        context.set_ca_file(authority.cert_file()).unwrap();
        context.set_verify(SslVerifyMode::PEER);
        let name = None;
        Self { context, name }
    }

    /// Sends this as SNI.
    pub fn name(self, name: &'static str) -> Self {
        let name = Some(name);
        Self { name, ..self }
    }

    pub fn with(
        mut self,
        set: impl FnOnce(&mut SslContextBuilder) -> Result<(), ErrorStack>,
    ) -> Self {
        set(&mut self.context).unwrap();
        self
    }

    /// Takes any certificate, even one that has expired.
    pub fn unverified(mut self) -> Self {
        self.context.set_verify(SslVerifyMode::NONE);
        self
    }

    /// Offers only a group that rustls lacks, so that a listener passes it to OpenSSL. In TLS 1.2
    /// this also rules out certificates on P-256.
    pub fn only_p521(self) -> Self {
        self.with(|context| context.set_groups_list("P-521"))
    }

    pub fn version(self, version: SslVersion) -> Self {
        self.with(|context| {
            // Or else OpenSSL would not offer the old versions.
            context.set_security_level(0);
            context.set_min_proto_version(Some(version))?;
            context.set_max_proto_version(Some(version))
        })
    }

    pub fn offering(self, protocols: &[&str]) -> Self {
        let prefixed = |name: &&str| [&[name.len() as u8], name.as_bytes()].concat();
        let list: Vec<_> = protocols.iter().flat_map(prefixed).collect();
        self.with(|context| context.set_alpn_protos(&list))
    }

    pub fn presenting(mut self, certificate: &Certificate) -> Self {
        certificate.present_in(&mut self.context);
        self
    }

    pub async fn connect(self, address: SocketAddr) -> Result<SslStream<TcpStream>, Error> {
        self.over(dial(address).await).await
    }

    pub async fn over(self, socket: TcpStream) -> Result<SslStream<TcpStream>, Error> {
        let mut ssl = Ssl::new(&self.context.build())?;
        if let Some(name) = self.name {
            ssl.set_hostname(name)?;
        }
        let mut stream = SslStream::new(ssl, socket)?;
        patiently(Pin::new(&mut stream).connect()).await?;
        Ok(stream)
    }

    pub async fn certificate_of(self, address: SocketAddr) -> X509 {
        let stream = self.connect(address).await.unwrap();
        stream.ssl().peer_certificate().unwrap()
    }

    /// Speaks the version of HTTP that ALPN has chosen.
    pub async fn client(self, address: SocketAddr) -> Client {
        let stream = self.connect(address).await.unwrap();
        match stream.ssl().selected_alpn_protocol() {
            Some(b"h2") => Client::http2_over(address, stream).await,
            _ => Client::http1_over(address, stream).await,
        }
    }
}
