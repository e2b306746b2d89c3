//! Who the nodes are to the engine, and what must be asked of the others before this one is a
//! member.

use std::error::Error as _;
use std::time::Duration;

use futures::future::join_all;
use hiqlite::Node;
use hyper_util::client::proxy::matcher::Matcher;
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sign::Signer;
use reqwest::{Method, RequestBuilder, StatusCode};
use serde_json::json;

use super::format::FORMAT;
use crate::config::{Peer, Peers};
use crate::store::Error;

const ANSWER_WITHIN: Duration = Duration::from_secs(3);

/// All that the nodes must agree on, besides the token.
pub fn agreed_settings(settings: &Peers) -> String {
    let node = |node: &Peer| format!("node {node} {}\n", node.second_port);
    let nodes: String = settings.nodes.iter().map(node).collect();
    format!("format {FORMAT}\n{nodes}")
}

/// Derived from the token and the agreed settings, so that a node which differs is refused.
pub struct Secrets {
    pub replication: String,
    pub requests: String,
}

impl Secrets {
    pub fn of(settings: &Peers) -> Result<Self, Error> {
        let derive = |purpose: &str| -> Result<String, ErrorStack> {
            let key = PKey::hmac(settings.token.expose().as_bytes())?;
            let message = format!("{purpose}\n{}", agreed_settings(settings));
            let mut signer = Signer::new(MessageDigest::sha256(), &key)?;
            let digest = signer.sign_oneshot_to_vec(message.as_bytes())?;
            Ok(openssl::base64::encode_block(&digest))
        };
        let derive = |purpose| derive(purpose).map_err(|error| Error::Settings(error.to_string()));
        Ok(Self {
            replication: derive("replication")?,
            requests: derive("requests")?,
        })
    }
}

/// The engine counts from 1, and its node 1 founds the cluster.
pub fn node(settings: &Peers, place: usize) -> Node {
    Node {
        id: place as u64 + 1,
        addr_raft: settings.nodes[place].to_string(),
        addr_api: second_address(&settings.nodes[place]),
    }
}

pub fn place_of(id: u64, settings: &Peers) -> Option<usize> {
    let place = usize::try_from(id).ok()?.checked_sub(1)?;
    (place < settings.nodes.len()).then_some(place)
}

pub fn second_address(node: &Peer) -> String {
    format!("{}:{}", node.host, node.second_port)
}

/// In the order in which they are worth asking.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum JoinStatus {
    Member,
    NotMember,
    Failed(String),
}

pub struct Members {
    settings: Peers,
    secret: String,
    client: reqwest::Client,
}

impl Members {
    /// The engine builds its client in the same way, and panics where this fails.
    pub fn new(settings: &Peers) -> Result<Self, Error> {
        refuse_a_proxy(settings)?;
        let client = reqwest::Client::builder()
            .http2_prior_knowledge()
            .tls_danger_accept_invalid_certs(settings.tls.as_ref().is_some_and(|tls| !tls.verify))
            .timeout(ANSWER_WITHIN)
            .build();
        let client = client.map_err(|error| {
            Error::Settings(format!(
                "peers need the system's certificate authorities, even without TLS; \
                install `ca-certificates` ({})",
                root_cause(&error)
            ))
        })?;
        Ok(Self {
            settings: settings.clone(),
            secret: Secrets::of(settings)?.requests,
            client,
        })
    }

    /// What each of the others says, with its place, the best answers first.
    pub async fn survey(&self) -> Vec<(JoinStatus, usize)> {
        let others = (0..self.settings.nodes.len()).filter(|&place| place != self.settings.own);
        let mut answers = join_all(others.map(async |place| (self.ask(place).await, place))).await;
        answers.sort();
        answers
    }

    pub fn reasons(&self, answers: &[(JoinStatus, usize)]) -> String {
        let nodes = &self.settings.nodes;
        let says = |(answer, place): &(JoinStatus, usize)| match answer {
            JoinStatus::Member => format!("{} has joined", nodes[*place]),
            JoinStatus::NotMember => format!("{} has not joined", nodes[*place]),
            JoinStatus::Failed(cause) => cause.clone(),
        };
        let said: Vec<_> = answers.iter().map(says).collect();
        format!("waiting for the peers: {}", said.join("; "))
    }

    async fn ask(&self, place: usize) -> JoinStatus {
        let failed = |cause: &str| {
            let address = second_address(&self.settings.nodes[place]);
            JoinStatus::Failed(format!("{address}: {cause}"))
        };
        let response = self.request(Method::GET, place, "membership").send().await;
        match response.map(|response| response.status()) {
            Ok(StatusCode::OK) => JoinStatus::Member,
            Ok(StatusCode::BAD_REQUEST) => JoinStatus::NotMember,
            Ok(StatusCode::UNAUTHORIZED) => {
                failed("refused, as its `token`, its `nodes` or its format is another")
            }
            Ok(status) => failed(status.as_str()),
            Err(error) => failed(&root_cause(&error)),
        }
    }

    /// The engine asks only at its first start, so a node that was stopped halfway through joining
    /// would never get one.
    pub async fn ask_for_a_vote(&self, leader: usize) {
        let own = node(&self.settings, self.settings.own);
        let body = json!({"node_id": own.id, "addr_api": own.addr_api, "addr_raft": own.addr_raft});
        let request = self.request(Method::POST, leader, "become_member");
        if let Err(error) = request.json(&body).send().await {
            log::debug!("asking the peers for a vote: {}", root_cause(&error));
        }
    }

    fn request(&self, method: Method, place: usize, action: &str) -> RequestBuilder {
        let base = base_url(&self.settings, &self.settings.nodes[place]);
        let request = (self.client).request(method, format!("{base}/cluster/{action}/sqlite"));
        request.header("x-api-secret", &self.secret)
    }
}

fn base_url(settings: &Peers, node: &Peer) -> String {
    let scheme = settings.tls.as_ref().map_or("http", |_| "https");
    format!("{scheme}://{}", second_address(node))
}

/// The engine's client would send its secret there, and cannot be told not to.
fn refuse_a_proxy(settings: &Peers) -> Result<(), Error> {
    let proxies = Matcher::from_env();
    let is_proxied = |node: &&Peer| {
        (base_url(settings, node).parse()).is_ok_and(|url| proxies.intercept(&url).is_some())
    };
    match settings.nodes.iter().find(is_proxied) {
        Some(node) => Err(Error::Settings(format!(
            "the environment names an HTTP proxy for the peer {node}; add every peer to `NO_PROXY`"
        ))),
        None => Ok(()),
    }
}

fn root_cause(error: &reqwest::Error) -> String {
    let causes = std::iter::successors(error.source(), |cause| (*cause).source());
    (causes.last()).map_or_else(|| error.to_string(), ToString::to_string)
}
