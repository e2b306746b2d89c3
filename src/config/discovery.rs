//! The validated settings of a source of backends.

use std::fmt;
use std::path::PathBuf;

use super::{ClientTls, Secret, Service};

#[derive(Clone, Debug, PartialEq)]
pub struct Discovery {
    pub source: Source,
    /// The pool has a `tls` section for its traffic. What a source lists is then reached with it.
    pub tls: Option<ClientTls>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    File(PathBuf),
    Srv(String),
    Consul(Box<Consul>),
    #[cfg(feature = "kubernetes")]
    Kubernetes(Box<Kubernetes>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Consul {
    pub agent: Service,
    pub service: String,
    pub datacenter: Option<String>,
    pub tags: Vec<String>,
    pub token: Option<Secret>,
    /// Read for each query, since tokens rotate.
    pub token_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Kubernetes {
    pub service: String,
    /// `None` is that of the context, or of this pod.
    pub namespace: Option<String>,
    /// The name of a Service's port, or the number of a pod's.
    pub port: Option<String>,
    pub kubeconfig: Option<PathBuf>,
    pub context: Option<String>,
    pub preferred_zone: Option<Zone>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Zone {
    Named(String),
    OfNode(String),
}

impl Source {
    /// Its key in the file.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::File(_) => "file",
            Self::Srv(_) => "srv",
            Self::Consul(_) => "consul",
            #[cfg(feature = "kubernetes")]
            Self::Kubernetes(_) => "kubernetes",
        }
    }

    /// What is asked for.
    pub fn target(&self) -> String {
        match self {
            Self::File(path) => path.display().to_string(),
            Self::Srv(name) => name.clone(),
            Self::Consul(consul) => consul.service.clone(),
            #[cfg(feature = "kubernetes")]
            Self::Kubernetes(it) => match &it.namespace {
                Some(namespace) => format!("{namespace}/{}", it.service),
                None => it.service.clone(),
            },
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}", self.kind(), self.target())
    }
}
