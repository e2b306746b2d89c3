//! TLS inside QUIC. quinn takes one rustls config for all names, so this holds the handshake back
//! until the hello has said which policy applies.

use std::any::Any;
use std::io;
use std::sync::Arc;

use quinn::crypto::rustls::QuicServerConfig;
use quinn::crypto::{
    ExportKeyingMaterialError, HeaderKey, KeyPair, Keys, PacketKey, ServerConfig, Session,
    UnsupportedVersion,
};
use quinn::{ConnectionId, Side};
use quinn_proto::TransportError;
use quinn_proto::transport_parameters::TransportParameters;
use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use rustls::pki_types::CertificateDer;
use rustls::server::ResolvesServerCertUsingSni;

use super::hello::{MAX_HELLO, is_whole};
use super::{Handshake, Hello, Negotiated, Server, suites};

const HTTP3: &[u8] = b"h3";

#[derive(Clone)]
pub struct Quic {
    /// It has no certificate. It protects the first packets, and refuses a hello that it is given.
    initial: Arc<QuicServerConfig>,
    server: Option<Arc<Server>>,
}

impl Quic {
    /// For an endpoint, each of whose connections is given [`Self::for_server`].
    pub fn new() -> io::Result<Self> {
        let builder = suites::usual()?.with_no_client_auth();
        let config = builder.with_cert_resolver(Arc::new(ResolvesServerCertUsingSni::new()));
        let initial = for_quinn(config.into()).ok_or(io::ErrorKind::Unsupported)?;
        Ok(Self {
            initial,
            server: None,
        })
    }

    pub fn for_server(&self, server: &Arc<Server>) -> Self {
        let (initial, server) = (Arc::clone(&self.initial), Some(Arc::clone(server)));
        Self { initial, server }
    }

    /// For a connection whose handshake has ended.
    pub fn negotiated(connection: &quinn::Connection) -> Option<Negotiated> {
        connection.handshake_data()?.downcast().ok().map(|it| *it)
    }
}

/// The first packets have this suite, whichever ones the settings allow.
fn for_quinn(config: Arc<rustls::ServerConfig>) -> Option<Arc<QuicServerConfig>> {
    let initial = TLS13_AES_128_GCM_SHA256.tls13()?.quic_suite()?;
    QuicServerConfig::with_initial(config, initial)
        .ok()
        .map(Arc::new)
}

impl ServerConfig for Quic {
    fn initial_keys(&self, version: u32, id: &ConnectionId) -> Result<Keys, UnsupportedVersion> {
        self.initial.initial_keys(version, id)
    }

    fn retry_tag(&self, version: u32, id: &ConnectionId, packet: &[u8]) -> [u8; 16] {
        self.initial.retry_tag(version, id, packet)
    }

    fn start_session(
        self: Arc<Self>,
        version: u32,
        parameters: &TransportParameters,
    ) -> Box<dyn Session> {
        Box::new(Deferred {
            session: Arc::clone(&self.initial).start_session(version, parameters),
            server: self.server.clone(),
            version,
            parameters: *parameters,
            hello: Some(Vec::new()),
            policy: 0,
        })
    }
}

struct Deferred {
    /// Replaced once the hello is whole.
    session: Box<dyn Session>,
    server: Option<Arc<Server>>,
    version: u32,
    parameters: TransportParameters,
    /// What has come of it, until it is whole.
    hello: Option<Vec<u8>>,
    policy: usize,
}

impl Deferred {
    fn start(&mut self, hello: &[u8]) -> Option<Box<dyn Session>> {
        let server = self.server.as_ref()?;
        let hello = Hello::parse(hello)?;
        self.policy = server.policy_for(&hello);
        let config = for_quinn(server.config(&hello, self.policy, Some(HTTP3)))?;
        Some(config.start_session(self.version, &self.parameters))
    }
}

impl Session for Deferred {
    fn read_handshake(&mut self, bytes: &[u8]) -> Result<bool, TransportError> {
        let Some(mut hello) = self.hello.take() else {
            return self.session.read_handshake(bytes);
        };
        hello.extend(bytes);
        if !is_whole(&hello) && hello.len() < MAX_HELLO {
            self.hello = Some(hello);
            return Ok(false);
        }
        if let Some(session) = self.start(&hello) {
            self.session = session;
        }
        self.session.read_handshake(&hello)
    }

    fn handshake_data(&self) -> Option<Box<dyn Any>> {
        self.session.handshake_data()?;
        let chain =
            (self.session.peer_identity()).and_then(|it| it.downcast::<Vec<CertificateDer>>().ok());
        Some(Box::new(Negotiated {
            handshake: Handshake::Quic,
            is_http2: false,
            certificate: chain.and_then(|chain| Some(chain.first()?.to_vec())),
            policy: self.server.as_ref()?.applied(self.policy),
        }))
    }

    fn initial_keys(&self, id: &ConnectionId, side: Side) -> Keys {
        self.session.initial_keys(id, side)
    }

    fn peer_identity(&self) -> Option<Box<dyn Any>> {
        self.session.peer_identity()
    }

    /// There is no 0-RTT.
    fn early_crypto(&self) -> Option<(Box<dyn HeaderKey>, Box<dyn PacketKey>)> {
        None
    }

    fn early_data_accepted(&self) -> Option<bool> {
        None
    }

    fn is_handshaking(&self) -> bool {
        self.session.is_handshaking()
    }

    fn transport_parameters(&self) -> Result<Option<TransportParameters>, TransportError> {
        self.session.transport_parameters()
    }

    fn write_handshake(&mut self, out: &mut Vec<u8>) -> Option<Keys> {
        self.session.write_handshake(out)
    }

    fn next_1rtt_keys(&mut self) -> Option<KeyPair<Box<dyn PacketKey>>> {
        self.session.next_1rtt_keys()
    }

    fn is_valid_retry(&self, id: &ConnectionId, header: &[u8], payload: &[u8]) -> bool {
        self.session.is_valid_retry(id, header, payload)
    }

    fn export_keying_material(
        &self,
        out: &mut [u8],
        label: &[u8],
        context: &[u8],
    ) -> Result<(), ExportKeyingMaterialError> {
        self.session.export_keying_material(out, label, context)
    }
}
