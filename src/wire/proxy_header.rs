//! The header of the PROXY protocol, with which a connection to a backend names its client.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use ppp::{v1, v2};

use crate::config::ProxyProtocol;

/// The two ends of a client's connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Addresses {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl Addresses {
    /// A header has one family for both.
    fn in_one_family(self) -> (SocketAddr, SocketAddr) {
        let ends = [self.source, self.destination];
        let are_ipv4 = ends.iter().all(|it| it.ip().to_canonical().is_ipv4());
        let converted = ends.map(|end| match end.ip().to_canonical() {
            IpAddr::V4(ip) if !are_ipv4 => (ip.to_ipv6_mapped(), end.port()).into(),
            ip => SocketAddr::new(ip, end.port()),
        });
        converted.into()
    }
}

/// With no addresses, it says that the connection is the proxy's own. Only v2 has room for the server
/// name that the client asked for.
pub fn proxy_header(
    version: ProxyProtocol,
    addresses: Option<Addresses>,
    server_name: Option<&str>,
) -> Bytes {
    let ends = addresses.map(Addresses::in_one_family);
    if version == ProxyProtocol::V1 {
        return ends
            .map_or(v1::Addresses::Unknown, Into::into)
            .to_string()
            .into();
    }
    let header = match ends {
        Some(ends) => v2::Builder::with_addresses(
            v2::Version::Two | v2::Command::Proxy,
            v2::Protocol::Stream,
            ends,
        ),
        None => v2::Builder::new(v2::Version::Two | v2::Command::Local, 0),
    };
    let header = match server_name {
        Some(name) => header.write_tlv(v2::Type::Authority, name.as_bytes()),
        None => Ok(header),
    };
    // Only a header of over 64 KiB fails, and a server name is far shorter.
    header
        .and_then(v2::Builder::build)
        .unwrap_or_default()
        .into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ends_are_given_in_one_family() {
        let line = |source: &str, destination: &str| {
            let (source, destination) = (source.parse().unwrap(), destination.parse().unwrap());
            proxy_header(
                ProxyProtocol::V1,
                Some(Addresses {
                    source,
                    destination,
                }),
                None,
            )
        };
        assert_eq!(
            line("10.0.0.1:1", "[::ffff:10.0.0.2]:2"),
            "PROXY TCP4 10.0.0.1 10.0.0.2 1 2\r\n"
        );
        assert_eq!(
            line("[2001:db8::1]:1", "10.0.0.2:2"),
            "PROXY TCP6 2001:db8::1 ::ffff:10.0.0.2 1 2\r\n"
        );
    }
}
