//! The way between one client and the balancer, on which packets can be lost or held.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::UdpSocket;
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use super::dialer::loopback_socket;

pub struct Link {
    pub address: SocketAddr,
    /// Each packet from the balancer waits for one of these.
    replies: Arc<Semaphore>,
    _task: AbortOnDropHandle<()>,
}

impl Link {
    /// Loses this many packets of each hundred, both ways. It begins with no reply let through.
    pub fn to(server: SocketAddr, loss: u8) -> Self {
        let [front, back] = [(); 2].map(|()| UdpSocket::from_std(loopback_socket()).unwrap());
        let (address, replies) = (front.local_addr().unwrap(), Arc::new(Semaphore::new(0)));
        let (allowed, mut random) = (Arc::clone(&replies), fastrand::Rng::with_seed(1));
        let carry = async move {
            let (mut up, mut down, mut client) = ([0; 2048], [0; 2048], address);
            loop {
                let reply = async { (allowed.acquire().await, back.recv(&mut down).await) };
                let (socket, packet, to) = tokio::select! {
                    Ok((length, from)) = front.recv_from(&mut up) => {
                        client = from;
                        (&back, &up[..length], server)
                    }
                    (Ok(permit), Ok(length)) = reply => {
                        permit.forget();
                        (&front, &down[..length], client)
                    }
                };
                if random.u8(..100) >= loss {
                    let _ = socket.send_to(packet, to).await;
                }
            }
        };
        Self {
            address,
            replies,
            _task: AbortOnDropHandle::new(tokio::spawn(carry)),
        }
    }

    pub fn open(&self) {
        self.replies.add_permits(1 << 30);
    }
}
