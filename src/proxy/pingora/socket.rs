//! What Pingora asks of a socket, beyond reading and writing. The real one is its owner's business.

use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use pingora::connectors::L4Connect;
use pingora::protocols::l4::socket::SocketAddr;
use pingora::protocols::l4::stream::Stream;
use pingora::protocols::l4::virt::{VirtualSockOpt, VirtualSocket, VirtualSocketStream};
use pingora::protocols::raw_connect::ProxyDigest;
use pingora::protocols::{
    GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl,
    TimingDigest, UniqueID, UniqueIDType,
};

use super::backend::BackendSocket;
use crate::wire::{Corked, Shared};

impl VirtualSocket for Shared<BackendSocket> {
    fn set_socket_option(&self, _: VirtualSockOpt) -> io::Result<()> {
        Ok(())
    }
}

#[async_trait]
impl L4Connect for Shared<BackendSocket> {
    async fn connect(&self, _: &SocketAddr) -> pingora::Result<Stream> {
        Ok(VirtualSocketStream::new(Box::new(self.clone())).into())
    }
}

impl Ssl for Shared<Corked> {}

impl Peek for Shared<Corked> {}

#[async_trait]
impl Shutdown for Shared<Corked> {
    async fn shutdown(&mut self) {}
}

impl UniqueID for Shared<Corked> {
    fn id(&self) -> UniqueIDType {
        -1
    }
}

impl GetTimingDigest for Shared<Corked> {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl GetProxyDigest for Shared<Corked> {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl GetSocketDigest for Shared<Corked> {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        None
    }
}
