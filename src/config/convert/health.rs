//! A pool's probe.

use http::Method;

use super::pools::PROTOCOLS;
use super::routes::headers::{editable, is_host};
use crate::config::error::{Problem, Result, ensure};
use crate::config::file::{self, Lines, Scalar};
use crate::config::scope::Scope;
use crate::config::value::{
    self, boolean, count, duration, header_value, host_header, number, one_of, request_target,
    status_range,
};
use crate::config::yaml::At;
use crate::config::{
    Address, Backend, Check, CheckRequest, Health, ProbeTls, Protocol, Secret, Statuses, Store,
};

const NEEDS_PATH: &str = "this key needs `path`, without which the check is only a TCP connect";
const NOT_WITH_GRPC: &str = "gRPC's health protocol leaves no choice of this key";
const GRPC_PATH: &str = "/grpc.health.v1.Health/Check";

pub fn health(
    health: file::Health,
    backends: &[Backend],
    pool_protocol: Protocol,
    store: &Store,
    scope: &Scope,
) -> Result<Health> {
    #[rustfmt::skip]
    let file::Health {
        interval, timeout, rise, fall, share,
        port, tls, protocol, proxy_protocol,
        path, grpc, method, host, headers, status, body_contains,
    } = health;
    let mut spoken = scope.optional(&protocol, one_of(PROTOCOLS))?;
    let check = if let Some(grpc) = grpc.0 {
        for key in [&path, &method, &body_contains] {
            key.forbid(NOT_WITH_GRPC)?;
        }
        status.forbid(NOT_WITH_GRPC)?;
        if spoken.replace(Protocol::Http2) == Some(Protocol::Http1) {
            protocol.forbid("gRPC needs `http2`")?;
        }
        Check::Grpc {
            request: request(Method::POST, GRPC_PATH.into(), &host, headers, scope)?,
            service: service(grpc, scope)?,
        }
    } else if let Some(path) = scope.optional(&path, request_target)? {
        let method = scope.or(&method, "GET", probe_method)?;
        if method == Method::HEAD {
            body_contains.forbid("the response to a HEAD has no body")?;
        }
        Check::Http {
            request: request(method, path, &host, headers, scope)?,
            status: Statuses(scope.each(status, status_range)?.unwrap_or(vec![200..=399])),
            body_contains: scope.optional(&body_contains, |text| Ok(text.into()))?,
        }
    } else {
        for key in [&host, &body_contains, &method, &protocol] {
            key.forbid(NEEDS_PATH)?;
        }
        status.forbid(NEEDS_PATH)?;
        if let Some((name, _)) = headers.0.first() {
            return Err(Problem::new(NEEDS_PATH).at(name.spot));
        }
        Check::Connect
    };
    if (backends.iter()).any(|it| matches!(it.address, Address::Unix(_))) {
        port.forbid("a backend on a Unix socket has no other port")?;
    }
    Ok(Health {
        interval: scope.or(&interval, "2s", duration)?,
        timeout: scope.or(&timeout, "2s", duration)?,
        rise: scope.or(&rise, "2", count)?,
        fall: scope.or(&fall, "3", count)?,
        check,
        port: scope.optional(&port, number(1..=65_535))?,
        protocol: spoken.unwrap_or(pool_protocol),
        tls: self::tls(&tls, scope)?,
        // Another port is most often another program's.
        proxy_protocol: scope
            .optional(&proxy_protocol, boolean)?
            .unwrap_or(port.0.is_none()),
        share: super::store::sharing(&share, store, scope)?,
    })
}

pub fn tls(key: &Scalar, scope: &Scope) -> Result<ProbeTls> {
    scope.or(key, "true", |text| match boolean(text) {
        Ok(true) => Ok(ProbeTls::AsTraffic),
        Ok(false) => Ok(ProbeTls::Never),
        Err(_) if text.trim().eq_ignore_ascii_case("only") => Ok(ProbeTls::Only),
        Err(_) => Err(Problem::new("expected `true`, `false` or `only`")),
    })
}

fn probe_method(text: &str) -> Result<Method> {
    let method = value::method(text)?.parse().ok();
    (method.filter(|it| it != Method::CONNECT))
        .ok_or_else(|| Problem::new("a probe cannot use this method"))
}

fn request(
    method: Method,
    path: String,
    host: &Scalar,
    headers: Lines,
    scope: &Scope,
) -> Result<CheckRequest> {
    let mut request = CheckRequest {
        method,
        path,
        host: scope.optional(host, host_header)?,
        headers: Vec::new(),
    };
    for (name, values) in headers.0 {
        let name = scope.read(&name, editable)?;
        for text in values.texts()? {
            scope.read(&text, |value| {
                if is_host(&name) {
                    let earlier = request.host.replace(host_header(value)?);
                    return ensure(earlier.is_none(), "there is only one `Host`");
                }
                let value = Secret::new(header_value(value)?);
                request.headers.push((name.clone(), value));
                Ok(())
            })?;
        }
    }
    Ok(request)
}

fn service(At { value, .. }: At<file::GrpcCheck>, scope: &Scope) -> Result<String> {
    let file::GrpcCheck { service } = value;
    // The protocol's own name for the whole server is the empty one, so people write that.
    match service.0.filter(|text| !text.raw.is_empty()) {
        Some(text) => scope.read(&text, |name| Ok(name.into())),
        None => Ok(String::new()),
    }
}
