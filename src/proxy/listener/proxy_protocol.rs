//! The header with which a TCP proxy names its client, in either version.

use std::net::SocketAddr;

use ppp::{v1, v2};

use super::handshake::begins_with;
use crate::proxy::Failure;
use crate::wire::BufSocket;

const V1_LONGEST: usize = 107;
/// The signature, the command, the family and the length of the rest.
const V2_FIXED: usize = 16;

/// Takes the header off `socket`. `None` if it names no client, as for a health check.
pub async fn read(socket: &mut BufSocket) -> Result<Option<SocketAddr>, Failure> {
    let header = if begins_with(socket, b"PROXY ").await {
        text(socket).await
    } else if begins_with(socket, v2::PROTOCOL_PREFIX).await {
        binary(socket).await
    } else {
        None
    };
    let (length, source) = header.ok_or(Failure::BadProxyHeader)?;
    socket.consume(length);
    Ok(source)
}

async fn text(socket: &mut BufSocket) -> Option<(usize, Option<SocketAddr>)> {
    let mut length = 1;
    while socket.unread()[length - 1] != b'\n' {
        (length < V1_LONGEST && socket.has_more_than(length).await).then_some(())?;
        length += 1;
    }
    // The parser takes a space for the carriage return.
    let line = Some(&socket.unread()[..length]).filter(|line| line.ends_with(b"\r\n"))?;
    let source = match v1::Header::try_from(line).ok()?.addresses {
        v1::Addresses::Tcp4(addresses) => {
            Some((addresses.source_address, addresses.source_port).into())
        }
        v1::Addresses::Tcp6(addresses) => {
            Some((addresses.source_address, addresses.source_port).into())
        }
        v1::Addresses::Unknown => None,
    };
    Some((length, source))
}

async fn binary(socket: &mut BufSocket) -> Option<(usize, Option<SocketAddr>)> {
    socket.has_more_than(V2_FIXED - 1).await.then_some(())?;
    let rest = u16::from_be_bytes(*socket.unread()[..V2_FIXED].last_chunk()?);
    let length = V2_FIXED + usize::from(rest);
    socket.has_more_than(length - 1).await.then_some(())?;
    let header = v2::Header::try_from(&socket.unread()[..length]).ok()?;
    let source = match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(addresses)) => {
            Some((addresses.source_address, addresses.source_port).into())
        }
        (v2::Command::Proxy, v2::Addresses::IPv6(addresses)) => {
            Some((addresses.source_address, addresses.source_port).into())
        }
        _ => None,
    };
    Some((length, source))
}
