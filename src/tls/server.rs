//! TLS toward clients.

use std::collections::HashMap;
use std::pin::Pin;

use openssl::error::ErrorStack;
use openssl::ssl::{
    AlpnError, NameType, SniError, Ssl, SslAcceptor, SslMethod, SslMode, SslOptions, SslRef,
    SslVerifyMode, select_next_proto,
};
use openssl::x509::X509;
use tokio_openssl::SslStream;

use super::{Credentials, IGNORE_UNEXPECTED_EOF, trusting};
use crate::config::{ClientAuth, ServerTls};
use crate::wire::{BufSocket, Socket};

const PROTOCOLS: &[u8] = b"\x02h2\x08http/1.1";

pub struct Server {
    pub(super) settings: ServerTls,
    acceptor: SslAcceptor,
}

impl Server {
    pub(super) fn new(settings: &ServerTls) -> Result<Self, ErrorStack> {
        let mut builder = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server())?;
        builder.set_options(IGNORE_UNEXPECTED_EOF | SslOptions::NO_RENEGOTIATION);
        // The chain is the file's. OpenSSL would look for another in every handshake.
        builder.set_mode(SslMode::NO_AUTO_CHAIN);
        // Each resumption brings a new one, so a second would seldom repay its cost.
        builder.set_num_tickets(1)?;
        builder.set_session_id_context(b"cirque")?;
        builder.set_alpn_select_callback(|_, offered| {
            select_next_proto(PROTOCOLS, offered).ok_or(AlpnError::NOACK)
        });
        if let Some(ca) = &settings.client_ca {
            builder.set_verify_cert_store(trusting(ca)?)?;
            for authority in X509::stack_from_pem(ca)? {
                builder.add_client_ca(&authority)?;
            }
            builder.set_verify(match settings.client_auth {
                ClientAuth::Required => SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT,
                ClientAuth::Optional => SslVerifyMode::PEER,
            });
        }
        if let [only] = &*settings.certificates {
            // Then OpenSSL checks it against its key once, and not in every handshake.
            Credentials::new(&only.identity)?.install(&mut builder)?;
        } else {
            let certificates = Certificates::new(settings)?;
            builder.set_servername_callback(move |ssl, _| {
                certificates.present(ssl).map_err(|_| SniError::ALERT_FATAL)
            });
        }
        let acceptor = builder.build();
        // A key that is too weak is refused here, and not in some client's handshake.
        for certificate in &settings.certificates {
            offer(
                &Credentials::new(&certificate.identity)?,
                &mut *Ssl::new(acceptor.context())?,
            )?;
        }
        let settings = settings.clone();
        Ok(Self { settings, acceptor })
    }

    pub async fn accept(&self, socket: BufSocket) -> Result<Socket, openssl::ssl::Error> {
        let mut stream = SslStream::new(Ssl::new(self.acceptor.context())?, socket)?;
        Pin::new(&mut stream).accept().await?;
        Ok(Socket::tls(stream))
    }
}

struct Certificates {
    all: Vec<Credentials>,
    /// The first of each type of key, so that OpenSSL can pick one that the client supports.
    by_name: HashMap<String, Vec<usize>>,
    fallback: Vec<usize>,
}

impl Certificates {
    fn new(settings: &ServerTls) -> Result<Self, ErrorStack> {
        let identities = settings.certificates.iter().map(|c| &c.identity);
        let all: Vec<_> = identities.map(Credentials::new).collect::<Result<_, _>>()?;
        let mut by_name = HashMap::<String, Vec<usize>>::new();
        for (index, certificate) in settings.certificates.iter().enumerate() {
            for name in &certificate.names {
                let chosen = by_name.entry(name.clone()).or_default();
                if chosen
                    .iter()
                    .all(|&other| all[other].key.id() != all[index].key.id())
                {
                    chosen.push(index);
                }
            }
        }
        let first_name = settings.certificates.first().and_then(|c| c.names.first());
        let fallback = first_name.and_then(|name| by_name.get(name).cloned());
        Ok(Self {
            all,
            by_name,
            fallback: fallback.unwrap_or(vec![0]),
        })
    }

    fn present(&self, ssl: &mut SslRef) -> Result<(), ErrorStack> {
        // A client that is asked to retry its hello comes by twice, and the chain must not double.
        if ssl.certificate().is_some() {
            return Ok(());
        }
        let name = ssl.servername(NameType::HOST_NAME).unwrap_or_default();
        let name = name.trim_end_matches('.').to_ascii_lowercase();
        let wildcard = || self.by_name.get(&format!("*.{}", name.split_once('.')?.1));
        let chosen = self
            .by_name
            .get(&name)
            .or_else(wildcard)
            .unwrap_or(&self.fallback);
        chosen
            .iter()
            .try_for_each(|&index| offer(&self.all[index], ssl))
    }
}

fn offer(credentials: &Credentials, ssl: &mut SslRef) -> Result<(), ErrorStack> {
    ssl.set_certificate(&credentials.leaf)?;
    ssl.set_private_key(&credentials.key)?;
    credentials
        .chain
        .iter()
        .try_for_each(|link| ssl.add_chain_cert(link.clone()))
}
