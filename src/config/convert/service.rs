//! HTTP servers that Cirque calls, and that are no backends.

use super::routes::headers::editable;
use super::tls;
use crate::config::error::{Problem, Result, ensure};
use crate::config::file::{self, Scalar, Section};
use crate::config::scope::Scope;
use crate::config::value::{boolean, header_value, http_url};
use crate::config::yaml::At;
use crate::config::{Secret, Service, Tracing};

pub fn service(
    url: &Scalar,
    default: &str,
    tls: Section<file::ClientTls>,
    scope: &Scope,
) -> Result<Service> {
    let url = scope.or(url, default, |text| {
        let url = http_url(text)?;
        let is_plain = url.query().is_none() && url.fragment().is_none();
        ensure(is_plain, "this URL takes no query").map(|()| url)
    })?;
    let is_https = url.scheme() == "https";
    if !is_https {
        tls.forbid("`tls` is for an `https://` URL")?;
    }
    let settings = tls.0.map(|it| tls::client(it, scope)).transpose()?;
    let tls = is_https.then(|| settings.unwrap_or_default());
    Ok(Service { url, tls })
}

pub fn tracing(At { value, spot }: At<file::Tracing>, scope: &Scope) -> Result<Tracing> {
    let file::Tracing {
        otlp,
        sample,
        follow_parent,
        service_name,
        headers,
        tls,
    } = value;
    let otlp = otlp.required("otlp", spot)?;
    let url_at = otlp.spot;
    let mut collector = service(&otlp.into(), "", tls, scope)?;
    if !collector.url.path().ends_with("/v1/traces") {
        collector.url = collector.url_of(&["v1", "traces"]);
    }
    if collector.url.port() == Some(4317) {
        let problem =
            Problem::new("4317 is the usual port of OTLP over gRPC, and Cirque sends HTTP");
        scope.warn(problem.at(url_at).help("the usual port for HTTP is 4318"));
    }
    let mut fields = Vec::new();
    for (name, values) in headers.0 {
        let name = scope.read(&name, editable)?;
        for text in values.texts()? {
            fields.push((name.clone(), Secret::new(scope.read(&text, header_value)?)));
        }
    }
    Ok(Tracing {
        collector,
        headers: fields,
        sample: scope.or(&sample, "1", fraction)?,
        follow_parent: scope.or(&follow_parent, "true", boolean)?,
        service_name: scope.or(&service_name, "cirque", |name| Ok(name.into()))?,
    })
}

fn fraction(text: &str) -> Result<f64> {
    let number = text.trim().parse().ok();
    (number.filter(|it| (0.0..=1.0).contains(it)))
        .ok_or_else(|| Problem::new("expected a number from 0 to 1").help("1% is `0.01`"))
}
