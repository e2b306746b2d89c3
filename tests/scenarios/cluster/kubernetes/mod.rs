//! A pool follows the EndpointSlices of a service.

mod api_server;
mod cluster;
mod failures;
mod manifests;
mod members;
mod namesakes;
mod pod;
mod rolling;
mod stand_in;
