//! The keys of TLS and of ACME.

use schemars::{JsonSchema, Schema};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{List, Scalar, Section, Texts};
use crate::config::schema::Form::{Anything, Boolean, Duration, Example, NotEmpty, Number, OneOf};
use crate::config::yaml::{At, Text};

pub const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";
pub const ACME_DIR: &str = "/var/lib/cirque/acme";

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("dependencies" = {"cert": ["key"], "key": ["cert"]}))]
pub struct ClientTls {
    /// A PEM file of the authorities to trust, in place of the system's.
    pub ca: Scalar,
    /// A PEM file with a client certificate, followed by its chain.
    pub cert: Scalar,
    /// A PEM file with its private key, not encrypted.
    pub key: Scalar,
    /// The name that the server's certificate must have, in place of the host connected to.
    pub server_name: Scalar,
    /// Check the server's certificate.
    #[schemars(transform = Boolean.or("true"))]
    pub verify: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("allOf" = [{"anyOf": [{"required": ["certificates"]}, {"required": ["acme"]}]}]))]
pub struct ServerTls {
    /// Chosen by SNI; the first is the fallback.
    #[schemars(transform = NotEmpty)]
    pub certificates: List<At<Certificate>>,
    /// Obtain and renew a certificate for each exact host in the routes.
    pub acme: Section<Acme>,
    /// The oldest version of TLS that a client may use.
    #[schemars(transform = OneOf(&["1.2", "1.3"]).or("1.2"))]
    pub min_version: Scalar,
    /// OpenSSL's names of the cipher suites to allow, in the order of preference.
    #[schemars(transform = Example("ECDHE-ECDSA-AES256-GCM-SHA384"))]
    pub ciphers: Texts,
    /// A PEM file of the authorities against which client certificates are checked.
    pub client_ca: Scalar,
    /// With `client_ca`: whether a client may come without a certificate.
    #[schemars(transform = OneOf(&["required", "optional"]).or("required"))]
    pub client_auth: Scalar,
    /// Hosts that have rules of their own for client certificates.
    pub hosts: Vec<At<TlsHost>>,
}

/// The admin API's `tls` is read as a listener's, and then these keys are refused.
pub fn without_listeners_keys(schema: &mut Schema) {
    if let Some(Value::Object(keys)) = schema.get_mut("properties") {
        keys.retain(|key, _| key != "acme" && key != "hosts");
    }
    schema.remove("allOf");
    schema.insert("required".into(), json!(["certificates"]));
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("oneOf" = [{"required": ["cert", "key"]}, {"required": ["dir"]}]))]
pub struct Certificate {
    /// A PEM file with the certificate, followed by its chain.
    pub cert: Scalar,
    /// A PEM file with its private key, not encrypted.
    pub key: Scalar,
    /// In place of `cert` and `key`: a directory of certificates and their keys.
    pub dir: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["host"]))]
pub struct TlsHost {
    /// Names or wildcards, as in a route.
    #[schemars(transform = Example("admin.example.com"))]
    pub host: Texts,
    /// A PEM file of the authorities for these hosts, in place of the listener's.
    pub client_ca: Scalar,
    /// Whether their clients must show a certificate, may show one, or are not asked.
    #[schemars(transform = OneOf(&["required", "optional", "none"]).or("required"))]
    pub client_auth: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Http3 {
    /// The UDP port that clients are told of, if it is not the listener's.
    #[schemars(transform = Number(1, 65_535), extend("examples" = [443]))]
    pub port: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["accept_terms"]))]
pub struct Acme {
    /// Agree to the authority's terms of service. It must be `true`.
    #[schemars(transform = Boolean, extend("examples" = [true]))]
    pub accept_terms: Scalar,
    /// Where the authority may write to.
    #[schemars(transform = Example("ops@example.com"))]
    pub email: Scalar,
    /// Names to order besides the routes' hosts. A wildcard needs `dns`.
    #[schemars(transform = Example("example.com"))]
    pub domains: Texts,
    /// The directory for this replica's copy of the account and the certificates.
    #[schemars(transform = Anything.or(ACME_DIR))]
    pub dir: Scalar,
    /// The URL of the authority's ACME directory.
    #[schemars(transform = Anything.or(LETS_ENCRYPT))]
    pub directory: Scalar,
    /// A PEM file of the authorities to trust for that URL, in place of the system's.
    pub ca: Scalar,
    /// External account binding, which some authorities require.
    pub eab: Section<ExternalAccount>,
    /// One of the authority's profiles.
    #[schemars(transform = Example("shortlived"))]
    pub profile: Scalar,
    /// Which of `http-01`, `tls-alpn-01` and `dns-01` to try, in order.
    #[schemars(transform = Example("http-01"))]
    pub challenges: Texts,
    /// How to publish the records of DNS-01.
    pub dns: Section<AcmeDns>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["kid", "key"]))]
pub struct ExternalAccount {
    /// The key's id.
    pub kid: Scalar,
    /// The HMAC key, in base64.
    #[schemars(transform = Example("c2VjcmV0"))]
    pub key: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("oneOf" = [{"required": ["rfc2136"]}, {"required": ["command"]}]))]
pub struct AcmeDns {
    /// Send signed updates to the zone's primary server.
    pub rfc2136: Section<Rfc2136>,
    /// A program and its arguments. It is also given `present` or `cleanup`, the name and the value.
    #[schemars(transform = NotEmpty)]
    pub command: List<Text>,
    /// How long a record is given to reach all the zone's servers.
    #[schemars(transform = Duration.or("10s"))]
    pub delay: Scalar,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["server", "key_name", "key"]))]
pub struct Rfc2136 {
    /// The server's IP address, with its port if that is not 53.
    #[schemars(transform = Example("10.0.0.2"))]
    pub server: Scalar,
    /// The zone to update. Without it, the server is asked.
    #[schemars(transform = Example("example.com"))]
    pub zone: Scalar,
    /// The name of the TSIG key.
    #[schemars(transform = Example("acme"))]
    pub key_name: Scalar,
    /// Its secret, in base64.
    #[schemars(transform = Example("c2VjcmV0"))]
    pub key: Scalar,
    /// Its algorithm.
    #[schemars(transform = OneOf(&["hmac-sha256", "hmac-sha384", "hmac-sha512"]).or("hmac-sha256"))]
    pub algorithm: Scalar,
}
