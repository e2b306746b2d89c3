//! The keys of a pool's `discovery`.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Backend, ClientTls, List, Scalar, Section, Shape, Texts};
use crate::config::schema::Form::Example;
use crate::config::schema::exclusive;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("minProperties" = 1, "maxProperties" = 1))]
pub struct Discovery {
    /// A file that lists backends as `backends` does. It is read again when it changes.
    #[schemars(transform = Example("web.yaml"))]
    pub file: Scalar,
    /// The name of DNS SRV records.
    #[schemars(transform = Example("_http._tcp.web.internal"))]
    pub srv: Scalar,
    /// A service in Consul.
    pub consul: Section<Consul>,
    /// The pods of a Kubernetes Service.
    pub kubernetes: Section<Kubernetes>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["service"]), transform = exclusive(&["token", "token_file"]))]
pub struct Consul {
    /// The service's name.
    pub service: Scalar,
    /// The agent to ask.
    #[schemars(transform = Example("https://consul.internal:8501").or("http://127.0.0.1:8500"))]
    pub url: Scalar,
    /// The datacenter, in place of the agent's.
    pub datacenter: Scalar,
    /// Only instances that have all of these tags.
    pub tags: Texts,
    /// The ACL token.
    pub token: Scalar,
    /// A file that holds the token. It is read for each query.
    pub token_file: Scalar,
    /// For an `https://` URL.
    pub tls: Section<ClientTls>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["service"]), transform = exclusive(&["prefer_zone", "prefer_zone_of"]))]
pub struct Kubernetes {
    /// The Service's name.
    pub service: Scalar,
    /// Its namespace, in place of this pod's or the context's.
    pub namespace: Scalar,
    /// The name of a port of the Service, or the number of a pod's port. Needed if there are several.
    #[schemars(transform = Example("http"))]
    pub port: Scalar,
    /// A kubeconfig, in place of the usual one or of the pod's service account.
    pub kubeconfig: Scalar,
    /// Its context, in place of the current one.
    pub context: Scalar,
    /// Pods in other zones than this one are backups.
    #[schemars(transform = Example("eu-west-1a"))]
    pub prefer_zone: Scalar,
    /// The same, for the zone of the node that has this name.
    pub prefer_zone_of: Scalar,
}

/// What the `file` of `discovery` holds: a list, alone or under `backends`.
pub type BackendsFile = Shape<Backends, Shape<Backend>>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Backends {
    pub backends: List<Shape<Backend>>,
}
