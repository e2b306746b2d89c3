//! The socket as quinn sees it: without an earlier process's packets, and with those that a later
//! one relays.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use parking_lot::Mutex;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};
use tokio::io::ReadBuf;
use tokio::net::UnixDatagram;

use super::ids::{OWN_TAG, Tag, tag_of};
use super::relay::{self, Relay};

/// The processes before and after this one that have the same socket.
#[derive(Debug, Default)]
pub struct Neighbours {
    predecessor: Option<Relay>,
    successor: Successor,
    reader: Option<Waker>,
}

#[derive(Debug, Default)]
enum Successor {
    /// Also once it has closed the relay: it has failed, or has no use for the socket.
    #[default]
    None,
    /// The reader is to register this with its own runtime.
    Offered(OwnedFd),
    Starting(UnixDatagram),
    /// It reads the UDP socket, so this process does not.
    Reading(UnixDatagram),
}

impl Neighbours {
    pub fn following(predecessor: Option<Relay>) -> Self {
        Self {
            predecessor,
            ..Self::default()
        }
    }

    /// Gives the tags whose packets the successor is to relay.
    pub fn await_successor(&mut self, relay: OwnedFd) -> Vec<Tag> {
        self.successor = Successor::Offered(relay);
        self.reader.iter().for_each(Waker::wake_by_ref);
        self.announce();
        let earlier = self.predecessor.iter().flat_map(|it| &it.tags);
        earlier.copied().chain([*OWN_TAG]).collect()
    }

    pub fn has_successor(&self) -> bool {
        !matches!(self.successor, Successor::None)
    }

    /// This also finds out whether the predecessor has gone.
    fn announce(&mut self) {
        self.predecessor.take_if(|it| !it.announce());
    }

    /// The next packet that the successor has relayed. `None` if the UDP socket is to be read.
    fn poll_relayed(&mut self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<Option<RecvMeta>> {
        if !self
            .reader
            .as_ref()
            .is_some_and(|it| it.will_wake(cx.waker()))
        {
            self.reader = Some(cx.waker().clone());
        }
        loop {
            let (relay, is_reading) = match std::mem::take(&mut self.successor) {
                Successor::None => return Poll::Ready(None),
                Successor::Offered(relay) => match UnixDatagram::from_std(relay.into()) {
                    Ok(relay) => (relay, false),
                    Err(_) => continue,
                },
                Successor::Starting(relay) => (relay, false),
                Successor::Reading(relay) => (relay, true),
            };
            let mut message = ReadBuf::new(buffer);
            match relay.poll_recv(cx, &mut message) {
                Poll::Pending if is_reading => {
                    self.successor = Successor::Reading(relay);
                    return Poll::Pending;
                }
                Poll::Pending => {
                    self.successor = Successor::Starting(relay);
                    return Poll::Ready(None);
                }
                Poll::Ready(Ok(())) if !message.filled().is_empty() => {
                    self.successor = Successor::Reading(relay);
                    if let Some(meta) = relay::unwrap(message.filled_mut()) {
                        return Poll::Ready(Some(meta));
                    }
                }
                Poll::Ready(_) => {}
            }
        }
    }

    /// Takes the predecessor's packets out of those that came together, and sends them on.
    fn relay(&mut self, buffer: &mut [u8], meta: &mut RecvMeta) {
        let Some(predecessor) = &self.predecessor else {
            return;
        };
        let (mut kept, mut is_there) = (0, true);
        for start in (0..meta.len).step_by(meta.stride.max(1)) {
            let range = start..meta.len.min(start + meta.stride);
            if tag_of(&buffer[range.clone()]).is_some_and(|tag| predecessor.tags.contains(tag)) {
                is_there = predecessor.send(meta, &buffer[range]);
            } else {
                buffer.copy_within(range.clone(), kept);
                kept += range.len();
            }
        }
        meta.len = kept;
        self.predecessor.take_if(|_| !is_there);
    }
}

#[derive(Debug)]
pub struct RelayingSocket {
    udp: Arc<dyn AsyncUdpSocket>,
    neighbours: Arc<Mutex<Neighbours>>,
}

impl RelayingSocket {
    pub fn new(udp: Arc<dyn AsyncUdpSocket>, neighbours: Arc<Mutex<Neighbours>>) -> Self {
        neighbours.lock().announce();
        Self { udp, neighbours }
    }
}

impl AsyncUdpSocket for RelayingSocket {
    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut neighbours = self.neighbours.lock();
        let count = match ready!(neighbours.poll_relayed(cx, &mut buffers[0])) {
            Some(meta) => {
                metas[0] = meta;
                1
            }
            None => ready!(self.udp.poll_recv(cx, buffers, metas))?,
        };
        for (buffer, meta) in buffers.iter_mut().zip(metas).take(count) {
            neighbours.relay(buffer, meta);
        }
        Poll::Ready(Ok(count))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Arc::clone(&self.udp).create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        self.udp.try_send(transmit)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.udp.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.udp.max_transmit_segments()
    }

    /// quinn sizes its buffers by this, and a relayed packet needs room for its line too.
    fn max_receive_segments(&self) -> usize {
        self.udp.max_receive_segments().max(2)
    }

    fn may_fragment(&self) -> bool {
        self.udp.may_fragment()
    }
}
