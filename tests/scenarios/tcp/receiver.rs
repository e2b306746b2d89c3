//! A way in to an origin that takes off the PROXY header, and keeps a record of each connection.

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::sync::Arc;

use memchr::memmem;
use parking_lot::Mutex;
use ppp::{v1, v2};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy};
use tokio::net::TcpStream;

use crate::harness::{Port, dial, eventually};

pub struct Receiver {
    port: Port,
    connections: Arc<Mutex<Vec<Connection>>>,
}

#[derive(Clone)]
pub struct Connection {
    pub number: usize,
    /// `VERSION SOURCE DESTINATION [AUTHORITY]`, `v1 UNKNOWN`, `v2 LOCAL` or `none`.
    pub header: String,
    pub is_open: bool,
    bytes: Vec<u8>,
}

impl Receiver {
    pub fn before(origin: SocketAddr) -> Self {
        let (port, connections) = (Port::reserve(), Arc::new(Mutex::new(Vec::new())));
        let (listener, shared) = (port.listen(4096), Arc::clone(&connections));
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(pass(socket, origin, Arc::clone(&shared)));
            }
        });
        Self { port, connections }
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address
    }

    /// The connection on which this text came.
    pub fn carrier_of(&self, text: &str) -> Connection {
        let connections = self.connections.lock();
        let carried = |each: &&Connection| memmem::find(&each.bytes, text.as_bytes()).is_some();
        let found = connections.iter().find(carried).cloned();
        found.unwrap_or_else(|| panic!("{text} has not come"))
    }

    /// Waits for a connection by its place in the order of arrival, and gives its header.
    pub async fn header(&self, number: usize) -> String {
        eventually(async || self.connections.lock().len() > number).await;
        self.connections.lock()[number].header.clone()
    }
}

/// Its entry in `backends`.
impl Display for Receiver {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "'{}'", self.port.address)
    }
}

async fn pass(mut client: TcpStream, origin: SocketAddr, all: Arc<Mutex<Vec<Connection>>>) {
    let mut first = [0];
    let _ = client.peek(&mut first).await;
    let header = match first[0] {
        b'P' => read_v1(&mut client).await,
        b'\r' => read_v2(&mut client).await,
        _ => "none".to_string(),
    };
    let number = record(&mut all.lock(), header);

    let (mut from_client, mut to_client) = client.split();
    let (mut from_origin, mut to_origin) = dial(origin).await.into_split();
    let recording = async {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from_client.read(&mut buffer).await {
            let piece = &buffer[..length];
            all.lock()[number].bytes.extend_from_slice(piece);
            let _ = to_origin.write_all(piece).await;
        }
    };
    tokio::select! {
        () = recording => {}
        _ = copy(&mut from_origin, &mut to_client) => {}
    }
    all.lock()[number].is_open = false;
}

fn record(all: &mut Vec<Connection>, header: String) -> usize {
    let number = all.len();
    all.push(Connection {
        number,
        header,
        is_open: true,
        bytes: Vec::new(),
    });
    number
}

async fn read_v1(client: &mut TcpStream) -> String {
    let mut line = String::new();
    while !line.ends_with('\n') {
        let byte = client.read_u8().await.unwrap();
        line.push(char::from(byte));
    }
    let addresses = v1::Header::try_from(line.as_str()).unwrap().addresses;
    match addresses {
        v1::Addresses::Unknown => "v1 UNKNOWN".to_string(),
        v1::Addresses::Tcp4(ends) => format!("v1 {}", ipv4(ends)),
        v1::Addresses::Tcp6(ends) => format!("v1 {}", ipv6(ends)),
    }
}

async fn read_v2(client: &mut TcpStream) -> String {
    let mut bytes = vec![0_u8; 16];
    client.read_exact(&mut bytes).await.unwrap();
    let length = u16::from_be_bytes([bytes[14], bytes[15]]);
    bytes.resize(16 + usize::from(length), 0);
    client.read_exact(&mut bytes[16..]).await.unwrap();

    let header = v2::Header::try_from(bytes.as_slice()).unwrap();
    let mut text = match (header.command, header.addresses) {
        (v2::Command::Local, _) => "v2 LOCAL".to_string(),
        (_, v2::Addresses::IPv4(ends)) => format!("v2 {}", ipv4(ends)),
        (_, v2::Addresses::IPv6(ends)) => format!("v2 {}", ipv6(ends)),
        other => panic!("the header has {other:?}"),
    };
    for extension in header.tlvs() {
        let extension = extension.unwrap();
        assert_eq!(extension.kind, v2::Type::Authority as u8);
        text = format!("{text} {}", String::from_utf8_lossy(&extension.value));
    }
    text
}

fn ipv4(ends: v2::IPv4) -> String {
    let source = SocketAddr::from((ends.source_address, ends.source_port));
    let destination = SocketAddr::from((ends.destination_address, ends.destination_port));
    format!("{source} {destination}")
}

fn ipv6(ends: v2::IPv6) -> String {
    let source = SocketAddr::from((ends.source_address, ends.source_port));
    let destination = SocketAddr::from((ends.destination_address, ends.destination_port));
    format!("{source} {destination}")
}
