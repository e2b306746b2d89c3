//! A backend whose every byte is written by the scenario.

use std::fmt::{self, Display};
use std::net::SocketAddr;

use tokio::net::TcpListener;

use super::{Port, Wire, patiently};

pub struct RawOrigin {
    port: Port,
    listener: TcpListener,
}

impl RawOrigin {
    pub fn start() -> Self {
        let port = Port::reserve();
        let listener = port.listen(4096);
        Self { port, listener }
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address
    }

    /// The next new connection that has something to say, which a TCP probe has not.
    pub async fn accept(&self) -> Wire {
        loop {
            let (socket, _) = patiently(self.listener.accept()).await.unwrap();
            if let Ok(1) = patiently(socket.peek(&mut [0])).await {
                return Wire::new(socket);
            }
        }
    }

    /// Reads a request's head from a new connection, and sends these bytes.
    pub async fn answer(&self, bytes: impl AsRef<[u8]>) -> Wire {
        let mut wire = self.accept().await;
        wire.answer(bytes).await;
        wire
    }
}

/// Its entry in `backends`.
impl Display for RawOrigin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{{name: raw, address: '{}'}}", self.port.address)
    }
}
