//! Sends each line as one datagram, in the form of RFC 3164, which every syslog server reads.

use std::io::{self, ErrorKind};
use std::net::ToSocketAddrs;
use std::time::{Duration, Instant};

use socket2::{SockAddr, Socket, Type};

use crate::config::{self, Address};
use crate::telemetry::Output;

const INFORMATIONAL: u8 = 6;
/// What rsyslog takes by default. A longer line is cut.
const MAX_MESSAGE: usize = 8 * 1024;
/// How long a connection is used before the server's name is looked up again.
const LIFETIME: Duration = Duration::from_secs(60);
const BETWEEN_DIALS: Duration = Duration::from_secs(1);
const SEND_LIMIT: Duration = Duration::from_secs(1);

/// It connects on the log's own thread, so a server that is away holds up no start and no reload.
pub struct Syslog {
    settings: config::Syslog,
    /// With a space after it. A local server expects none.
    host_name: String,
    socket: Option<Socket>,
    next_dial: Instant,
}

impl Syslog {
    pub fn new(settings: &config::Syslog) -> Self {
        let host_name = match settings.server {
            Address::Unix(_) => String::new(),
            _ => format!(
                "{} ",
                nix::sys::utsname::uname()
                    .map_or("-".into(), |it| it.nodename().display().to_string())
            ),
        };
        Self {
            settings: settings.clone(),
            host_name,
            socket: None,
            next_dial: Instant::now(),
        }
    }

    fn send(&mut self, message: &[u8]) -> io::Result<()> {
        let now = Instant::now();
        if now >= self.next_dial {
            self.next_dial = now + BETWEEN_DIALS;
            match self.dial() {
                Ok(socket) => (self.socket, self.next_dial) = (Some(socket), now + LIFETIME),
                Err(cause) if self.socket.is_none() => return Err(cause),
                // The last good address serves on.
                Err(_) => {}
            }
        }
        let sent = self
            .socket
            .as_ref()
            .ok_or(ErrorKind::NotConnected)?
            .send(message);
        sent.map(drop)
            .inspect_err(|_| self.next_dial = self.next_dial.min(now + BETWEEN_DIALS))
    }

    fn dial(&self) -> io::Result<Socket> {
        let address = match &self.settings.server {
            Address::Unix(path) => SockAddr::unix(path)?,
            Address::Ip(address) => (*address).into(),
            Address::Name { host, port } => {
                // UDP cannot tell which address has a server, and most listen on IPv4 at least.
                let addresses = (&**host, *port).to_socket_addrs()?;
                addresses
                    .min_by_key(|it| it.is_ipv6())
                    .ok_or(ErrorKind::NotFound)?
                    .into()
            }
        };
        let socket = Socket::new(address.domain(), Type::DGRAM, None)?;
        socket.set_write_timeout(Some(SEND_LIMIT))?;
        socket.connect(&address).map(|()| socket)
    }
}

impl Output for Syslog {
    fn name(&self) -> String {
        format!("syslog at {}", self.settings.server)
    }

    /// Takes one line.
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let line = lines.split(|&b| b == b'\n').next().unwrap_or_default();
        let config::Syslog { facility, tag, .. } = &self.settings;
        let time = jiff::ZonedDateTime::now().strftime("%b %e %H:%M:%S");
        let head = format!(
            "<{}>{time} {}{tag}: ",
            facility * 8 + INFORMATIONAL,
            self.host_name
        );
        let message = [
            head.as_bytes(),
            &line[..line.len().min(MAX_MESSAGE - head.len())],
        ]
        .concat();
        self.send(&message)?;
        Ok(lines.len().min(line.len() + 1))
    }
}
