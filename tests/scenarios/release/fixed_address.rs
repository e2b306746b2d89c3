//! An address that is the same in every run, for the formats that hold one or a hash of one.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};

use tokio::io::copy_bidirectional;
use tokio::net::TcpListener;
use tokio::task::spawn_blocking;
use tokio_util::task::AbortOnDropHandle;

use crate::harness::{Origin, dial, eventually};

/// Below the ports that the kernel and the harness hand out.
const PORT: u16 = 20_121;

/// On a loopback address that nothing else uses, and locked against other runs of these tests.
pub struct FixedAddress {
    pub ip: Ipv4Addr,
    pub address: SocketAddr,
    _lock: File,
}

impl FixedAddress {
    /// Waits for any test that has it.
    pub async fn claim(host: u8) -> Self {
        let ip = Ipv4Addr::new(127, 121, 0, host);
        let locks = std::env::temp_dir().join("cirque-test-ports");
        fs::create_dir_all(&locks).unwrap();
        let file = File::create(locks.join(ip.to_string())).unwrap();
        let locking = spawn_blocking(move || file.lock().map(|()| file));
        let claim = Self {
            ip,
            address: (ip, PORT).into(),
            _lock: locking.await.unwrap().unwrap(),
        };
        // The last holder's relay outlives its lock for a moment.
        eventually(async || TcpListener::bind(claim.address).await.is_ok()).await;
        claim
    }

    /// Passes connections on to the origin, until the result is dropped.
    pub async fn relay_to(&self, origin: &Origin) -> AbortOnDropHandle<()> {
        let (listener, origin) = (TcpListener::bind(self.address).await, origin.address());
        let listener = listener.unwrap();
        AbortOnDropHandle::new(tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let mut far = dial(origin).await;
                tokio::spawn(async move { copy_bidirectional(&mut near, &mut far).await });
            }
        }))
    }
}
