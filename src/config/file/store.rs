//! The keys under `store`.

use serde::Deserialize;

use super::{ClientTls, List, Scalar, Section};
use crate::config::yaml::Text;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Store {
    pub url: Scalar,
    pub sentinel: Section<Sentinel>,
    pub cluster: List<Text>,
    pub peers: Section<Peers>,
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

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Peers {
    pub nodes: List<Text>,
    pub name: Scalar,
    pub token: Scalar,
    pub dir: Scalar,
    pub bind: Scalar,
    pub second_port_offset: Scalar,
}
