//! The members of a pool.

use super::Unique;
use super::backend_address::Target;
use crate::config::error::{Problem, Result};
use crate::config::file::{self, Shape};
use crate::config::scope::Scope;
use crate::config::value::{self, boolean, number};
use crate::config::yaml::At;
use crate::config::{Address, Backend, ClientTls};

pub fn backends(
    list: Vec<Shape<file::Backend>>,
    pool_tls: Option<&ClientTls>,
    scope: &Scope,
) -> Result<Vec<Backend>> {
    if let Some(extra) = list.get(Backend::MAX_IN_POOL) {
        return Err(Problem::new("a pool can have at most 65,535 backends").at(extra.spot()));
    }
    let mut names = Unique::new();
    list.into_iter()
        .map(|entry| {
            let spot = entry.spot();
            let backend = backend(entry, pool_tls, scope)?;
            names.claim(
                backend.name.clone(),
                spot,
                "two backends of this pool have the same name or address",
            )?;
            Ok(backend)
        })
        .collect()
}

fn backend(
    entry: Shape<file::Backend>,
    pool_tls: Option<&ClientTls>,
    scope: &Scope,
) -> Result<Backend> {
    let At { value, spot } = entry.section(|address| file::Backend {
        address: address.into(),
        ..Default::default()
    })?;
    let file::Backend {
        address,
        name,
        weight,
        drain,
        backup,
    } = value;
    let target = scope.read(&address.required("address", spot)?, |text| {
        Target::parse(text, scope)
    })?;
    let lacks_server_name = pool_tls.is_some_and(|tls| tls.verify && tls.server_name.is_none());
    if lacks_server_name && matches!(target.address, Address::Unix(_)) {
        return Err(Problem::new("TLS over a Unix socket needs `tls.server_name`").at(spot));
    }
    Ok(Backend {
        name: scope
            .optional(&name, value::name)?
            .unwrap_or(target.default_name),
        address: target.address,
        tls: target.tls.unwrap_or(pool_tls.is_some()),
        weight: scope.or(&weight, "1", number(1..=Backend::MAX_WEIGHT))?,
        drain: scope.or(&drain, "false", boolean)?,
        level: scope.or(&backup, "false", boolean)?.into(),
        instance: None,
    })
}
