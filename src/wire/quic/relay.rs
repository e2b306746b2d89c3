//! Packets on their way to an earlier process, over a `SOCK_SEQPACKET` pair.
//!
//! A message is a line and then the packet. The line has the version, the client's address, the ECN
//! bits, and the address that the packet came to, if that is known. One with no packet says only
//! that the sender now reads the UDP socket. docs/handover.md has the format.

use std::io::{self, IoSlice};
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use quinn::udp::{EcnCodepoint, RecvMeta};
use rustix::net::sockopt::set_socket_send_buffer_size;
use rustix::net::{
    AddressFamily, SendAncillaryBuffer, SendFlags, SocketFlags, SocketType, sendmsg, socketpair,
};

use super::Tag;

const VERSION: &str = "1";
const BUFFER: usize = 4 << 20;

static RELAYED: AtomicU64 = AtomicU64::new(0);

pub fn relayed_packets() -> u64 {
    RELAYED.load(Relaxed)
}

pub fn pair() -> io::Result<(OwnedFd, OwnedFd)> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let (receiver, sender) = socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None)?;
    set_socket_send_buffer_size(&sender, BUFFER)?;
    Ok((receiver, sender))
}

/// The later process's end.
#[derive(Debug)]
pub struct Relay {
    pub socket: OwnedFd,
    /// Of the process at the other end, and of those before it that still run.
    pub tags: Vec<Tag>,
}

impl Relay {
    /// Each returns whether the other process is still there.
    pub(super) fn announce(&self) -> bool {
        self.write(&[VERSION.as_bytes(), b"\n"].map(IoSlice::new))
    }

    pub(super) fn send(&self, meta: &RecvMeta, packet: &[u8]) -> bool {
        RELAYED.fetch_add(1, Relaxed);
        self.write(&[line(meta).as_bytes(), packet].map(IoSlice::new))
    }

    /// With no room the message is dropped, as any packet may be.
    fn write(&self, parts: &[IoSlice<'_>]) -> bool {
        let sent = sendmsg(
            &self.socket,
            parts,
            &mut SendAncillaryBuffer::default(),
            SendFlags::NOSIGNAL,
        );
        !matches!(
            sent,
            Err(rustix::io::Errno::PIPE | rustix::io::Errno::CONNRESET)
        )
    }
}

fn line(meta: &RecvMeta) -> String {
    let local = meta.dst_ip.map(|it| it.to_string()).unwrap_or_default();
    format!(
        "{VERSION} {} {} {local}\n",
        meta.addr,
        meta.ecn.map_or(0, |it| it as u8)
    )
}

/// Moves a message's packet to its start, and describes it. `None` if it has none.
pub fn unwrap(message: &mut [u8]) -> Option<RecvMeta> {
    let end = memchr::memchr(b'\n', message)?;
    let (mut words, len) = (
        str::from_utf8(&message[..end]).ok()?.split(' '),
        message.len() - end - 1,
    );
    words.next().filter(|version| *version == VERSION)?;
    let meta = RecvMeta {
        addr: words.next()?.parse().ok()?,
        ecn: EcnCodepoint::from_bits(words.next()?.parse().ok()?),
        dst_ip: words.next()?.parse().ok(),
        stride: len,
        len,
    };
    message.copy_within(end + 1.., 0);
    Some(meta)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Releases send these, so they must always be understood.
    #[test]
    fn messages_of_version_one_are_read_whole() {
        for sent in [
            "1 192.0.2.1:5 0 \n",
            "1 [fe80::1%2]:443 2 fe80::2\n",
            "1 [::ffff:192.0.2.1]:5 3 ::ffff:192.0.2.2\n",
        ] {
            let mut message = [sent.as_bytes(), b"a\npacket"].concat();

            let meta = unwrap(&mut message).unwrap();

            assert_eq!(
                (&*line(&meta), &message[..meta.len]),
                (sent, &b"a\npacket"[..])
            );
        }
        assert!(unwrap(&mut b"1\n".to_owned()).is_none());
    }
}
