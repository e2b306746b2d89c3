//! What a client of the admin API needs to reach it.

use std::net::SocketAddr;
use std::path::Path;

use super::convert::{self, certificates};
use super::error::{Problem, Spot};
use super::flags::Flags;
use super::load::load;
use super::scope::Scope;
use super::yaml::{At, Text};
use super::{Admin, ClientTls, Error, Secret, file};

pub struct AdminTarget {
    pub address: SocketAddr,
    pub token: Option<Secret>,
    /// If it speaks TLS: its own certificates, in PEM.
    pub certificates: Option<Vec<u8>>,
}

impl AdminTarget {
    /// Reads the `admin` section alone, so that a client needs neither the balancer's private keys
    /// nor the rest of its environment. A `token` stands in for the file's.
    pub fn load(path: &Path, token: Option<&Secret>) -> Result<Self, Error> {
        load(path, |file, scope| {
            let none = || Problem::new("there is no `admin` section, and so no admin API");
            let mut admin = file.admin.0.ok_or_else(none)?;
            if let Some(token) = token {
                let (raw, spot) = (token.expose().replace("${", "$${"), Spot::default());
                admin.value.token = Text { raw, spot }.into();
            }
            let leaves = |At { value, spot }: At<file::ServerTls>| {
                let entries = value.certificates.at_least_one("certificates", spot)?;
                let each = entries
                    .into_iter()
                    .map(|it| certificates::leaves(it, scope));
                each.collect::<Result<Vec<_>, _>>().map(|all| all.concat())
            };
            let certificates = admin.value.tls.0.take().map(leaves).transpose()?;
            let Admin { address, token, .. } = convert::admin(admin, scope)?;
            Ok(Self {
                address,
                token,
                certificates,
            })
        })
    }
}

impl ClientTls {
    pub fn from_flags(
        ca: Option<&Path>,
        cert: Option<&Path>,
        key: Option<&Path>,
    ) -> Result<Self, Error> {
        let mut flags = Flags::default();
        let section = file::ClientTls {
            ca: flags.optional("--ca", ca.map(Path::display)),
            cert: flags.optional("--cert", cert.map(Path::display)),
            key: flags.optional("--key", key.map(Path::display)),
            ..Default::default()
        };
        convert::tls::client(At::nowhere(section), &Scope::default()).map_err(|it| flags.blame(it))
    }
}
