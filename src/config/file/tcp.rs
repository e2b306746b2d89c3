//! The keys of a listener's `tcp`.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Entries, Scalar, Shape, Texts};
use crate::config::schema::Form::{Boolean, Example};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("not" = {"properties": {"pool": false, "sni": false}}))]
pub struct Tcp {
    /// The pool for every connection that `sni` does not take. With `tls`, their TLS ends here.
    pub pool: Scalar,
    /// Pools by the server name in a TLS hello, which may begin with `*.`. TLS passes unopened.
    pub sni: Entries<Shape<SniRoute>>,
    /// The protocols to offer where TLS ends here.
    #[schemars(transform = Example("postgresql"))]
    pub alpn: Texts,
    /// Addresses and CIDRs that may reach these pools; all others are closed.
    #[schemars(transform = Example("10.0.0.0/8"))]
    pub allow: Texts,
    /// Addresses and CIDRs that are closed.
    #[schemars(transform = Example("192.0.2.0/24"))]
    pub deny: Texts,
    /// Close a backend's connections when it goes down, is disabled or is removed.
    #[schemars(transform = Boolean.or("false"))]
    pub close_on_down: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["pool"]))]
pub struct SniRoute {
    /// The pool for this name.
    pub pool: Scalar,
    /// End this name's TLS here, with the listener's `tls`.
    #[schemars(transform = Boolean.or("false"))]
    pub terminate: Scalar,
}
