//! Where Pebble looks names up. Neither server passes a question on.

use std::net::SocketAddr;

use super::{LowPort, Process, loopback, run_tool, server};

/// Says that every name under `test` is 127.0.0.1.
pub struct Dnsmasq {
    _process: Process,
    port: LowPort,
}

impl Dnsmasq {
    pub async fn start() -> Self {
        let port = LowPort::reserve();
        let process = server("dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts")
            .arguments("--local=/test/ --address=/test/127.0.0.1")
            .arguments("--bind-interfaces --listen-address=127.0.0.1")
            .arguments(format!("--port={}", port.number))
            .spawn();
        process.stderr.line("started, version").await;
        Self {
            _process: process,
            port,
        }
    }

    pub fn address(&self) -> SocketAddr {
        loopback(&self.port)
    }
}

/// Serves the zone `b.test`, and takes updates that are signed with [`Self::KEY`].
pub struct Knot {
    process: Process,
    port: LowPort,
}

impl Knot {
    pub const KEY_NAME: &str = "cirque";
    pub const KEY: &str = "dGhlLWtleS10aGF0LXNpZ25zLXRoZS11cGRhdGVzISE=";

    pub async fn start() -> Self {
        let port = LowPort::reserve();
        let (number, key_name, key) = (port.number, Self::KEY_NAME, Self::KEY);
        let config = format!(
            "server:
  rundir: .
  listen: 127.0.0.1@{number}
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
log:
  - target: stderr
    any: info
database:
  storage: .
key:
  - id: {key_name}
    algorithm: hmac-sha256
    secret: {key}
acl:
  - id: updates
    key: {key_name}
    action: update
zone:
  - domain: b.test
    storage: .
    file: zone
    acl: updates
"
        );
        let hook = format!(
            r#"case $1 in present) verb=add ;; cleanup) verb=del ;; *) exit 2 ;; esac
knsupdate -y hmac-sha256:{key_name}:{key} <<END
server 127.0.0.1 {number}
zone b.test.
$verb $2 1 TXT "$3"
send
END
"#
        );
        let zone = "@ 1 SOA ns admin 1 60 60 60 1\n@ 1 NS ns\nns 1 A 127.0.0.1\n";
        let launch = server("knotd -c knot.conf").file("knot.conf", config);
        let process = launch.file("zone", zone).file("hook", hook).spawn();
        process.stderr.line("[b.test.] loaded").await;
        process.stderr.line("server started").await;
        Self { process, port }
    }

    pub fn address(&self) -> SocketAddr {
        loopback(&self.port)
    }

    /// A `dns.command` that updates the zone with `knsupdate`.
    pub fn command(&self) -> String {
        format!("[sh, {:?}]", self.process.path("hook"))
    }

    pub async fn has_text_at(&self, name: &str) -> bool {
        let question = format!("kdig @127.0.0.1 -p {} +short TXT {name}", self.port.number);
        !run_tool(&question, "").await.trim().is_empty()
    }
}
