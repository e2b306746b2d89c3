//! From a Service's EndpointSlices to one backend for each pod.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use k8s_openapi::api::discovery::v1::{Endpoint, EndpointPort, EndpointSlice};

use crate::config::{Address, Backend, safe_name};
use crate::upstream::discovery::sources::{Answer, SourceError, address_of};

pub fn backends(slices: &[&EndpointSlice], port: Option<&str>, zone: Option<&str>) -> Answer {
    if slices.is_empty() {
        let cause = "there is no EndpointSlice of such a Service in the namespace";
        return Err(SourceError::unusable(cause));
    }
    // The slice of a Service that has no pods has no ports either.
    let filled = Vec::from_iter(slices.iter().filter(|it| !it.endpoints.is_empty()));
    let names = BTreeSet::from_iter(filled.iter().flat_map(|it| tcp_ports(it)).map(name_of));
    let is_wanted = |it: &&EndpointPort| match port {
        Some(wanted) => name_of(it) == wanted || it.port.is_some_and(|it| wanted.parse() == Ok(it)),
        None => names.len() == 1,
    };
    let port_of = |slice| u16::try_from(tcp_ports(slice).find(is_wanted)?.port?).ok();
    let served = Vec::from_iter(filled.iter().filter_map(|it| Some((it, port_of(it)?))));
    if served.is_empty() && !filled.is_empty() {
        let known = filled.iter().flat_map(|it| tcp_ports(it));
        let known = known.map(|it| format!("{} ({})", name_of(it), it.port.unwrap_or_default()));
        let known = Vec::from_iter(BTreeSet::from_iter(known)).join(", ");
        let cause = format!("`port` must name one of the Service's TCP ports: {known}");
        return Err(SourceError::unusable(cause));
    }
    let (mut pods, mut has_address) = (BTreeMap::<_, Backend>::new(), served.is_empty());
    for (slice, port) in served {
        for endpoint in &slice.endpoints {
            let Some(address) = endpoint
                .addresses
                .first()
                .and_then(|it| address_of(it, port))
            else {
                continue;
            };
            has_address = true;
            if let Some(pod) = backend(endpoint, address, zone)
                && pods
                    .get(&pod.name)
                    .is_none_or(|other| rank(&pod) < rank(other))
            {
                pods.insert(pod.name.clone(), pod);
            }
        }
    }
    match has_address {
        true => Ok(pods.into_values().collect()),
        false => Err(SourceError::unusable("no endpoint has a valid address")),
    }
}

fn tcp_ports(slice: &EndpointSlice) -> impl Iterator<Item = &EndpointPort> {
    (slice.ports.iter().flatten()).filter(|it| it.protocol.as_deref().is_none_or(|it| it == "TCP"))
}

fn name_of(port: &EndpointPort) -> &str {
    port.name.as_deref().unwrap_or_default()
}

/// A pod is in one slice for each family of addresses, and in two of one family while it moves.
fn rank(pod: &Backend) -> (bool, bool) {
    (
        !matches!(pod.address, Address::Ip(SocketAddr::V4(_))),
        !pod.drain,
    )
}

/// `None` unless it serves. A condition that is left out has the value that the API gives it.
fn backend(endpoint: &Endpoint, address: Address, zone: Option<&str>) -> Option<Backend> {
    let conditions = endpoint.conditions.clone().unwrap_or_default();
    let (is_ready, drain) = (
        conditions.ready != Some(false),
        conditions.terminating == Some(true),
    );
    let serves = if drain {
        conditions.serving.unwrap_or(is_ready)
    } else {
        is_ready
    };
    let pod = endpoint.target_ref.as_ref();
    let name = pod
        .and_then(|it| it.name.clone())
        .filter(|it| !it.is_empty());
    serves.then(|| Backend {
        drain,
        level: (zone.is_some() && endpoint.zone.as_deref() != zone).into(),
        instance: pod.and_then(|it| it.uid.clone()).or(name.clone()),
        ..Backend::new(safe_name(&name.unwrap_or(address.to_string())), address)
    })
}
