//! A service's instances in Consul, by blocking queries of its health API.

use std::net::SocketAddr;
use std::time::Duration;

use async_trait::async_trait;
use http::Request;
use serde::Deserialize;

use super::{Answer, Source, SourceError, address_of, off_thread, weights};
use crate::config::{self, Backend, safe_name};
use crate::http_client::HttpClient;

/// Proxies on the way often close a connection that has been silent for a minute.
const WAIT: &str = "55s";
/// Consul adds up to a sixteenth to the wait.
const QUERY_LIMIT: Duration = Duration::from_secs(65);
const MAX_BODY: usize = 64 << 20;

pub struct Consul {
    settings: config::Consul,
    dns_servers: Vec<SocketAddr>,
    client: Option<HttpClient>,
    /// That of the last answer.
    index: u64,
}

impl Consul {
    pub fn new(settings: &config::Consul, dns_servers: &[SocketAddr]) -> Self {
        Self {
            settings: settings.clone(),
            dns_servers: dns_servers.into(),
            client: None,
            index: 0,
        }
    }

    async fn token(&self) -> Result<Option<String>, SourceError> {
        let Some(path) = self.settings.token_file.clone() else {
            return Ok(self.settings.token.as_ref().map(|it| it.expose().into()));
        };
        let read = move || {
            let cannot =
                |cause| SourceError::unreachable(format_args!("{}: {cause}", path.display()));
            config::read_small_file(&path).map_err(cannot)
        };
        Ok(Some(
            String::from_utf8_lossy(&off_thread(read).await?)
                .trim()
                .into(),
        ))
    }

    async fn request(&self, after: Option<u64>) -> Result<Request<[u8; 0]>, SourceError> {
        let settings = &self.settings;
        let mut url = (settings.agent).url_of(&["v1", "health", "service", &settings.service]);
        let blocking = after.map(|index| [("index", index.to_string()), ("wait", WAIT.into())]);
        let pairs = (blocking.into_iter().flatten())
            .chain(settings.datacenter.iter().map(|it| ("dc", it.clone())))
            .chain(settings.tags.iter().map(|it| ("tag", it.clone())));
        for (name, value) in pairs {
            url.query_pairs_mut().append_pair(name, &value);
        }
        let request = Request::get(url.as_str());
        let request = match self.token().await? {
            Some(token) => request.header("X-Consul-Token", token),
            None => request,
        };
        request.body([]).map_err(SourceError::unreachable)
    }

    async fn query(&mut self, after: Option<u64>) -> Answer {
        let request = self.request(after).await?;
        let client = match &mut self.client {
            Some(client) => client,
            none => {
                let (tls, servers) = (self.settings.agent.tls.clone(), self.dns_servers.clone());
                let make = move || {
                    HttpClient::new(tls.as_ref(), &servers).map_err(SourceError::unreachable)
                };
                none.insert(off_thread(make).await?)
            }
        };
        let sent = client.send(&request, QUERY_LIMIT, MAX_BODY).await;
        let url = &self.settings.agent.url;
        let failure = |cause: String| SourceError::unreachable(format_args!("{url}: {cause}"));
        let (head, body) = sent.map_err(|cause| failure(cause.to_string()))?;
        if head.status != 200 {
            let (status, text) = (head.status, String::from_utf8_lossy(&body));
            return Err(failure(format!("it answers {status}: {text:.200}")));
        }
        let index = (head.fields.named("x-consul-index"))
            .and_then(|it| str::from_utf8(it).ok()?.parse::<u64>().ok())
            .ok_or_else(|| failure("its answer has no X-Consul-Index".into()))?;
        let entries = serde_json::from_slice(&body)
            .map_err(|cause| failure(format!("its answer is no list of instances: {cause}")))?;
        // An index that has gone back is taken as it is. Zero would never block.
        self.index = index.max(1);
        backends(entries)
    }
}

#[async_trait]
impl Source for Consul {
    async fn list(&mut self) -> Answer {
        self.query(None).await
    }

    async fn next(&mut self) -> Answer {
        self.query(Some(self.index)).await
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    node: Node,
    service: Service,
    checks: Option<Vec<Check>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Node {
    node: String,
    address: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Service {
    #[serde(rename = "ID")]
    id: String,
    #[serde(default)]
    address: String,
    #[serde(default)]
    port: u16,
    weights: Option<Weights>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Weights {
    passing: u32,
    warning: u32,
}

#[derive(Deserialize)]
struct Check {
    #[serde(rename = "CheckID")]
    id: String,
    #[serde(rename = "Status")]
    status: String,
}

impl Check {
    fn is_maintenance(&self) -> bool {
        self.id == "_node_maintenance" || self.id.starts_with("_service_maintenance:")
    }
}

impl Entry {
    fn backend(&self) -> Option<Backend> {
        let Self { node, service, .. } = self;
        let host = [&service.address, &node.address]
            .into_iter()
            .find(|it| !it.is_empty())?;
        let name = safe_name(&format!("{}:{}", node.node, service.id));
        Some(Backend::new(name, address_of(host, service.port)?))
    }

    /// `None` if it fails a check, and 0 if it is to get no new work.
    fn weight(&self) -> Option<u32> {
        let (maintenance, checks): (Vec<&Check>, Vec<_>) = self
            .checks
            .iter()
            .flatten()
            .partition(|it| it.is_maintenance());
        let weights = self.service.weights.as_ref();
        if checks
            .iter()
            .any(|it| !matches!(&*it.status, "passing" | "warning"))
        {
            None
        } else if !maintenance.is_empty() {
            Some(0)
        } else if checks.iter().any(|it| it.status == "warning") {
            Some(weights.map_or(1, |it| it.warning))
        } else {
            Some(weights.map_or(1, |it| it.passing.max(1)))
        }
    }
}

/// Consul gives an empty list for a name that it does not know, as after it has lost its data.
fn backends(entries: Vec<Entry>) -> Answer {
    let mut found = Vec::from_iter(
        entries
            .iter()
            .filter_map(|it| Some((it.backend()?, it.weight()))),
    );
    if found.is_empty() {
        return Err(SourceError::unusable(match entries.is_empty() {
            true => "no instance of the service is registered",
            false => "no instance of the service has a valid address and port",
        }));
    }
    found.sort_by(|a, b| a.0.name.cmp(&b.0.name));
    let (mut backends, given): (Vec<_>, Vec<_>) = (found.into_iter())
        .filter_map(|(backend, weight)| {
            let drain = weight? == 0;
            Some((Backend { drain, ..backend }, weight?.max(1)))
        })
        .unzip();
    (backends.iter_mut().zip(weights(&given))).for_each(|(it, weight)| it.weight = weight);
    Ok(backends)
}
