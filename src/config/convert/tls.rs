//! TLS, as a client and as a server.

use std::net::IpAddr;
use std::sync::Arc;

use openssl::ssl::{SslContext, SslMethod};

use super::certificates::{self, authorities};
use super::routes::host_pattern;
use super::{Unique, acme};
use crate::config::error::{Problem, Result, ensure};
use crate::config::file::{self, Scalar};
use crate::config::scope::Scope;
use crate::config::value::{boolean, host_name, one_of};
use crate::config::yaml::At;
use crate::config::{ClientPolicies, ClientPolicy, ClientTls, ServerTls};

const TLS13_CIPHERS: [&str; 3] = [
    "TLS_AES_128_GCM_SHA256",
    "TLS_AES_256_GCM_SHA384",
    "TLS_CHACHA20_POLY1305_SHA256",
];

pub fn client(At { value, spot }: At<file::ClientTls>, scope: &Scope) -> Result<ClientTls> {
    let file::ClientTls {
        ca,
        cert,
        key,
        server_name,
        verify,
    } = value;
    let identity = (cert.0.is_some() || key.0.is_some())
        .then(|| certificates::of_client(cert, key, spot, scope));
    Ok(ClientTls {
        identity: identity.transpose()?,
        ca: authorities(&ca, scope)?,
        server_name: scope.optional(&server_name, name_or_address)?,
        verify: scope.or(&verify, "true", boolean)?,
    })
}

pub fn server(At { value, spot }: At<file::ServerTls>, scope: &Scope) -> Result<ServerTls> {
    let file::ServerTls {
        certificates,
        acme,
        min_version,
        ciphers,
        client_ca,
        client_auth,
        hosts,
    } = value;
    let clients = Arc::new(client_policies(&client_ca, &client_auth, hosts, scope)?);
    let mut served = Vec::new();
    if certificates.0.is_some() || acme.0.is_none() {
        for entry in certificates.at_least_one("certificates", spot)? {
            served.extend(certificates::of_server(entry, scope)?);
        }
    }
    let has_any = !served.is_empty() || acme.0.is_some();
    ensure(has_any, "`dir` holds no certificate").map_err(|problem| problem.at(spot))?;
    Ok(ServerTls {
        certificates: served,
        acme: acme.0.map(|it| acme::section(it, scope)).transpose()?,
        allows_tls12: scope.or(
            &min_version,
            "1.2",
            one_of(&[("1.2", true), ("1.3", false)]),
        )?,
        ciphers: scope
            .each(ciphers, cipher_list)?
            .unwrap_or_default()
            .concat(),
        clients,
    })
}

fn client_policies(
    client_ca: &Scalar,
    client_auth: &Scalar,
    hosts: Vec<At<file::TlsHost>>,
    scope: &Scope,
) -> Result<ClientPolicies> {
    let common_ca = authorities(client_ca, scope)?;
    if common_ca.is_none() {
        client_auth.forbid("`client_auth` needs `client_ca`")?;
    }
    let is_required = scope.or(
        client_auth,
        "required",
        one_of(&[("required", true), ("optional", false)]),
    )?;
    let mut all = ClientPolicies {
        policies: vec![common_ca.clone().map(|ca| ClientPolicy { ca, is_required })],
        hosts: Vec::new(),
    };
    let demands = [
        ("required", Some(true)),
        ("optional", Some(false)),
        ("none", None),
    ];
    let mut seen = Unique::new();
    for At { value, spot } in hosts {
        let file::TlsHost {
            host,
            client_ca,
            client_auth,
        } = value;
        let policy = match scope.or(&client_auth, "required", one_of(&demands))? {
            None => client_ca
                .forbid("`client_auth: none` asks for no certificate")
                .map(|()| None)?,
            Some(is_required) => {
                let ca = authorities(&client_ca, scope)?.or_else(|| common_ca.clone());
                let ca = file::Optional(ca).required("client_ca", spot)?;
                Some(ClientPolicy { ca, is_required })
            }
        };
        let index = (all.policies.iter().position(|it| *it == policy)).unwrap_or_else(|| {
            all.policies.push(policy);
            all.policies.len() - 1
        });
        for text in host.required("host", spot)?.texts()? {
            let pattern = scope.read(&text, host_pattern)?;
            seen.claim(pattern.to_string(), text.spot, "this host is given twice")?;
            all.hosts.push((pattern, index));
        }
    }
    Ok(all)
}

/// One name, or several joined by colons, as nginx and HAProxy have them.
fn cipher_list(text: &str) -> Result<Vec<String>> {
    text.split(':').map(|name| cipher(name.trim())).collect()
}

fn cipher(name: &str) -> Result<String> {
    let is_unsafe = ["NULL", "ADH-", "AECDH-"]
        .iter()
        .any(|it| name.contains(it));
    ensure(
        !is_unsafe,
        &format!("`{name}` does not encrypt, or does not authenticate the server"),
    )?;
    let is_one_name = name.starts_with(|c: char| c.is_ascii_uppercase())
        && name.contains('-')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    if TLS13_CIPHERS.contains(&name)
        || is_one_name
            && SslContext::builder(SslMethod::tls_server())?
                .set_cipher_list(name)
                .is_ok()
    {
        return Ok(name.into());
    }
    let problem = Problem::new(format!("`{name}` is not the name of a cipher suite"));
    Err(problem.help("`openssl ciphers -s` lists them, and spells out a group such as `HIGH`"))
}

fn name_or_address(text: &str) -> Result<String> {
    text.parse::<IpAddr>()
        .map(|address| address.to_string())
        .or_else(|_| host_name(text))
}
