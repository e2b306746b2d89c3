//! TLS toward clients. rustls serves each hello that it can, and OpenSSL is given the rest.

mod certificates;
mod challenge;
mod fallback;
mod hello;
mod quic;
mod suites;
mod tickets;
mod verifier;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use log::debug;
use rustls::{HandshakeKind, ServerConfig, ServerConnection};

pub use self::certificates::{Certificates, Issued, Served};
pub use self::challenge::{ACME_PROTOCOL, answer_challenge};
use self::fallback::Fallback;
pub use self::hello::{HANDSHAKE_RECORD, Hello};
pub use self::quic::Quic;
use self::suites::Curve;
use self::tickets::Tickets;
pub use self::tickets::{Sessions, TicketSeed};
use self::verifier::{Authorities, ClientVerifier};
use super::{Lasting, reason};
use crate::config::{ClientPolicies, ClientPolicy, Secrets, ServerTls};
use crate::wire::{BufSocket, RustlsStream, Socket};

const HTTP1: &[u8] = b"http/1.1";
const HTTP2: &[u8] = b"h2";

/// What is offered with ALPN, in the order of preference.
#[derive(Clone, PartialEq)]
pub struct Protocols(Vec<Vec<u8>>);

impl Protocols {
    pub fn http1() -> Self {
        Self(vec![HTTP1.into()])
    }

    pub fn http1_and_2() -> Self {
        Self(vec![HTTP2.into(), HTTP1.into()])
    }

    pub fn named(names: &[String]) -> Self {
        Self(names.iter().map(|name| name.as_bytes().into()).collect())
    }

    fn first_where(&self, is_offered: impl Fn(&[u8]) -> bool) -> Option<&[u8]> {
        self.0.iter().map(Vec::as_slice).find(|it| is_offered(it))
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Handshake {
    Full,
    Resumed,
    OpenSsl,
    Quic,
}

impl Handshake {
    pub const LABELS: [&str; 4] = ["full", "resumed", "openssl", "quic"];
}

/// What a handshake has settled.
pub struct Negotiated {
    pub handshake: Handshake,
    pub is_http2: bool,
    /// The client's, verified, in DER.
    pub certificate: Option<Vec<u8>>,
    /// `None` if every host has the same one.
    pub policy: Option<AppliedPolicy>,
}

/// The policy on client certificates that a connection has passed.
#[derive(Clone, Debug)]
pub struct AppliedPolicy {
    all: Arc<ClientPolicies>,
    index: usize,
}

impl AppliedPolicy {
    pub fn is_that_of(&self, host: &[u8]) -> bool {
        self.all.index_for(host) == self.index
    }
}

pub struct Server {
    settings: ServerTls,
    secrets: Secrets,
    protocols: Protocols,
    /// For each curve.
    builders: Vec<suites::Builder>,
    certificates: Arc<Certificates>,
    /// In the order of the settings' policies.
    policies: Vec<Policy>,
}

struct Policy {
    tickets: Tickets,
    /// `None` if clients are asked for no certificate.
    authorities: Option<Arc<Authorities>>,
    fallback: Fallback,
}

impl Server {
    pub(super) fn new(
        settings: &ServerTls,
        secrets: &Secrets,
        protocols: Protocols,
        lasting: &Lasting,
    ) -> io::Result<Self> {
        let mut server = Self {
            builders: (Curve::ALL.iter().map(|it| suites::chosen(settings, *it)))
                .collect::<Result<_, _>>()?,
            certificates: Arc::new(Certificates::new(settings, Arc::clone(&lasting.issued))),
            policies: Vec::new(),
            settings: settings.clone(),
            secrets: secrets.clone(),
            protocols,
        };
        for policy in &settings.clients.policies {
            let policy = server.policy(policy.as_ref(), lasting)?;
            server.policies.push(policy);
        }
        // A key that is too weak is refused here, and not in some client's handshake.
        for served in server
            .certificates
            .files
            .iter()
            .filter(|it| it.needs_openssl())
        {
            let offered = server.policies[0].fallback.check(served);
            let path = served.settings.path.display();
            offered.map_err(|cause| io::Error::other(format!("{}, in {path}", reason(cause))))?;
        }
        Ok(server)
    }

    fn policy(&self, settings: Option<&ClientPolicy>, lasting: &Lasting) -> io::Result<Policy> {
        Ok(Policy {
            tickets: Tickets::new(&lasting.sessions, &self.secrets, settings),
            authorities: settings
                .map(Authorities::new)
                .transpose()
                .map_err(reason)?
                .map(Arc::new),
            fallback: Fallback::new(&self.settings, settings, self.protocols.clone())
                .map_err(reason)?,
        })
    }

    pub(super) fn is_for(
        &self,
        settings: &ServerTls,
        secrets: &Secrets,
        protocols: &Protocols,
    ) -> bool {
        (&self.settings, &self.secrets, &self.protocols) == (settings, secrets, protocols)
    }

    fn policy_for(&self, hello: &Hello) -> usize {
        (self.settings.clients).index_for(hello.name.as_deref().unwrap_or_default().as_bytes())
    }

    fn applied(&self, index: usize) -> Option<AppliedPolicy> {
        let all = (self.policies.len() > 1).then(|| Arc::clone(&self.settings.clients))?;
        Some(AppliedPolicy { all, index })
    }

    /// For one connection. Without a protocol, rustls accepts a client whatever that offers.
    fn config(&self, hello: &Hello, policy: usize, protocol: Option<&[u8]>) -> Arc<ServerConfig> {
        let Policy {
            tickets,
            authorities,
            ..
        } = &self.policies[policy];
        let builder = self.builders[hello.curve as usize].clone();
        let (builder, tickets) = match authorities.clone() {
            None => (builder.with_no_client_auth(), Arc::new(tickets.clone())),
            Some(authorities) => {
                let deadline = Arc::<AtomicU64>::default();
                let tickets = Arc::new(tickets.ending_by(Arc::clone(&deadline)));
                (
                    builder.with_client_cert_verifier(Arc::new(ClientVerifier {
                        authorities,
                        deadline,
                    })),
                    tickets,
                )
            }
        };
        let mut config = builder.with_cert_resolver(self.certificates.clone());
        (config.ticketer, config.session_storage) = (tickets.clone(), tickets);
        // Each resumption brings a new one, so a second would seldom repay its cost.
        config.send_tls13_tickets = 1;
        config.ignore_client_order = !self.settings.ciphers.is_empty();
        config.alpn_protocols.extend(protocol.map(Vec::from));
        Arc::new(config)
    }

    /// `hello` is still unread in `socket`.
    pub async fn accept(
        &self,
        hello: &Hello,
        mut socket: BufSocket,
    ) -> io::Result<(Socket, Negotiated)> {
        let policy = self.policy_for(hello);
        let protocol = self.protocols.first_where(|it| hello.offers(it));
        let is_http2 = protocol == Some(HTTP2);
        let best = self.certificates.best_for_openssl(hello);
        let answered = match self.policies[policy].authorities {
            _ if best.is_some() => Err(io::Error::other(
                "rustls lacks the certificate's type of key",
            )),
            // In TLS 1.2, rustls cannot ask a client for one.
            Some(_) if !hello.has_tls13 && hello.knows_pss_keys() => {
                Err(io::Error::other("its key may be for RSA-PSS"))
            }
            _ => answer(self.config(hello, policy, protocol), hello, &mut socket),
        };
        let connection = match answered {
            Ok(connection) => connection,
            Err(cause) => {
                debug!("a hello goes to OpenSSL: {cause}");
                return Box::pin(self.fall_back(hello, policy, best, socket)).await;
            }
        };
        let mut stream = Box::new(RustlsStream::new(connection, socket));
        stream.handshake().await?;
        let negotiated = Negotiated {
            handshake: match stream.connection.handshake_kind() {
                Some(HandshakeKind::Resumed) => Handshake::Resumed,
                _ => Handshake::Full,
            },
            is_http2,
            certificate: (stream.connection.peer_certificates())
                .and_then(|chain| Some(chain.first()?.to_vec())),
            policy: self.applied(policy),
        };
        Ok((Socket::Rustls(stream), negotiated))
    }

    async fn fall_back(
        &self,
        hello: &Hello,
        policy: usize,
        best: Option<Arc<Served>>,
        socket: BufSocket,
    ) -> io::Result<(Socket, Negotiated)> {
        let name = hello.name.as_deref();
        let candidates = best.map_or_else(|| self.certificates.candidates(name), |it| vec![it]);
        let stream = self.policies[policy]
            .fallback
            .accept(name, &candidates, socket)
            .await?;
        let negotiated = Negotiated {
            handshake: Handshake::OpenSsl,
            is_http2: stream.ssl().selected_alpn_protocol() == Some(HTTP2),
            certificate: stream
                .ssl()
                .peer_certificate()
                .map(|it| it.to_der())
                .transpose()?,
            policy: self.applied(policy),
        };
        Ok((Socket::openssl(stream), negotiated))
    }
}

/// Has rustls answer the hello. If it will not, nothing has been consumed or sent.
fn answer(
    config: Arc<ServerConfig>,
    hello: &Hello,
    socket: &mut BufSocket,
) -> io::Result<ServerConnection> {
    if hello.length == 0 || hello.limits_records {
        return Err(io::Error::other(
            "it cannot be read, or asks for short records",
        ));
    }
    let mut connection = ServerConnection::new(config).map_err(io::Error::other)?;
    let mut records = &socket.unread()[..hello.length];
    while !records.is_empty() && connection.read_tls(&mut records)? > 0 {
        connection.process_new_packets().map_err(io::Error::other)?;
    }
    socket.consume(hello.length);
    Ok(connection)
}
