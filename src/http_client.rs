//! Calls to HTTP servers that are no backends: a certificate authority, Consul, a trace collector.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use http::{Request, Uri};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::config::ClientTls;
use crate::dns::{Question, Resolver};
use crate::tls;
use crate::wire::{self, Response, Socket};

const CONNECT_LIMIT: Duration = Duration::from_secs(5);

pub struct HttpClient {
    /// With the name that certificates must have, in place of the URL's.
    tls: Option<(tls::Client, Option<String>)>,
    resolver: Resolver,
}

impl HttpClient {
    /// Without `tls`, it takes no `https://` URL. With it, this blocks to read the system's authorities.
    pub fn new(tls: Option<&ClientTls>, dns_servers: &[SocketAddr]) -> io::Result<Self> {
        let secure = |it: &ClientTls| {
            io::Result::Ok((tls::Client::for_backends(it)?, it.server_name.clone()))
        };
        let (tls, resolver) = (tls.map(secure).transpose()?, Resolver::default());
        resolver.use_servers(dns_servers);
        Ok(Self { tls, resolver })
    }

    /// One request on a connection of its own. It gives the final head and the whole body.
    pub async fn send(
        &self,
        request: &Request<impl AsRef<[u8]>>,
        limit: Duration,
        max_body: usize,
    ) -> io::Result<(Response, Vec<u8>)> {
        let exchange =
            async { wire::fetch(self.connect(request.uri()).await?, request, max_body).await };
        timeout(limit, exchange).await?
    }

    async fn connect(&self, url: &Uri) -> io::Result<Socket> {
        let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
        match (url.scheme_str(), &self.tls) {
            (Some("https"), Some((tls, name))) => {
                let socket = self.dial(host, url.port_u16().unwrap_or(443)).await?;
                tls.connect(name.as_deref().unwrap_or(host), None, socket)
                    .await
            }
            (Some("http"), _) => self.dial(host, url.port_u16().unwrap_or(80)).await,
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    async fn dial(&self, host: &str, port: u16) -> io::Result<Socket> {
        let question = Question {
            host,
            earlier: &[],
            failed_last_time: false,
        };
        let addresses = match host.parse::<IpAddr>() {
            Ok(ip) => vec![(ip, port).into()],
            Err(_) => self.resolver.look_up(&question).await?.addresses,
        };
        let mut failure = io::ErrorKind::NotFound.into();
        for mut address in addresses {
            address.set_port(port);
            let connected = timeout(CONNECT_LIMIT, TcpStream::connect(address)).await;
            match connected.unwrap_or_else(|it| Err(it.into())) {
                Ok(stream) => return Ok(Socket::Tcp(stream)),
                Err(cause) => failure = cause,
            }
        }
        Err(failure)
    }
}
