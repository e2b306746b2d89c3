//! An API server, real or not, with the namespace `shop` and the shipped service account in it.

use std::fs;
use std::net::SocketAddr;
use std::ops::Deref;

use http::Method;
use openssl::ssl::AlpnError;
use serde_json::{Value, json};

use super::api_server::{ADMIN_TOKEN, ApiServer};
use super::pod::Pod;
use super::stand_in::StandIn;
use crate::cluster::pool::{config, launch};
use crate::cluster::tap::{Api, Tap, parameter, path_of};
use crate::cluster::twins::{PRIVATE_NETWORK, Server};
use crate::harness::*;

pub const SLICES: &str = "/apis/discovery.k8s.io/v1/namespaces/shop/endpointslices";
pub const SECRETS: &str = "/api/v1/namespaces/shop/secrets";
pub const MANIFESTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/kubernetes");
/// The name of the token that replicas begin with.
pub const FIRST_TOKEN: &str = "first";

pub struct Cluster {
    pub authority: Certificate,
    pub api: Api,
    /// The service account's.
    pub token: String,
    /// The one that every pod listens on.
    pod_port: Port,
    plane: ControlPlane,
}

enum ControlPlane {
    StandIn(StandIn),
    Real(Box<ApiServer>),
}

impl Cluster {
    pub async fn start(server: Server) -> Self {
        let authority = Certificate::authority();
        let (address, plane) = match server {
            Server::StandIn => {
                let stand_in = StandIn::stopped();
                (stand_in.origin.address(), ControlPlane::StandIn(stand_in))
            }
            Server::Real => {
                let real = ApiServer::stopped(authority.issue(&["127.0.0.1"]));
                (real.port.address, ControlPlane::Real(Box::new(real)))
            }
        };
        let tls = server == Server::Real;
        let mut cluster = Self {
            authority,
            api: Api { address, tls },
            token: String::new(),
            pod_port: Port::reserve(),
            plane,
        };
        cluster.restart().await;
        let labels = json!({"pod-security.kubernetes.io/warn": "restricted"});
        let mut namespace = object("v1", "Namespace", "shop");
        namespace["metadata"]["labels"] = labels;
        cluster.put(&namespace).await;
        for name in ["serviceaccount.yaml", "role.yaml", "rolebinding.yaml"] {
            cluster.put(&manifest(name)).await;
        }
        cluster.token = cluster.issue_token(FIRST_TOKEN).await;
        cluster
    }

    pub fn stop(&mut self) {
        match &mut self.plane {
            ControlPlane::StandIn(stand_in) => stand_in.origin.kill(),
            ControlPlane::Real(real) => real.stop(),
        }
    }

    /// A watch can no longer begin before the latest change.
    pub async fn restart(&mut self) {
        match &mut self.plane {
            ControlPlane::StandIn(stand_in) => stand_in.start(),
            ControlPlane::Real(real) => real.start(),
        }
        self.until_answer(ADMIN_TOKEN, "/readyz", 200).await;
    }

    async fn ask(&self, token: &str, method: Method, target: &str, body: String) -> Option<Reply> {
        let credential = format!("Bearer {token}");
        let kind = match method.as_str() {
            "PATCH" => "application/apply-patch+yaml",
            _ => "application/json",
        };
        let headers = [("authorization", &*credential), ("content-type", kind)];
        self.api.ask(method, target, &headers, body).await
    }

    async fn administer(&self, method: Method, target: &str, body: String) -> Reply {
        let reply = self.ask(ADMIN_TOKEN, method, target, body).await;
        reply.expect("an answer")
    }

    /// The server learns of rights, and of their end, a while after they are written.
    pub async fn until_answer(&self, token: &str, path: &str, status: u16) {
        eventually(async || {
            let reply = self.ask(token, Method::GET, path, String::new()).await;
            reply.is_some_and(|reply| reply.status == status)
        })
        .await;
    }

    /// Applies it, with strict validation of its fields.
    pub async fn try_put(&self, object: &Value) -> Reply {
        let options = "fieldManager=scenario&fieldValidation=Strict";
        let (target, body) = (format!("{}?{options}", place(object)), object.to_string());
        self.administer(Method::PATCH, &target, body).await
    }

    pub async fn put(&self, object: &Value) -> Reply {
        let reply = self.try_put(object).await;
        assert!(matches!(reply.status, 200 | 201), "{}", reply.text());
        reply
    }

    pub async fn delete(&self, path: &str) {
        let reply = self.administer(Method::DELETE, path, String::new()).await;
        assert_eq!(reply.status, 200, "{}", reply.text());
    }

    /// One of the service account, which holds until the secret of this name is deleted.
    pub async fn issue_token(&self, name: &str) -> String {
        self.put(&object("v1", "Secret", name)).await;
        let target = "/api/v1/namespaces/shop/serviceaccounts/cirque/token";
        let secret = json!({"apiVersion": "v1", "kind": "Secret", "name": name});
        let body = json!({"spec": {"boundObjectRef": secret}}).to_string();
        let reply = self.administer(Method::POST, target, body).await;
        assert_eq!(reply.status, 201, "{}", reply.text());
        let token = reply.json()["status"]["token"].as_str().unwrap().to_owned();
        self.until_answer(&token, SLICES, 200).await;
        token
    }

    /// At the address that ends in `host`.
    pub async fn pod(&self, name: &'static str, host: u8) -> Pod {
        let network = match self.plane {
            ControlPlane::StandIn(_) => "127.244.0",
            ControlPlane::Real(_) => PRIVATE_NETWORK,
        };
        let address = format!("{network}.{host}:{}", self.pod_port());
        Pod::start(name, address.parse().unwrap()).await
    }

    /// As many as the pattern asks for, named `a`, `b`, `c` and so on.
    pub async fn pods<const N: usize>(&self) -> [Pod; N] {
        let mut pods = Vec::new();
        for (name, host) in ["a", "b", "c", "d", "e", "f"].into_iter().zip(10..).take(N) {
            pods.push(self.pod(name, host).await);
        }
        pods.try_into().ok().unwrap()
    }

    pub fn pod_port(&self) -> u16 {
        self.pod_port.address.port()
    }

    /// A slice of the service `web`, with the one port `http`.
    pub fn slice(&self, name: &str, endpoints: &[Value]) -> Value {
        let mut slice = object("discovery.k8s.io/v1", "EndpointSlice", name);
        slice["metadata"]["namespace"] = json!("shop");
        slice["metadata"]["labels"] = json!({"kubernetes.io/service-name": "web"});
        slice["addressType"] = json!("IPv4");
        slice["ports"] = json!([{"name": "http", "port": self.pod_port(), "protocol": "TCP"}]);
        slice["endpoints"] = json!(endpoints);
        slice
    }

    /// Writes the slice `web-1`, and gives its version.
    pub async fn publish(&self, endpoints: &[Value]) -> u64 {
        let slice = self.put(&self.slice("web-1", endpoints)).await.json();
        let version = slice["metadata"]["resourceVersion"].as_str();
        version.unwrap().parse().unwrap()
    }

    /// A way to the API with TLS, and its address.
    pub async fn tap(&self) -> (Tap, SocketAddr) {
        let (tap, certificate) = (Tap::before(self.api), self.authority.issue(&["127.0.0.1"]));
        let gateway = Gateway::tls_with(tap.address(), &certificate, |context| {
            context.set_alpn_select_callback(|_, _| Err(AlpnError::NOACK));
        });
        let url = gateway.await.address;
        (tap, url.trim_start_matches("https://").parse().unwrap())
    }

    pub async fn replica(&self) -> Replica {
        self.replica_with(&config(Lane::Express), "").await
    }

    /// Its source has these settings too. Its kubeconfig names the namespace, and the file `token`.
    pub async fn replica_with(&self, config: &Config, settings: &str) -> Replica {
        let (tap, address) = self.tap().await;
        let kubeconfig = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "shop",
            "contexts": [{
                "name": "shop",
                "context": {"cluster": "ours", "user": "cirque", "namespace": "shop"},
            }],
            "clusters": [{"name": "ours", "cluster": {
                "server": format!("https://{address}"),
                "certificate-authority": self.authority.cert_file(),
            }}],
            "users": [{"name": "cirque", "user": {"tokenFile": "token"}}],
        });
        let source = format!("kubernetes: {{service: web, kubeconfig: kubeconfig, {settings}}}");
        let launch = launch(config, source).file("token", &self.token);
        let launch = launch.file("kubeconfig", kubeconfig.to_string());
        let cirque = Cirque::ready(launch.spawn()).await;
        Replica { cirque, tap }
    }
}

/// A balancer, and its own way to the API.
pub struct Replica {
    cirque: Cirque,
    pub tap: Tap,
}

impl Replica {
    pub fn lists(&self) -> usize {
        let is_list = |it: &&Received| path_of(it) == SLICES && !is_watch(it);
        self.tap.requests().iter().filter(is_list).count()
    }

    pub fn watches(&self) -> Vec<Received> {
        self.tap.requests().into_iter().filter(is_watch).collect()
    }

    #[track_caller]
    pub fn until_watches(&self, count: usize) -> impl Future {
        eventually(async move || self.watches().len() >= count)
    }
}

impl Deref for Replica {
    type Target = Cirque;

    fn deref(&self) -> &Cirque {
        &self.cirque
    }
}

pub fn is_watch(request: &Received) -> bool {
    parameter(request, "watch") == ["true"]
}

pub fn object(api_version: &str, kind: &str, name: &str) -> Value {
    json!({"apiVersion": api_version, "kind": kind, "metadata": {"name": name}})
}

pub fn manifest(file: &str) -> Value {
    let text = fs::read_to_string(format!("{MANIFESTS}/{file}")).unwrap();
    serde_saphyr::from_str(&text).unwrap()
}

/// Its path in the API.
fn place(object: &Value) -> String {
    let [version, kind, name] = ["/apiVersion", "/kind", "/metadata/name"]
        .map(|field| object.pointer(field).and_then(Value::as_str).unwrap());
    let root = if version == "v1" { "api" } else { "apis" };
    let scope = match kind {
        "Namespace" | "Node" | "ClusterRole" | "ClusterRoleBinding" => "",
        _ => "/namespaces/shop",
    };
    format!("/{root}/{version}{scope}/{}s/{name}", kind.to_lowercase())
}
