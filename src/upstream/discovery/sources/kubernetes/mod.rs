//! The pods of a Kubernetes Service, by a list and a watch of its EndpointSlices.

mod pods;

use std::collections::BTreeMap;
use std::error::Error;
use std::time::Duration;

use async_trait::async_trait;
use futures::StreamExt;
use futures::stream::BoxStream;
use k8s_openapi::api::core::v1::Node;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::{ListParams, WatchEvent, WatchParams};
use kube::client::AuthError;
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Config, ResourceExt};
use log::warn;
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Answer, Source, SourceError, off_thread};
use crate::config::{self, Zone};

const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
/// The server ends a watch after this long, so a longer silence is that of a dead connection.
const WATCH_SECONDS: u32 = 55;
const SILENCE_LIMIT: Duration = Duration::from_secs(65);
/// An endpoint that moves between slices takes two events, and must not seem removed between them.
const BATCHING: Duration = Duration::from_millis(25);
const NODE_LIMIT: Duration = Duration::from_secs(3);
const GONE: u16 = 410;

type Events = BoxStream<'static, kube::Result<WatchEvent<EndpointSlice>>>;

pub struct Kubernetes {
    settings: config::Kubernetes,
    /// Made anew after any failure, from the credentials as they are then.
    api: Option<Api<EndpointSlice>>,
    events: Option<Events>,
    slices: BTreeMap<String, EndpointSlice>,
    /// Where a new watch begins.
    version: String,
    zone: Option<String>,
    has_warned_of_zone: bool,
}

impl Kubernetes {
    pub fn new(settings: &config::Kubernetes) -> Self {
        Self {
            settings: settings.clone(),
            api: None,
            events: None,
            slices: BTreeMap::new(),
            version: String::new(),
            zone: match &settings.preferred_zone {
                Some(Zone::Named(zone)) => Some(zone.clone()),
                Some(Zone::OfNode(_)) | None => None,
            },
            has_warned_of_zone: false,
        }
    }

    fn selector(&self) -> String {
        format!("kubernetes.io/service-name={}", self.settings.service)
    }

    fn backends(&self) -> Answer {
        pods::backends(
            &Vec::from_iter(self.slices.values()),
            self.settings.port.as_deref(),
            self.zone.as_deref(),
        )
    }

    /// Returns whether it has only now been found.
    async fn find_zone(&mut self, api: &Api<EndpointSlice>) -> bool {
        let (Some(Zone::OfNode(node)), None) = (&self.settings.preferred_zone, &self.zone) else {
            return false;
        };
        let nodes = Api::<Node>::all(api.clone().into_client());
        let cause = match timeout(NODE_LIMIT, nodes.get(node)).await {
            Ok(Ok(found)) => {
                self.zone = found.labels().get(ZONE_LABEL).cloned();
                SourceError::unusable(format_args!("it has no label {ZONE_LABEL}"))
            }
            Ok(Err(cause)) => failure(cause),
            Err(_) => SourceError::unreachable("the API server does not answer"),
        };
        if self.zone.is_none() && !std::mem::replace(&mut self.has_warned_of_zone, true) {
            warn!("the zone of node {node} is not known, so none is preferred: {cause}");
        }
        self.zone.is_some()
    }

    /// Applies the events that come together. A watch that has ended is taken up by the next call.
    async fn follow(&mut self, api: &Api<EndpointSlice>) -> kube::Result<()> {
        let mut events = match self.events.take() {
            Some(events) => events,
            None => {
                let params = WatchParams::default()
                    .labels(&self.selector())
                    .timeout(WATCH_SECONDS);
                api.watch(&params, &self.version).await?.boxed()
            }
        };
        let mut event = events.next().await;
        let batch_ends = Instant::now() + BATCHING;
        while let Some(told) = event {
            self.apply(told?)?;
            let Ok(next) = timeout_at(batch_ends, events.next()).await else {
                self.events = Some(events);
                break;
            };
            event = next;
        }
        Ok(())
    }

    fn apply(&mut self, event: WatchEvent<EndpointSlice>) -> kube::Result<()> {
        let version = match event {
            WatchEvent::Added(slice) | WatchEvent::Modified(slice) => {
                let version = slice.resource_version();
                self.slices.insert(slice.name_any(), slice);
                version
            }
            WatchEvent::Deleted(slice) => {
                self.slices.remove(&slice.name_any());
                slice.resource_version()
            }
            WatchEvent::Bookmark(bookmark) => Some(bookmark.metadata.resource_version),
            WatchEvent::Error(status) => return Err(kube::Error::Api(status)),
        };
        self.version = version.unwrap_or_else(|| std::mem::take(&mut self.version));
        Ok(())
    }
}

#[async_trait]
impl Source for Kubernetes {
    async fn list(&mut self) -> Answer {
        self.events = None;
        let api = match self.api.take() {
            Some(api) => api,
            None => connect(self.settings.clone()).await?,
        };
        let params = ListParams::default().labels(&self.selector());
        let listed = api.list(&params).await.map_err(failure)?;
        let version = listed.metadata.resource_version;
        self.version = version.ok_or_else(|| SourceError::unreachable("its answer is no list"))?;
        self.slices = listed
            .items
            .into_iter()
            .map(|it| (it.name_any(), it))
            .collect();
        self.find_zone(&api).await;
        self.api = Some(api);
        self.backends()
    }

    async fn next(&mut self) -> Answer {
        let Some(api) = self.api.clone() else {
            return super::list(self).await;
        };
        if self.events.is_none() && self.find_zone(&api).await {
            return self.backends();
        }
        let cause = match timeout(SILENCE_LIMIT, self.follow(&api)).await {
            Ok(Ok(())) => return self.backends(),
            Ok(Err(kube::Error::Api(status))) if status.code == GONE => {
                return super::list(self).await;
            }
            Ok(Err(cause)) => failure(cause),
            Err(_) => SourceError::unreachable("the API server has fallen silent"),
        };
        self.api = None;
        Err(cause)
    }
}

/// This reads files, and may run a kubeconfig's program for credentials.
async fn connect(settings: config::Kubernetes) -> Result<Api<EndpointSlice>, SourceError> {
    // With two providers built in, rustls would panic rather than choose.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    off_thread(move || {
        let config = Handle::current().block_on(cluster(&settings));
        let mut config = config.map_err(|cause| with_sources(&*cause))?;
        // Failures are reported and retried here.
        config.default_retry = false;
        let namespace = settings
            .namespace
            .unwrap_or(config.default_namespace.clone());
        Ok(Api::namespaced(
            Client::try_from(config).map_err(failure)?,
            &namespace,
        ))
    })
    .await
}

async fn cluster(settings: &config::Kubernetes) -> Result<Config, Box<dyn Error>> {
    let options = KubeConfigOptions {
        context: settings.context.clone(),
        ..KubeConfigOptions::default()
    };
    Ok(match (&settings.kubeconfig, &settings.context) {
        (Some(path), _) => {
            Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await?
        }
        (None, Some(_)) => Config::from_kubeconfig(&options).await?,
        (None, None) => Config::infer().await?,
    })
}

fn failure(cause: kube::Error) -> SourceError {
    match cause {
        kube::Error::Api(status) => {
            let (code, message) = (status.code, &status.message);
            SourceError::unreachable(format_args!("the API server answers {code}: {message}"))
        }
        other => with_sources(&other),
    }
}

/// The outermost message is often only "client error".
fn with_sources(cause: &(dyn Error + 'static)) -> SourceError {
    let mut parts = Vec::<String>::new();
    for each in std::iter::successors(Some(cause), |it| (*it).source()) {
        // Its message holds what the program has printed, which may be a credential.
        if let Some(AuthError::AuthExecRun { cmd, out }) = each.downcast_ref() {
            return SourceError::unreachable(format_args!("{cmd} has failed: {}", out.status));
        }
        let more = each.to_string();
        if !parts.iter().any(|part| part.contains(&more)) {
            parts.push(more);
        }
    }
    let text = parts.join(": ");
    // An outer message may quote that one without giving it as its source.
    SourceError::unreachable(text.split("Output {").next().unwrap_or_default())
}
