//! Runs a binary as the new process, and plays an old one's messages to it.

use std::io::IoSlice;
use std::mem::MaybeUninit;
use std::net::TcpListener;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use bytes::Bytes;
use futures::{SinkExt, StreamExt};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use tokio_util::codec::{Framed, LengthDelimitedCodec};

use super::*;

/// Gives the process once it serves on the sockets that it was sent, and all that it said.
pub async fn take_over(program: &Path, backends: &Backends, sent: &Sent) -> (Cirque, Vec<Value>) {
    let (ours, theirs) = UnixStream::pair().unwrap();
    let launch = Launch::run(backends.config()).program(program);
    let process = launch
        .env("CIRQUE_STARTED_AS", "successor")
        .stdin(theirs)
        .spawn();
    let offered = sent.messages[0]["addresses"].as_array().unwrap().iter();
    let bind = |address: &Value| TcpListener::bind(address.as_str().unwrap()).unwrap();
    let sockets: Vec<_> = offered.map(bind).collect();
    for (index, version) in sent.version_bytes.iter().enumerate() {
        send_socket(&ours, *version, sockets.get(index));
    }

    let mut channel = Channel::new(ours);
    for message in &sent.messages {
        channel.send(message).await;
        match message["type"].as_str() {
            Some("offer") => channel.expect("prepared").await,
            Some("go") => channel.expect("serving").await,
            Some("change") => channel.expect("applied").await,
            _ => {}
        }
    }
    let cirque = Cirque::ready(process).await;
    let handed: Vec<_> = sockets.iter().map(|it| it.local_addr().unwrap()).collect();
    assert_eq!(handed, [cirque.address(), cirque.admin().address]);
    cirque.post("/login/new").await;
    channel.expect("change").await;
    (cirque, channel.heard)
}

fn send_socket(to: &UnixStream, version: u8, socket: Option<&TcpListener>) {
    // A release's sockets are non-blocking, and its successor relies on that.
    if let Some(socket) = socket {
        socket.set_nonblocking(true).unwrap();
    }
    let socket = socket.map(AsFd::as_fd);
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut rights = SendAncillaryBuffer::new(&mut space);
    if socket.is_some() {
        assert!(rights.push(SendAncillaryMessage::ScmRights(socket.as_slice())));
    }
    sendmsg(
        to,
        &[IoSlice::new(&[version])],
        &mut rights,
        SendFlags::empty(),
    )
    .unwrap();
}

struct Channel {
    frames: Framed<tokio::net::UnixStream, LengthDelimitedCodec>,
    heard: Vec<Value>,
}

impl Channel {
    fn new(stream: UnixStream) -> Self {
        stream.set_nonblocking(true).unwrap();
        Self {
            frames: Framed::new(stream.try_into().unwrap(), LengthDelimitedCodec::new()),
            heard: Vec::new(),
        }
    }

    async fn send(&mut self, message: &Value) {
        let frame = Bytes::from(message.to_string());
        patiently(self.frames.send(frame)).await.unwrap();
    }

    /// Passes over messages of other types, as a release does.
    async fn expect(&mut self, kind: &str) {
        loop {
            let frame = patiently(self.frames.next()).await.expect("a message");
            let message: Value = serde_json::from_slice(&frame.unwrap()).unwrap();
            if message["type"] == kind {
                return self.heard.push(message);
            }
        }
    }
}
