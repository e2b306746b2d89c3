//! The keys under `store`.

use serde::Deserialize;

use super::{ClientTls, List, Scalar, Section};
use crate::config::yaml::Text;

/// Keys of features that this version lacks, each with a key that identifies its section.
const RESERVED: &[(&str, &str)] = &[("peers", "sentinel")];

pub fn is_reserved(key: &str, section: &[&str]) -> bool {
    RESERVED
        .iter()
        .any(|(reserved, sibling)| key == *reserved && section.contains(sibling))
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Store {
    pub url: Scalar,
    pub sentinel: Section<Sentinel>,
    pub cluster: List<Text>,
    pub tls: Section<ClientTls>,
    pub prefix: Scalar,
    pub timeout: Scalar,
    pub ack: Scalar,
    pub on_outage: Scalar,
    pub capacity: Scalar,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sentinel {
    pub master: Scalar,
    pub nodes: List<Text>,
}
