//! The header with which a TCP proxy names its client, in either version.

use std::net::IpAddr;

use ppp::{v1, v2};

use super::handshake::begins_with;
use crate::proxy::Failure;
use crate::wire::{Addresses, BufSocket};

const V1_LONGEST: usize = 107;
/// The signature, the command, the family and the length of the rest.
const V2_FIXED: usize = 16;

/// Takes the header off `socket`. `None` if it names no client, as for a health check.
pub async fn read(socket: &mut BufSocket) -> Result<Option<Addresses>, Failure> {
    let header = if begins_with(socket, b"PROXY ").await {
        text(socket).await
    } else if begins_with(socket, v2::PROTOCOL_PREFIX).await {
        binary(socket).await
    } else {
        None
    };
    let (length, addresses) = header.ok_or(Failure::BadProxyHeader)?;
    socket.consume(length);
    Ok(addresses)
}

async fn text(socket: &mut BufSocket) -> Option<(usize, Option<Addresses>)> {
    let mut length = 1;
    while socket.unread()[length - 1] != b'\n' {
        (length < V1_LONGEST && socket.has_more_than(length).await).then_some(())?;
        length += 1;
    }
    // The parser takes a space for the carriage return.
    let line = Some(&socket.unread()[..length]).filter(|line| line.ends_with(b"\r\n"))?;
    let addresses = match v1::Header::try_from(line).ok()?.addresses {
        v1::Addresses::Tcp4(it) => Some(ends(
            (it.source_address, it.source_port),
            (it.destination_address, it.destination_port),
        )),
        v1::Addresses::Tcp6(it) => Some(ends(
            (it.source_address, it.source_port),
            (it.destination_address, it.destination_port),
        )),
        v1::Addresses::Unknown => None,
    };
    Some((length, addresses))
}

async fn binary(socket: &mut BufSocket) -> Option<(usize, Option<Addresses>)> {
    socket.has_more_than(V2_FIXED - 1).await.then_some(())?;
    let rest = u16::from_be_bytes(*socket.unread()[..V2_FIXED].last_chunk()?);
    let length = V2_FIXED + usize::from(rest);
    socket.has_more_than(length - 1).await.then_some(())?;
    let header = v2::Header::try_from(&socket.unread()[..length]).ok()?;
    let addresses = match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(it)) => Some(ends(
            (it.source_address, it.source_port),
            (it.destination_address, it.destination_port),
        )),
        (v2::Command::Proxy, v2::Addresses::IPv6(it)) => Some(ends(
            (it.source_address, it.source_port),
            (it.destination_address, it.destination_port),
        )),
        _ => None,
    };
    Some((length, addresses))
}

fn ends<T: Into<IpAddr>>(source: (T, u16), destination: (T, u16)) -> Addresses {
    Addresses {
        source: source.into(),
        destination: destination.into(),
    }
}
