//! The certificates, keys and authorities that the file names.

use std::path::{Path, PathBuf};

use glob::Pattern;

use crate::config::error::{Problem, Result, Spot, ensure};
use crate::config::file::{self, Scalar};
use crate::config::pem::{Chain, key_beside};
use crate::config::scope::Scope;
use crate::config::source::read_named_text;
use crate::config::yaml::At;
use crate::config::{Certificate, Identity, Secret};

/// Within a directory. The last two are how Certbot and Kubernetes lay certificates out.
const PATTERNS: [&str; 4] = ["*.pem", "*.crt", "*/fullchain.pem", "*/tls.crt"];

pub fn of_server(
    At { value, spot }: At<file::Certificate>,
    scope: &Scope,
) -> Result<Vec<Certificate>> {
    let file::Certificate { cert, key, dir } = value;
    let Some(dir) = dir.0 else {
        return Ok(vec![pair(cert, key, spot, scope, Chain::server_key)?]);
    };
    let cause = "give `dir`, or else `cert` and `key`";
    cert.forbid(cause).and(key.forbid(cause))?;
    scope.read(&dir, |dir| {
        let read = |path: PathBuf| {
            let name = format!("{}: ", path.display());
            let named = |problem: Problem| Problem::new(name.clone() + &problem.cause);
            let chain = chain(&path, scope).map_err(named)?;
            if let Some(fault) = chain.fault_in_time() {
                scope.warn_here(named(Problem::new(fault)));
            }
            let key = text(&key_beside(&path), scope).and_then(|it| chain.server_key(&it));
            Ok(chain.with_key(key.map_err(named)?, path))
        };
        in_directory(dir, scope)?.into_iter().map(read).collect()
    })
}

/// The PEM of each first certificate, for which no key is read.
pub fn leaves(At { value, spot }: At<file::Certificate>, scope: &Scope) -> Result<Vec<u8>> {
    let paths = match &value.dir.0 {
        Some(dir) => scope.read(dir, |dir| in_directory(dir, scope))?,
        None => vec![scope.read(&value.cert.required("cert", spot)?, |it| scope.path(it))?],
    };
    let leaf = |path: &PathBuf| Ok(chain(path, scope)?.leaf.to_pem()?);
    let all: Result<Vec<_>> = paths.iter().map(leaf).collect();
    Ok(all.map_err(|problem| problem.at(spot))?.concat())
}

pub fn of_client(cert: Scalar, key: Scalar, spot: Spot, scope: &Scope) -> Result<Identity> {
    Ok(pair(cert, key, spot, scope, Chain::pkcs8_key)?.identity)
}

pub fn authorities(key: &Scalar, scope: &Scope) -> Result<Option<Vec<u8>>> {
    scope.optional(key, |path| Ok(chain(&scope.path(path)?, scope)?.pem))
}

/// One that is out of date is only warned of, so that it cannot keep every other site down.
fn pair(
    cert: Scalar,
    key: Scalar,
    spot: Spot,
    scope: &Scope,
    read_key: fn(&Chain, &str) -> Result<Secret>,
) -> Result<Certificate> {
    let (cert, key) = (cert.required("cert", spot)?, key.required("key", spot)?);
    let path = scope.read(&cert, |path| scope.path(path))?;
    let chain = chain(&path, scope).map_err(|problem| problem.at(cert.spot))?;
    if let Some(fault) = chain.fault_in_time() {
        scope.warn(Problem::new(fault).at(cert.spot));
    }
    let key = scope.read(&key, |path| {
        read_key(&chain, &text(&scope.path(path)?, scope)?)
    })?;
    Ok(chain.with_key(key, path))
}

fn in_directory(dir: &str, scope: &Scope) -> Result<Vec<PathBuf>> {
    let dir = scope.path(dir)?;
    ensure(dir.is_dir(), "there is no such directory")?;
    let (dir, mut found) = (Pattern::escape(&dir.to_string_lossy()), Vec::new());
    for pattern in PATTERNS {
        let listed = (scope.inputs.borrow_mut()).add_pattern(&format!("{dir}/{pattern}"));
        found
            .extend(listed.map_err(|cause| Problem::new(format!("it cannot be listed: {cause}")))?);
    }
    found.retain(|path| !path.to_string_lossy().ends_with("-key.pem"));
    found.sort();
    Ok(found)
}

fn chain(path: &Path, scope: &Scope) -> Result<Chain> {
    Chain::parse(&text(path, scope)?, &mut scope.certificates.borrow_mut())
}

fn text(path: &Path, scope: &Scope) -> Result<String> {
    scope.inputs.borrow_mut().add_file(path);
    read_named_text(path)
}
