//! QUIC connections, each from a port of its own.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ClientConfig, Connecting, Connection, ConnectionError, Endpoint, TransportConfig};
use rustls::RootCertStore;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::{Certificate, HOST, Http3Client, patiently};

const PING_INTERVAL: Duration = Duration::from_millis(100);

/// Its connections, and those of its clones, resume one another's sessions.
#[derive(Clone)]
pub struct Dialer {
    address: SocketAddr,
    name: &'static str,
    config: ClientConfig,
}

impl Dialer {
    pub fn new(address: SocketAddr, authority: &Certificate, own: Option<&Certificate>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(chain(authority));
        let provider = Arc::new(aws_lc_rs::default_provider());
        let tls = rustls::ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .unwrap()
            .with_root_certificates(roots);
        let mut tls = match own {
            Some(own) => {
                let key = PrivateKeyDer::from_pem_file(own.key_file()).unwrap();
                tls.with_client_auth_cert(chain(own), key).unwrap()
            }
            None => tls.with_no_client_auth(),
        };
        tls.alpn_protocols = vec![b"h3".into()];
        tls.enable_early_data = true;
        let mut config = ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));
        config.transport_config(transport(None));
        Self {
            address,
            name: HOST,
            config,
        }
    }

    /// Sends this as SNI, and as the authority of requests.
    pub fn name(self, name: &'static str) -> Self {
        Self { name, ..self }
    }

    pub fn pinging(mut self) -> Self {
        self.config.transport_config(transport(Some(PING_INTERVAL)));
        self
    }

    /// All its streams together may have this much on the way.
    pub fn with_window(mut self, size: u32) -> Self {
        let mut transport = Arc::into_inner(transport(None)).unwrap();
        transport.receive_window(size.into());
        self.config.transport_config(transport.into());
        self
    }

    pub fn begin(&self) -> (Endpoint, Connecting) {
        let endpoint = Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
        let connecting = endpoint.connect_with(self.config.clone(), self.address, self.name);
        (endpoint, connecting.unwrap())
    }

    pub async fn connect(&self) -> Result<(Endpoint, Connection), ConnectionError> {
        let (endpoint, connecting) = self.begin();
        Ok((endpoint, patiently(connecting).await?))
    }

    pub async fn client(&self) -> Http3Client {
        let (endpoint, connection) = self.connect().await.expect("a handshake");
        Http3Client::over(endpoint, connection, self.name).await
    }

    /// The client's part of a handshake may end before the server has judged it.
    pub async fn assert_refused(&self) {
        let error = match self.connect().await {
            Ok((_, connection)) => patiently(connection.closed()).await,
            Err(error) => error,
        };
        let is_told = matches!(
            error,
            ConnectionError::ConnectionClosed(_) | ConnectionError::ApplicationClosed(_)
        );
        assert!(is_told, "{error}");
    }

    /// Sends a hello and no more, and tells whether the answer is a Retry. The server goes on
    /// writing to the socket, so keep that open.
    pub async fn abandon_handshake(&self) -> (tokio::net::UdpSocket, bool) {
        const LONG_HEADER_AND_TYPE: u8 = 0b1011_0000;
        let socket = loopback_socket();
        let mut endpoint = quinn_proto::Endpoint::new(Arc::default(), None, false, None);
        let (now, config) = (Instant::now(), self.config.clone());
        let begun = endpoint.connect(now, config, self.address, self.name);
        let (mut connection, mut datagram) = (begun.unwrap().1, Vec::new());
        while let Some(transmit) = connection.poll_transmit(now, 1, &mut datagram) {
            let hello = &datagram[..transmit.size];
            socket.send_to(hello, self.address).unwrap();
            datagram.clear();
        }
        let (socket, mut answer) = (tokio::net::UdpSocket::from_std(socket).unwrap(), [0; 2048]);
        patiently(socket.recv(&mut answer)).await.unwrap();
        let is_retry = answer[0] & LONG_HEADER_AND_TYPE == LONG_HEADER_AND_TYPE;
        (socket, is_retry)
    }
}

pub fn loopback_socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

/// With no idle timeout of its own, so that only the server can end a connection.
fn transport(ping_interval: Option<Duration>) -> Arc<TransportConfig> {
    let mut transport = TransportConfig::default();
    transport.max_idle_timeout(None);
    transport.keep_alive_interval(ping_interval);
    Arc::new(transport)
}

fn chain(certificate: &Certificate) -> Vec<CertificateDer<'static>> {
    let links = CertificateDer::pem_file_iter(certificate.cert_file()).unwrap();
    links.map(Result::unwrap).collect()
}
