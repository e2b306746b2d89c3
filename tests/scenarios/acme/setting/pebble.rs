//! Pebble, the test authority of Let's Encrypt, which checks signatures and challenges in earnest.

use std::net::SocketAddr;

use serde_json::json;
use tokio::net::TcpStream;

use super::{
    Authority, Certificate, Hello, LowPort, Process, SIGTERM, curl, eventually, loopback, server,
};

pub struct Pebble {
    process: Process,
    /// Issued the certificate of its API, and none of those that it gives out.
    api_authority: Certificate,
    /// Its API, its management, and where it checks HTTP-01 and TLS-ALPN-01.
    ports: [LowPort; 4],
}

impl Pebble {
    pub const EAB_KID: &str = "customer-1";
    /// With both of the characters in which base64url differs from base64.
    pub const EAB_KEY: &str = "a-b_ZM6eQGHWpSRTPal5eIUYFTu7EajVIoguysqZ9wE";

    pub async fn start(name_server: SocketAddr) -> Self {
        Self::launch(name_server, false, LowPort::in_a_row()).await
    }

    pub async fn requiring_eab(name_server: SocketAddr) -> Self {
        Self::launch(name_server, true, LowPort::in_a_row()).await
    }

    /// On the same ports, and knowing nothing.
    pub async fn restart(self, name_server: SocketAddr) -> Self {
        self.process.signal(SIGTERM);
        self.process.exit().await;
        Self::launch(name_server, false, self.ports).await
    }

    async fn launch(name_server: SocketAddr, requires_eab: bool, ports: [LowPort; 4]) -> Self {
        let api_authority = Certificate::authority();
        let own = api_authority.issue(&["127.0.0.1"]);
        let [api, management, http, tls] = ports.each_ref().map(loopback);
        let config = json!({"pebble": {
            "listenAddress": api,
            "managementListenAddress": management,
            "certificate": own.cert_file(),
            "privateKey": own.key_file(),
            "httpPort": http.port(),
            "tlsPort": tls.port(),
            "externalAccountBindingRequired": requires_eab,
            "externalAccountMACKeys": {(Self::EAB_KID): Self::EAB_KEY},
        }});
        let process = server(format!("pebble -config config -dnsserver {name_server}"))
            .file("config", config.to_string())
            .env("PEBBLE_VA_NOSLEEP", 1)
            .env("PEBBLE_WFE_NONCEREJECT", 0)
            .env("PEBBLE_AUTHZREUSE", 0)
            .spawn();
        process.stdout.line("ACME directory available").await;
        for address in [api, management] {
            eventually(async || TcpStream::connect(address).await.is_ok()).await;
        }
        let pebble = Self {
            process,
            api_authority,
            ports,
        };
        // Its root is new at each start. Once both ports have answered, it has read `own`.
        let trusting = format!("--fail --cacert {}", pebble.api_ca_file());
        let root = pebble.root_file();
        curl(&format!(
            "{trusting} -o {root} https://{management}/roots/0"
        ))
        .await;
        curl(&format!("{trusting} {}", pebble.directory())).await;
        pebble
    }

    pub fn directory(&self) -> String {
        format!("https://{}/dir", loopback(&self.ports[0]))
    }

    pub fn api_ca_file(&self) -> String {
        self.api_authority.cert_file()
    }

    pub fn root_file(&self) -> String {
        self.process.path("root.pem").display().to_string()
    }

    /// Stands for port 80.
    pub fn http_address(&self) -> SocketAddr {
        loopback(&self.ports[2])
    }

    /// Stands for port 443.
    pub fn tls_address(&self) -> SocketAddr {
        loopback(&self.ports[3])
    }

    pub fn orders(&self) -> usize {
        self.process.stdout.matching("Added order").len()
    }
}

impl Authority for Pebble {
    fn settings(&self) -> String {
        let (directory, ca) = (self.directory(), self.api_ca_file());
        format!("directory: '{directory}', ca: {ca}")
    }

    fn hello(&self) -> Hello {
        Hello::trusting(&self.api_authority).with(|context| context.set_ca_file(self.root_file()))
    }
}
