//! One lookup of a host name: by the system's resolver, or else from `dns_servers`.
//!
//! `getaddrinfo` gives the addresses that other programs get, but tells no TTL and takes no name
//! servers. For those two jobs, Cirque reads the hosts file and asks name servers itself.

mod etc;
mod hosts;
mod name_servers;
mod settings;
mod threads;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use hickory_resolver::proto::rr::rdata::SRV;
use parking_lot::Mutex;
use tokio::time::timeout;

use self::name_servers::Records;
use self::settings::Settings;
use self::threads::Threads;

/// For an answer that has no TTL, such as one from the hosts file.
const DEFAULT_TTL: Duration = Duration::from_secs(5);
const MAX_ADDRESSES: usize = 1024;

#[derive(Default)]
pub struct Resolver {
    /// Asked in place of the system's resolver, unless there are none.
    servers: Mutex<Vec<SocketAddr>>,
    threads: Threads,
}

pub struct Question<'a> {
    pub host: &'a str,
    /// The last good answer.
    pub earlier: &'a [SocketAddr],
    pub failed_last_time: bool,
}

pub struct Answer {
    /// Sorted, and with port 0. An `IpAddr` would lose the interface of a link-local address.
    pub addresses: Vec<SocketAddr>,
    ttl: Ttl,
}

enum Ttl {
    Known(Duration),
    /// The name servers in these settings may know it.
    Unknown(Settings),
}

impl Resolver {
    pub fn use_servers(&self, servers: &[SocketAddr]) {
        *self.servers.lock() = servers.into();
    }

    pub async fn look_up(&self, question: &Question<'_>) -> io::Result<Answer> {
        let servers = self.servers.lock().clone();
        if servers.is_empty() {
            let answer = self.ask_system(question).await;
            // A failure does not replace what the system said before.
            let earlier = question.earlier;
            let fallback =
                loopback(question.host).filter(|it| earlier.is_empty() || it.addresses == earlier);
            answer.or_else(|cause| fallback.ok_or(cause))
        } else {
            self.ask_servers(question, servers).await
        }
    }

    /// The SRV records of `name`, and their TTL. The system's resolver gives none, so name servers
    /// are asked.
    pub async fn look_up_services(&self, name: &str) -> io::Result<(Vec<SRV>, Duration)> {
        let servers = self.servers.lock().clone();
        let mut settings = self.threads.run(false, Settings::read).await??;
        if !servers.is_empty() {
            settings.servers = servers;
        }
        name_servers::search_services(&settings, name).await
    }

    async fn ask_system(&self, question: &Question<'_>) -> io::Result<Answer> {
        let host = question.host.to_owned();
        let work = move || {
            // This sets no `AI_ADDRCONFIG`, which hides even `::1` on a machine that has no other
            // IPv6 address. Probes tell which addresses can be reached.
            let found: Vec<_> = (host.as_str(), 0).to_socket_addrs()?.collect();
            io::Result::Ok((found, hosts::addresses(&host)?, Settings::read()?))
        };
        let (found, listed, settings) = self.threads.run(question.failed_last_time, work).await??;
        let are_all_in = |ips: &[IpAddr]| found.iter().all(|it| ips.contains(&it.ip()));
        if are_all_in(&listed) {
            return Ok(Answer::new(found, Ttl::Known(DEFAULT_TTL)));
        }
        // `getaddrinfo` succeeds when one family does, so the other may only have gone unanswered.
        let has_family_of = |old: &SocketAddr| found.iter().any(|it| it.is_ipv4() == old.is_ipv4());
        if !question.earlier.iter().all(has_family_of)
            && let Ok(records) =
                name_servers::search(&settings, question.host, question.earlier).await
            && are_all_in(&records.addresses)
        {
            return Ok(Answer::known(records.addresses, records.ttl));
        }
        Ok(Answer::new(found, Ttl::Unknown(settings)))
    }

    async fn ask_servers(
        &self,
        question: &Question<'_>,
        servers: Vec<SocketAddr>,
    ) -> io::Result<Answer> {
        let host = question.host.to_owned();
        let work = move || io::Result::Ok((hosts::addresses(&host)?, Settings::read()?));
        let (listed, mut settings) = self.threads.run(question.failed_last_time, work).await??;
        if !listed.is_empty() {
            return Ok(Answer::known(listed, DEFAULT_TTL));
        }
        if let Some(answer) = loopback(question.host) {
            return Ok(answer);
        }
        settings.servers = servers;
        let records = name_servers::search(&settings, question.host, question.earlier).await?;
        Ok(Answer::known(records.addresses, records.ttl))
    }
}

impl Answer {
    fn new(mut addresses: Vec<SocketAddr>, ttl: Ttl) -> Self {
        addresses.sort_unstable();
        addresses.dedup_by_key(|address| address.ip());
        addresses.truncate(MAX_ADDRESSES);
        Self { addresses, ttl }
    }

    fn known(ips: Vec<IpAddr>, ttl: Duration) -> Self {
        let addresses = ips.into_iter().map(|ip| SocketAddr::new(ip, 0));
        Self::new(addresses.collect(), Ttl::Known(ttl))
    }

    /// This may ask name servers, so the addresses should be put to use first.
    pub async fn ttl(&self, host: &str) -> Duration {
        let settings = match &self.ttl {
            Ttl::Known(ttl) => return *ttl,
            Ttl::Unknown(settings) => settings,
        };
        let asking = timeout(DEFAULT_TTL, name_servers::search(settings, host, &[]));
        let Ok(Ok(Records { addresses, ttl })) = asking.await else {
            return DEFAULT_TTL;
        };
        if Self::known(addresses, ttl).addresses == self.addresses {
            ttl
        } else {
            // The records have just changed, or the system has another source for this name.
            ttl.min(DEFAULT_TTL)
        }
    }
}

/// RFC 6761 keeps `localhost` and the names under it for the loopback addresses.
fn loopback(host: &str) -> Option<Answer> {
    let last_label = host.trim_end_matches('.').rsplit('.').next();
    let addresses = vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
    (last_label == Some("localhost")).then(|| Answer::known(addresses, DEFAULT_TTL))
}
