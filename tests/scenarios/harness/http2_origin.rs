//! An HTTP/2 backend whose every stream is answered by the scenario.

use std::fmt::{self, Display};
use std::future::poll_fn;

use bytes::Bytes;
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream, SendStream};
use http::{Request, Response};
use tokio::net::TcpStream;
use tokio::sync::{Mutex, mpsc};
use tokio_util::sync::CancellationToken;

use super::{Port, patiently};

pub struct Http2Origin {
    port: Port,
    asked: Mutex<mpsc::UnboundedReceiver<Asked>>,
}

pub struct Asked {
    pub request: Request<RecvStream>,
    pub respond: SendResponse<Bytes>,
    /// Tells apart the connections to one origin.
    pub connection: usize,
    leave: CancellationToken,
}

impl Http2Origin {
    pub fn start() -> Self {
        Self::with_max_streams(1000)
    }

    pub fn with_max_streams(streams: u32) -> Self {
        Self::built_by(Builder::new().max_concurrent_streams(streams))
    }

    /// Advertises the extended CONNECT of RFC 8441.
    pub fn with_extended_connect() -> Self {
        Self::built_by(Builder::new().enable_connect_protocol())
    }

    fn built_by(builder: &mut Builder) -> Self {
        let builder = builder.initial_connection_window_size(1 << 30).clone();
        let (port, (sender, asked)) = (Port::reserve(), mpsc::unbounded_channel());
        let listener = port.listen(4096);
        tokio::spawn(async move {
            for connection in 0.. {
                let (socket, _) = listener.accept().await.unwrap();
                tokio::spawn(serve(socket, connection, builder.clone(), sender.clone()));
            }
        });
        let asked = Mutex::new(asked);
        Self { port, asked }
    }

    pub async fn next(&self) -> Asked {
        patiently(self.asked.lock().await.recv()).await.unwrap()
    }
}

/// Its entry in `backends`.
impl Display for Http2Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "'{}'", self.port.address)
    }
}

impl Asked {
    pub async fn body(&mut self) -> Result<Vec<u8>, h2::Error> {
        let (stream, mut body) = (self.request.body_mut(), Vec::new());
        while let Some(piece) = patiently(stream.data()).await.transpose()? {
            stream.flow_control().release_capacity(piece.len())?;
            body.extend_from_slice(&piece);
        }
        Ok(body)
    }

    /// Sends a 200 with no length, and leaves the stream open.
    pub fn begin(&mut self) -> SendStream<Bytes> {
        self.respond
            .send_response(Response::new(()), false)
            .unwrap()
    }

    pub fn answer(&mut self, body: impl Into<Bytes>) {
        self.begin().send_data(body.into(), true).unwrap();
    }

    pub async fn until_reset(&mut self) -> Reason {
        patiently(poll_fn(|cx| self.respond.poll_reset(cx)))
            .await
            .unwrap()
    }

    /// Sends GOAWAY on its connection, which closes once its streams have ended.
    pub fn go_away(&self) {
        self.leave.cancel();
    }
}

async fn serve(
    socket: TcpStream,
    connection: usize,
    builder: Builder,
    asked: mpsc::UnboundedSender<Asked>,
) -> Option<()> {
    let mut server = builder.handshake(socket).await.ok()?;
    let (leave, mut leaving) = (CancellationToken::new(), false);
    loop {
        tokio::select! {
            () = leave.cancelled(), if !leaving => {
                leaving = true;
                server.graceful_shutdown();
            }
            accepted = server.accept() => {
                let ((request, respond), leave) = (accepted?.ok()?, leave.clone());
                asked.send(Asked { request, respond, connection, leave }).ok()?;
            }
        }
    }
}
