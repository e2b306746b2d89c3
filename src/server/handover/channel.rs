//! What two processes say to each other: sockets first, then messages in JSON, each after its length.
//!
//! A later release must read all that this one writes. Unknown messages and keys are ignored, and
//! anything that cannot be added in that way needs a new [`VERSION`]. docs/handover.md has the format.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd};

use bytes::Bytes;
use futures::{SinkExt, StreamExt};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};
use tokio::io::Interest;
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio_util::codec::{FramedRead, FramedWrite, LengthDelimitedCodec};

use crate::affinity::Change;
use crate::store;
use crate::tls::TicketSeed;
use crate::upstream::Inheritance;
use crate::wire::quic::Tag;

const VERSION: u8 = 1;
const MAX_MESSAGE: usize = 256 << 20;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Message {
    Offer {
        /// As the configuration has them, in the order of the sockets.
        addresses: Vec<SocketAddr>,
        upstreams: Box<Inheritance>,
        /// For each UDP socket, whose packets the relay is to carry. The two follow those of TCP.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        quic: Vec<Vec<Tag>>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        tickets: Option<TicketSeed>,
    },
    Prepared,
    Pins {
        pins: Vec<Change>,
    },
    /// Unlike `pins`, which a release that has no such message would write to the store.
    Known {
        pins: Vec<Change>,
    },
    Store(store::Inheritance),
    Go,
    Serving,
    Change(Change),
    Applied,
    #[serde(other)]
    Unknown,
}

/// Each socket rides on one byte, the version. A byte without a socket ends them.
pub async fn send_sockets(
    to: &UnixStream,
    sockets: impl Iterator<Item = BorrowedFd<'_>>,
) -> io::Result<()> {
    for socket in sockets.map(Some).chain([None]) {
        let send = || {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            if socket.is_some() {
                control.push(SendAncillaryMessage::ScmRights(socket.as_slice()));
            }
            Ok(sendmsg(
                to,
                &[IoSlice::new(&[VERSION])],
                &mut control,
                SendFlags::NOSIGNAL,
            )?)
        };
        to.async_io(Interest::WRITABLE, send).await?;
    }
    Ok(())
}

pub async fn receive_sockets(from: &UnixStream) -> io::Result<Vec<OwnedFd>> {
    let receive = || {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let (mut control, mut version) = (RecvAncillaryBuffer::new(&mut space), [0]);
        let received = recvmsg(
            from,
            &mut [IoSliceMut::new(&mut version)],
            &mut control,
            RecvFlags::CMSG_CLOEXEC,
        )?;
        if received.bytes == 0 {
            return Err(io::Error::other("the old process has gone"));
        }
        if let [other] = version
            && other != VERSION
        {
            return Err(io::Error::other(format!(
                "the old process hands over in version {other}, and this one reads version {VERSION}"
            )));
        }
        Ok(control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut sockets) => sockets.next(),
            _ => None,
        }))
    };
    let mut sockets = Vec::new();
    while let Some(socket) = from.async_io(Interest::READABLE, receive).await? {
        sockets.push(socket);
    }
    Ok(sockets)
}

pub struct Channel {
    pub inbox: Inbox,
    pub outbox: Outbox,
}

pub struct Inbox(FramedRead<OwnedReadHalf, LengthDelimitedCodec>);
pub struct Outbox(FramedWrite<OwnedWriteHalf, LengthDelimitedCodec>);

impl Channel {
    pub fn new(stream: UnixStream) -> Self {
        let (reader, writer) = stream.into_split();
        let codec = || {
            LengthDelimitedCodec::builder()
                .max_frame_length(MAX_MESSAGE)
                .new_codec()
        };
        Self {
            inbox: Inbox(FramedRead::new(reader, codec())),
            outbox: Outbox(FramedWrite::new(writer, codec())),
        }
    }
}

impl Inbox {
    pub async fn receive(&mut self) -> io::Result<Message> {
        let frame = self.0.next().await.ok_or(io::ErrorKind::UnexpectedEof)??;
        Ok(serde_json::from_slice(&frame)?)
    }
}

impl Outbox {
    pub async fn send(&mut self, message: &Message) -> io::Result<()> {
        self.0.send(Bytes::from(serde_json::to_vec(message)?)).await
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn a_hand_over_in_another_version_is_refused() {
        let (mut old, new) = UnixStream::pair().unwrap();
        old.write_all(&[VERSION + 1]).await.unwrap();

        let refusal = receive_sockets(&new).await.unwrap_err().to_string();

        assert!(refusal.contains("hands over in version 2"), "{refusal}");
    }

    /// Releases send these, so they must always be understood.
    #[test]
    fn messages_of_version_one_are_read_whole() {
        let pin = json!({"key": "pin:v1:web:00", "backend": "a", "ttl_ms": 5});
        let held = |how| json!({"key": "pin:v1:web:00", "backend": "a", "ttl_ms": 5, "held": how});
        let upstreams = json!({
            "verdicts": {"00ff": true},
            "orders": {"web": {"a": "drain", "b": "disable", "b@10.0.0.1": "enable"}},
            "addresses": {"app.internal": ["10.0.0.1"]},
        });
        let bare = ["prepared", "go", "serving", "applied"].map(|name| json!({"type": name}));
        let others = [
            json!({"type": "offer", "addresses": ["0.0.0.0:80"], "upstreams": upstreams}),
            json!({"type": "offer", "addresses": [], "upstreams": upstreams, "quic": [[[1, 2, 3, 4]]],
                "tickets": {"hour": 500_000, "key": vec![7; 32]}}),
            json!({"type": "pins", "pins": [pin]}),
            json!({"type": "change", "key": "pin:v1:web:00", "backend": null, "ttl_ms": 0}),
            json!({"type": "known", "pins": [held(json!("used")), held(json!("followed"))]}),
            json!({"type": "known", "pins": [held(json!("queued")), held(json!({"claimed": "b"}))]}),
            json!({"type": "store", "gaps": {"pin:v1:web:": 2}, "doubts_ms": {"pin:v1:web:": 9},
                "replica": "replica:v1:01", "awaited": ["replica:v1:02"], "hashing_ms": 5}),
        ];
        for sent in bare.into_iter().chain(others) {
            let read: Message = serde_json::from_value(sent.clone()).unwrap();
            assert_eq!(serde_json::to_value(read).unwrap(), sent);
        }
        let novel: Value = json!({"type": "something_later", "with": 1});
        assert!(matches!(
            serde_json::from_value(novel),
            Ok(Message::Unknown)
        ));
    }
}
