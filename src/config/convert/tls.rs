//! TLS, as a client and as a server.

use std::net::IpAddr;

use crate::config::error::{Result, Spot};
use crate::config::file::{self, Scalar};
use crate::config::pem::{self, Chain};
use crate::config::scope::Scope;
use crate::config::value::{boolean, host_name, one_of};
use crate::config::yaml::At;
use crate::config::{Certificate, ClientAuth, ClientTls, Identity, ServerTls};

pub fn client(At { value, spot }: At<file::ClientTls>, scope: &Scope) -> Result<ClientTls> {
    let file::ClientTls {
        ca,
        cert,
        key,
        server_name,
        verify,
    } = value;
    let identity = if cert.0.is_some() || key.0.is_some() {
        Some(certificate(file::Certificate { cert, key }, spot, scope)?.identity)
    } else {
        None
    };
    Ok(ClientTls {
        ca: authorities(&ca, scope)?,
        identity,
        server_name: scope.optional(&server_name, name_or_address)?,
        verify: scope.or(&verify, "true", boolean)?,
    })
}

pub fn server(At { value, spot }: At<file::ServerTls>, scope: &Scope) -> Result<ServerTls> {
    let file::ServerTls {
        certificates,
        client_ca,
        client_auth,
    } = value;
    if client_ca.0.is_none() {
        client_auth.forbid("`client_auth` needs `client_ca`")?;
    }
    let demands = [
        ("required", ClientAuth::Required),
        ("optional", ClientAuth::Optional),
    ];
    let certificates = certificates.at_least_one("certificates", spot)?.into_iter();
    Ok(ServerTls {
        certificates: certificates
            .map(|entry| certificate(entry.value, entry.spot, scope))
            .collect::<Result<_>>()?,
        client_ca: authorities(&client_ca, scope)?,
        client_auth: scope.or(&client_auth, "required", one_of(&demands))?,
    })
}

fn certificate(files: file::Certificate, spot: Spot, scope: &Scope) -> Result<Certificate> {
    let file::Certificate { cert, key } = files;
    let (cert, key) = (cert.required("cert", spot)?, key.required("key", spot)?);
    let path = scope.read(&cert, |path| scope.input(path))?;
    let chain = Chain::read(&path).map_err(|problem| problem.at(cert.spot))?;
    let key = scope.read(&key, |path| chain.read_key(&scope.input(path)?))?;
    Ok(Certificate {
        path,
        names: chain.names(),
        expires: chain.expires,
        identity: Identity {
            chain: chain.pem,
            key,
        },
    })
}

fn authorities(key: &Scalar, scope: &Scope) -> Result<Option<Vec<u8>>> {
    scope.optional(key, |path| pem::read_authorities(&scope.input(path)?))
}

fn name_or_address(text: &str) -> Result<String> {
    text.parse::<IpAddr>()
        .map(|address| address.to_string())
        .or_else(|_| host_name(text))
}
