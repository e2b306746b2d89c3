//! TLS with clients and with backends.

mod admin;
mod backends;
mod certificates;
mod ciphers;
mod client_certificates;
mod compatibility;
mod directory;
mod handshakes;
mod hosts;
mod limits;
mod resumption;
mod samples;

use std::fmt::Display;
use std::net::SocketAddr;

use tokio::io::AsyncReadExt;

use crate::harness::*;

const HANDSHAKES: &str = "cirque_tls_handshakes_total";

impl Config {
    /// Makes the one listener speak TLS; `more` is further keys of its `tls`.
    pub fn tls(self, certificates: &[&Certificate], more: &str) -> Self {
        let entry = |certificate: &&Certificate| format!("{{{}}}", certificate.settings());
        let list = certificates
            .iter()
            .map(entry)
            .collect::<Vec<_>>()
            .join(", ");
        self.top(listeners([format!("certificates: [{list}], {more}")]))
    }
}

/// An authority, and its certificate for `cirque.test` and the loopback address.
pub fn site() -> (Certificate, Certificate) {
    let authority = Certificate::authority();
    let site = authority.issue(&["cirque.test", "127.0.0.1"]);
    (authority, site)
}

fn check(config: impl Display) -> Process {
    let launch = Launch::command("check -c cirque.yaml");
    launch.file("cirque.yaml", config.to_string()).spawn()
}

fn client_ca(authority: &Certificate) -> String {
    format!("client_ca: {}", authority.cert_file())
}

/// Its value in `Client-Cert`.
fn field_for(certificate: &Certificate) -> String {
    let der = certificate.x509.to_der().unwrap();
    format!(":{}:", openssl::base64::encode_block(&der))
}

/// In TLS 1.3 the client's part of the handshake ends before its certificate is judged.
async fn alert(hello: Hello, cirque: &Cirque) -> String {
    match hello.connect(cirque.address()).await {
        Ok(mut stream) => patiently(stream.read_u8()).await.unwrap_err().to_string(),
        Err(error) => error.to_string(),
    }
}

/// Sends one request with `openssl s_client`, which says a lot about the session. Its host is
/// `a.test`, and the reply must be a 200.
async fn s_client(address: SocketAddr, options: &str) -> String {
    // Reading the system's authorities would take longer than the handshake.
    let line = format!("openssl s_client -connect {address} -ign_eof -no-CAfile {options}");
    let request = "GET / HTTP/1.1\r\nHost: a.test\r\nConnection: close\r\n\r\n";
    let said = run_tool(&line, request).await;
    assert!(said.contains("HTTP/1.1 200 OK"), "{line}: {said}");
    said
}

/// Options of [`s_client`] for a TLS 1.2 that stays on rustls when it is asked for a certificate.
const TLS12_WITHOUT_PSS_KEYS: &str =
    "-tls1_2 -sigalgs ECDSA+SHA256:ECDSA+SHA384:ECDSA+SHA512:ed25519:RSA-PSS+SHA256:RSA+SHA256";

/// Options of [`s_client`].
fn presenting(certificate: &Certificate) -> String {
    format!(
        "-cert {} -key {}",
        certificate.cert_file(),
        certificate.key_file()
    )
}

/// The key `listeners`, with one for each of these contents of `tls`.
fn listeners(all: impl IntoIterator<Item: Display>) -> String {
    let listener = |tls| format!("{{address: '127.0.0.1:0', tls: {{{tls}}}}}");
    let all: Vec<_> = all.into_iter().map(listener).collect();
    format!("listeners: [{}]", all.join(", "))
}
