//! A Consul agent, real or not, and the service `web` in it.

use http::Method;
use serde_json::{Value, json};

use super::stand_in;
use crate::cluster::pool::{config, launch};
use crate::cluster::tap::{Api, Tap};
use crate::cluster::twins::{Server, installed};
use crate::harness::*;

pub const NODE: &str = "node";
pub const TOKEN: &str = "the-right-token";

pub struct Consul {
    pub tap: Tap,
    api: Api,
    agent: Agent,
}

enum Agent {
    StandIn(Origin),
    Real {
        /// For HTTP, RPC and gossip.
        ports: [Port; 3],
        process: Option<Box<Process>>,
    },
}

impl Consul {
    pub async fn start(server: Server) -> Self {
        let agent = match server {
            Server::StandIn => Agent::StandIn(Origin::dead("consul")),
            Server::Real => Agent::Real {
                ports: [(); 3].map(|()| Port::reserve()),
                process: None,
            },
        };
        let address = match &agent {
            Agent::StandIn(origin) => origin.address(),
            Agent::Real { ports, .. } => ports[0].address,
        };
        let api = Api {
            address,
            tls: false,
        };
        let tap = Tap::before(api);
        let mut consul = Self { tap, api, agent };
        consul.restart_empty().await;
        consul
    }

    pub fn stop(&mut self) {
        match &mut self.agent {
            Agent::StandIn(origin) => origin.kill(),
            Agent::Real { process, .. } => *process = None,
        }
    }

    /// Its index begins again too.
    pub async fn restart_empty(&mut self) {
        match &mut self.agent {
            Agent::StandIn(origin) => {
                stand_in::serve(origin);
                origin.restart();
            }
            Agent::Real { ports, process } => {
                let agent = spawn(ports);
                agent.stdout.line("Synced node info").await;
                *process = Some(Box::new(agent));
            }
        }
    }

    /// A replica whose source has these settings too. Its file `token` holds the right one.
    pub async fn replica(&self, settings: &str) -> Cirque {
        let address = self.tap.address();
        let source = format!("consul: {{service: web, url: 'http://{address}', {settings}}}");
        let launch = launch(&config(Lane::Express), source);
        Cirque::ready(launch.file("token", format!("{TOKEN}\n")).spawn()).await
    }

    pub async fn register(&self, origin: &Origin) {
        self.register_with(origin, json!({})).await;
    }

    pub async fn register_with(&self, origin: &Origin, fields: Value) {
        let mut service = json!({
            "ID": origin.name,
            "Name": "web",
            "Tags": [],
            "Address": "127.0.0.1",
            "Port": origin.address().port(),
            "Weights": {"Passing": 1, "Warning": 1},
            "Check": {"TTL": "1h", "Status": "passing"},
        });
        for (name, value) in fields.as_object().unwrap() {
            service[name] = value.clone();
        }
        self.put("service/register", service).await;
    }

    pub async fn deregister(&self, origin: &Origin) {
        let target = format!("service/deregister/{}", origin.name);
        self.put(&target, json!({})).await;
    }

    pub async fn set_check(&self, origin: &Origin, status: &str) {
        let target = format!("check/update/service:{}", origin.name);
        self.put(&target, json!({"Status": status})).await;
    }

    pub async fn set_maintenance(&self, origin: &Origin, enable: bool) {
        let target = format!("service/maintenance/{}?enable={enable}", origin.name);
        self.put(&target, json!({})).await;
    }

    async fn put(&self, target: &str, body: Value) {
        let (target, token) = (format!("/v1/agent/{target}"), [("x-consul-token", TOKEN)]);
        let asking = self.api.ask(Method::PUT, &target, &token, body.to_string());
        let reply = asking.await.expect("an answer");
        assert_eq!(reply.status, 200, "{}", reply.text());
    }
}

fn spawn(ports: &[Port; 3]) -> Process {
    let [http, rpc, gossip] = ports.each_ref().map(|port| port.address.port());
    let settings = json!({
        "node_name": NODE,
        "bind_addr": "127.0.0.1",
        "disable_update_check": true,
        "connect": {"enabled": false},
        "ports": {
            "http": http, "server": rpc, "serf_lan": gossip,
            "serf_wan": -1, "dns": -1, "grpc": -1,
        },
        "acl": {
            "enabled": true,
            "default_policy": "deny",
            "tokens": {"master": TOKEN, "agent": TOKEN},
        },
    });
    Launch::command("agent -dev -config-file=consul.json")
        .program(&installed("consul/bin/consul"))
        .file("consul.json", settings.to_string())
        .spawn()
}
