//! A pool's source of backends, and the file that may be one.

use std::path::Path;

use super::backends::backends;
use super::service::service;
use crate::config::error::{Problem, Result, Spot};
use crate::config::file::{self, List, Scalar, Shape};
use crate::config::scope::Scope;
use crate::config::value::{self, bearer_token, host_name};
use crate::config::yaml::At;
use crate::config::{Backend, ClientTls, Consul, Discovery, Kubernetes, Source, Zone};

pub fn discovery(
    At { value, spot }: At<file::Discovery>,
    tls: Option<&ClientTls>,
    scope: &Scope,
) -> Result<Discovery> {
    let file::Discovery {
        file,
        srv,
        consul,
        kubernetes,
    } = value;
    let source = match (file.0, srv.0, consul.0, kubernetes.0) {
        (Some(path), None, None, None) => {
            let path = scope.read(&path, |path| scope.path(path))?;
            if let Err(cause) = Backend::load_all(&path, tls) {
                let cause = cause.to_string();
                let cause = cause.lines().next().unwrap_or_default();
                scope.warn_here(Problem::new(format!(
                    "this file gives no backends now: {cause}"
                )));
            }
            Source::File(path)
        }
        (None, Some(name), None, None) => Source::Srv(scope.read(&name, srv_name)?),
        (None, None, Some(keys), None) => Source::Consul(self::consul(keys, scope)?.into()),
        (None, None, None, Some(keys)) => {
            if_built(self::kubernetes(keys, scope)?).map_err(|it| it.at(spot))?
        }
        _ => {
            let cause = "give exactly one of `file`, `srv`, `consul` and `kubernetes`";
            return Err(Problem::new(cause).at(spot));
        }
    };
    let tls = tls.cloned();
    Ok(Discovery { source, tls })
}

pub fn listed_in(path: &Path, tls: Option<&ClientTls>, scope: &Scope) -> Result<Vec<Backend>> {
    let (list, spot): (List<_>, Spot) = match scope.load::<Option<file::BackendsFile>>(path)? {
        Some(Shape::List(list)) => (list.into(), Spot::default()),
        Some(Shape::Mapping(At { value, spot })) => (value.backends, spot),
        Some(Shape::Text(_)) | None => return Err(Problem::new("expected a list of backends")),
    };
    backends(list.at_least_one("backends", spot)?, tls, scope)
}

/// A trailing dot keeps the resolver from trying the search list.
fn srv_name(text: &str) -> Result<String> {
    Ok(host_name(text)? + if text.ends_with('.') { "." } else { "" })
}

fn consul(At { value, spot }: At<file::Consul>, scope: &Scope) -> Result<Consul> {
    let file::Consul {
        service: name,
        url,
        datacenter,
        tags,
        token,
        token_file,
        tls,
    } = value;
    if token.0.is_some() {
        token_file.forbid("give `token` or `token_file`, not both")?;
    }
    Ok(Consul {
        service: scope.read(&name.required("service", spot)?, value::name)?,
        agent: service(&url, "http://127.0.0.1:8500", tls, scope)?,
        datacenter: scope.optional(&datacenter, value::name)?,
        tags: scope.each(tags, |tag| Ok(tag.into()))?.unwrap_or_default(),
        token: scope.optional(&token, bearer_token)?,
        token_file: scope.optional(&token_file, |path| scope.path(path))?,
    })
}

fn kubernetes(At { value, spot }: At<file::Kubernetes>, scope: &Scope) -> Result<Kubernetes> {
    let file::Kubernetes {
        service,
        namespace,
        port,
        kubeconfig,
        context,
        prefer_zone,
        prefer_zone_of,
    } = value;
    if prefer_zone.0.is_some() {
        prefer_zone_of.forbid("give `prefer_zone` or `prefer_zone_of`, not both")?;
    }
    let text = |key: &Scalar| scope.optional(key, |text| Ok(text.to_owned()));
    let of_node = scope
        .optional(&prefer_zone_of, host_name)?
        .map(Zone::OfNode);
    Ok(Kubernetes {
        service: scope.read(&service.required("service", spot)?, object_name)?,
        namespace: scope.optional(&namespace, object_name)?,
        port: scope.optional(&port, object_name)?,
        kubeconfig: scope.optional(&kubeconfig, |path| scope.path(path))?,
        context: text(&context)?,
        preferred_zone: text(&prefer_zone)?.map(Zone::Named).or(of_node),
    })
}

#[cfg(feature = "kubernetes")]
fn if_built(settings: Kubernetes) -> Result<Source> {
    Ok(Source::Kubernetes(settings.into()))
}

#[cfg(not(feature = "kubernetes"))]
fn if_built(_: Kubernetes) -> Result<Source> {
    let advice = "build it with `cargo build --release --features kubernetes`";
    Err(Problem::new("this build cannot discover from Kubernetes").help(advice))
}

/// It goes into a path and a label selector.
fn object_name(text: &str) -> Result<String> {
    let is_valid = |b: u8| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'-';
    match text.len() <= 63 && text.bytes().all(is_valid) {
        true => Ok(text.into()),
        false => {
            let advice = (text.contains(['.', '/'])).then_some("the namespace goes in `namespace`");
            Err(
                Problem::new("expected at most 63 lower-case letters, digits and `-`")
                    .help_if(advice),
            )
        }
    }
}
