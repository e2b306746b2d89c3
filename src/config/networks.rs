//! A set of networks, in which a lookup takes no longer for a list of thousands.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Networks {
    all: BTreeSet<IpNet>,
    lengths: BTreeSet<u8>,
}

impl Networks {
    pub fn everyone() -> Self {
        let any: [IpAddr; 2] = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        (any.into_iter().filter_map(|ip| IpNet::new(ip, 0).ok())).collect()
    }

    /// The prefix length of the smallest network that holds this address.
    pub fn closest(&self, ip: IpAddr) -> Option<u8> {
        let holds =
            |length: &u8| IpNet::new(ip, *length).is_ok_and(|it| self.all.contains(&it.trunc()));
        self.lengths.iter().rev().copied().find(holds)
    }

    /// Without the networks that lie inside one of `others`.
    pub fn outside(&self, others: &Self) -> Self {
        let is_inside = |network: &IpNet| {
            let mut wider = std::iter::successors(Some(*network), IpNet::supernet);
            wider.any(|it| others.all.contains(&it.trunc()))
        };
        self.iter().filter(|it| !is_inside(it)).collect()
    }

    pub fn has_all_of(&self, other: &Self) -> bool {
        self.all.is_superset(&other.all)
    }

    pub fn iter(&self) -> impl Iterator<Item = IpNet> {
        self.all.iter().copied()
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }
}

impl FromIterator<IpNet> for Networks {
    fn from_iter<T: IntoIterator<Item = IpNet>>(networks: T) -> Self {
        let all: BTreeSet<_> = networks.into_iter().map(canonical).collect();
        let lengths = all.iter().map(IpNet::prefix_len).collect();
        Self { all, lengths }
    }
}

/// A client at `::ffff:10.0.0.1` is known as `10.0.0.1`.
fn canonical(network: IpNet) -> IpNet {
    let ip = network.addr().to_canonical();
    let length = network
        .prefix_len()
        .checked_sub(96)
        .filter(|_| ip != network.addr());
    (length.and_then(|length| IpNet::new(ip, length).ok())).unwrap_or(network)
}
