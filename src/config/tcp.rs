//! The validated settings of a listener that passes bytes on, and reads no HTTP.

use super::{Access, HostPattern, Listener};

#[derive(Clone, Debug, PartialEq)]
pub struct Tcp {
    /// By the server name in a TLS hello.
    pub by_name: Vec<(HostPattern, TcpRoute)>,
    /// For every other connection. Without it, a listener that has `tls` serves those as HTTPS.
    pub default: Option<TcpRoute>,
    /// Offered where TLS ends here, in the order of preference.
    pub alpn: Vec<String>,
    pub access: Access,
    pub close_on_down: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TcpRoute {
    /// An index into the configuration's pools.
    pub pool: usize,
    pub ends_tls: bool,
}

impl Tcp {
    /// `name` is in lower case, with no trailing dot.
    pub fn route(&self, name: Option<&str>) -> Option<TcpRoute> {
        let closeness = |pattern: &HostPattern| pattern.closeness(name?.as_bytes());
        let matching =
            (self.by_name.iter()).filter_map(|(it, route)| Some((closeness(it)?, *route)));
        let closest = matching.max_by_key(|(closeness, _)| *closeness);
        closest.map(|(_, route)| route).or(self.default)
    }

    pub fn routes(&self) -> impl Iterator<Item = TcpRoute> {
        (self.by_name.iter().map(|(_, route)| *route)).chain(self.default)
    }
}

impl Listener {
    pub fn serves_http(&self) -> bool {
        (self.tcp.as_ref()).is_none_or(|tcp| tcp.default.is_none() && self.tls.is_some())
    }

    /// Where a connection that asks for this name goes, unless it is served as HTTP or refused.
    pub fn tcp_route(&self, name: Option<&str>) -> Option<TcpRoute> {
        self.tcp.as_ref()?.route(name)
    }
}
