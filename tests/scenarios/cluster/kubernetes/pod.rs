//! An origin at an address of its own, since all the pods of a slice have one port.

use std::net::{Shutdown, SocketAddr};

use serde_json::{Value, json};
use socket2::{SockRef, Socket};
use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};

use crate::harness::Origin;

/// It stops when it is dropped, and then another can have its address.
pub struct Pod {
    pub origin: Origin,
    uid: String,
    address: SocketAddr,
    listener: Socket,
}

impl Pod {
    pub async fn start(name: &'static str, address: SocketAddr) -> Self {
        let listener = TcpListener::bind(address).await.unwrap();
        let pod = Self {
            origin: Origin::start(name),
            uid: format!("{:032x}", fastrand::u128(..)),
            address,
            listener: SockRef::from(&listener).try_clone().unwrap(),
        };
        let origin = pod.origin.address();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(pass(client, origin));
            }
        });
        pod
    }

    /// Its entry in a slice.
    pub fn ready(&self) -> Value {
        self.endpoint(true, false)
    }

    pub fn starting(&self) -> Value {
        self.endpoint(false, false)
    }

    /// It has been told to stop, and still serves.
    pub fn terminating(&self) -> Value {
        self.endpoint(true, true)
    }

    /// It has been told to stop, and serves no more.
    pub fn finished(&self) -> Value {
        self.endpoint(false, true)
    }

    pub fn ready_in(&self, zone: &str) -> Value {
        let mut endpoint = self.ready();
        endpoint["zone"] = json!(zone);
        endpoint
    }

    fn endpoint(&self, serving: bool, terminating: bool) -> Value {
        let (name, ready) = (self.origin.name, serving && !terminating);
        json!({
            "addresses": [self.address.ip().to_string()],
            "conditions": {"ready": ready, "serving": serving, "terminating": terminating},
            "targetRef": {"kind": "Pod", "namespace": "shop", "name": name, "uid": self.uid},
        })
    }
}

impl Drop for Pod {
    fn drop(&mut self) {
        // A child that another test is just starting holds a copy, so closing would not do.
        let _ = self.listener.shutdown(Shutdown::Both);
        self.origin.kill();
    }
}

async fn pass(mut client: TcpStream, origin: SocketAddr) -> std::io::Result<()> {
    let mut origin = TcpStream::connect(origin).await?;
    client.set_nodelay(true)?;
    origin.set_nodelay(true)?;
    copy_bidirectional(&mut client, &mut origin).await?;
    Ok(())
}
