//! `cirque demo`

mod backends;
mod tour;
mod visitor;

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use clap::Args;
use serde_json::json;

use self::backends::{Echo, Shop, launch};
use self::tour::Tour;
use super::{Outcome, Serving};
use crate::config::Config;
use crate::server::{self, Addresses};

/// The demo sends nothing to these, so that whoever tries them sees them take exact turns.
const WEB: [(&str, u32); 3] = [("north", 2), ("east", 1), ("south", 1)];
const SHOP: [&str; 3] = ["alder", "birch", "cedar"];

#[derive(Args)]
pub struct Demo {
    /// The port to serve on; another is chosen if it is taken
    #[arg(long, default_value_t = 8080)]
    port: u16,
    /// The port of the admin API; another is chosen if it is taken
    #[arg(long, default_value_t = 9090)]
    admin_port: u16,
    #[command(flatten)]
    serving: Serving,
}

impl Demo {
    pub fn execute(self) -> Outcome {
        self.serving.until_done(async {
            let shops = SHOP.map(|name| Arc::new(Shop::new(name)));
            let (mut web, mut shop) = (Vec::new(), Vec::new());
            for (name, weight) in WEB {
                let address = launch(Arc::new(Echo(name))).await?;
                web.push(json!({"name": name, "address": address, "weight": weight}));
            }
            for each in &shops {
                let address = launch(Arc::clone(each)).await?;
                shop.push(json!({"name": each.name, "address": address}));
            }
            let settings = json!({
                "listeners": [{"address": free_or_any(self.port)}],
                "admin": {"address": free_or_any(self.admin_port)},
                "access_log": {"to": "none"},
                "pools": {
                    "web": {"backends": web, "health": {"path": "/"}},
                    "shop": {
                        "backends": shop,
                        "health": {"path": "/healthz", "interval": "1s", "fall": 2},
                        "retry_on": [502, 503, "timeout"],
                        "timeouts": {"try": "2s"},
                        "eject": {"statuses": "5xx", "slow": true, "for": "5s"},
                        "affinity": {"mode": "learn", "cookie": "session", "ttl": "5m"},
                    },
                },
                "routes": [
                    {"pool": "web"},
                    {"path": "/shop", "pool": "shop"},
                    {"path": "/news", "pool": "shop", "cache": {}},
                ],
            });
            let config = Config::parse(&settings.to_string(), Path::new("demo"))?;
            let begin = |addresses: &Addresses| {
                if let (Some(&front), Some(admin)) = (addresses.listeners.first(), addresses.admin)
                {
                    suggest(front, admin);
                    tokio::spawn(visitor::crowd(front));
                    tokio::spawn(Tour::new(front, admin, shops.into()).give());
                }
            };
            Ok(server::run(config, Default::default(), begin).await?)
        })
    }
}

fn free_or_any(port: u16) -> SocketAddr {
    let free = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    (Ipv4Addr::LOCALHOST, if free { port } else { 0 }).into()
}

fn suggest(front: SocketAddr, admin: SocketAddr) {
    let _ = writeln!(
        std::io::stdout(),
        "
Cirque is running. Open the dashboard:  http://{admin}/

The pool `web` is yours to try: north (weight 2), east and south.

  curl http://{front}/      # again and again, to see them take turns
  curl -X POST http://{admin}/pools/web/backends/north/drain
  curl -X POST http://{admin}/pools/web/backends/north/enable
  curl http://{admin}/stats
  curl http://{admin}/metrics

The pool `shop` has visitors of its own, and a tour of it follows. Ctrl-C stops everything.
"
    );
}
