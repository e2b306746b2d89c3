//! The addresses that the process binds, and whom it believes there.

use std::net::SocketAddr;

use ipnet::IpNet;

use super::{TOP, tcp, tls};
use crate::config::error::{Problem, Result, Spot};
use crate::config::file::{self, List, Scalar, Shape, Short};
use crate::config::scope::Scope;
use crate::config::value::{self, boolean, listen_address, network, number, redirect_status};
use crate::config::yaml::{At, Text};
use crate::config::{Admin, Http3, HttpsRedirect, Listener, Pool};

const MAX_LISTENERS: usize = 1024;
const MIN_PUBLIC_TOKEN: usize = 16;

#[derive(Default)]
pub struct Ports(Vec<(SocketAddr, Spot)>);

impl Ports {
    fn claim(&mut self, text: &Text, scope: &Scope) -> Result<SocketAddr> {
        let address = scope.read(text, listen_address)?;
        if let Some((other, first)) = self.0.iter().find(|(other, _)| clash(address, *other)) {
            let cause = format!("this address clashes with the listener on {other}");
            return Err(Problem::new(cause).at(text.spot).first_seen(*first));
        }
        self.0.push((address, text.spot));
        Ok(address)
    }
}

fn clash(a: SocketAddr, b: SocketAddr) -> bool {
    let overlap = a.ip() == b.ip() || a.ip().is_unspecified() || b.ip().is_unspecified();
    a.port() != 0 && a.port() == b.port() && a.is_ipv4() == b.is_ipv4() && overlap
}

pub fn listeners(
    list: file::Listeners,
    trusted: &[IpNet],
    pools: &[Pool],
    ports: &mut Ports,
    scope: &Scope,
) -> Result<Vec<Listener>> {
    let list = match list.required("listeners", TOP)? {
        Shape::Text(address) => vec![Shape::Text(address)],
        Shape::List(list) => List::from(list).at_least_one("listeners", TOP)?,
        Shape::Mapping(mapping) => return Err(Problem::wrong_shape(mapping.spot)),
    };
    if let Some(extra) = list.get(MAX_LISTENERS) {
        return Err(Problem::new("there can be at most 1024 listeners").at(extra.spot()));
    }
    list.into_iter()
        .map(|entry| listener(entry, trusted, pools, ports, scope))
        .collect()
}

fn listener(
    entry: Shape<file::Listener>,
    trusted: &[IpNet],
    pools: &[Pool],
    ports: &mut Ports,
    scope: &Scope,
) -> Result<Listener> {
    let At { value, spot } = entry.section(|address| file::Listener {
        address: address.into(),
        ..Default::default()
    })?;
    let file::Listener {
        address,
        name,
        redirect_to_https,
        h2c,
        proxy_protocol,
        half_close,
        tls,
        http3,
        tcp,
    } = value;
    let address = ports.claim(&address.required("address", spot)?, scope)?;
    let tls = tls.0.map(|tls| tls::server(tls, scope)).transpose()?;
    let listener = Listener {
        address,
        name: scope.optional(&name, value::name)?,
        redirect_to_https: https_redirect(&redirect_to_https, scope)?,
        h2c: scope.or(&h2c, "false", boolean)?,
        proxy_protocol: scope.or(&proxy_protocol, "false", boolean)?,
        half_close: scope.or(&half_close, "false", boolean)?,
        http3: self::http3(&http3, scope)?,
        tcp: (tcp.0.map(|it| tcp::tcp(it, tls.as_ref(), pools, scope))).transpose()?,
        tls,
    };
    if !listener.serves_http() {
        let cause = "this key is for HTTP, and with this `tcp` the listener serves none";
        h2c.forbid(cause).and(half_close.forbid(cause))?;
        redirect_to_https.forbid(cause).and(http3.forbid(cause))?;
    }
    if listener.http3.is_some() && listener.tls.is_none() {
        http3.forbid("`http3` needs `tls`")?;
    }
    if listener.h2c && listener.tls.is_some() {
        h2c.forbid("`h2c` is HTTP/2 without TLS; a TLS listener offers HTTP/2 already")?;
    }
    if listener.redirect_to_https.is_some() && listener.tls.is_some() {
        redirect_to_https.forbid("a TLS listener serves HTTPS already")?;
    }
    if listener.proxy_protocol && trusted.is_empty() {
        proxy_protocol.forbid("`proxy_protocol` needs `trusted_proxies`")?;
    }
    Ok(listener)
}

fn http3(key: &Short<file::Http3>, scope: &Scope) -> Result<Option<Http3>> {
    match &key.0 {
        None => Ok(None),
        Some(Shape::Text(text)) => Ok(scope.read(text, boolean)?.then_some(Http3 { port: None })),
        Some(Shape::Mapping(At {
            value: file::Http3 { port },
            ..
        })) => {
            let port = scope.optional(port, number(1..=65_535))?;
            Ok(Some(Http3 { port }))
        }
        Some(Shape::List(list)) => Err(Problem::wrong_shape(list.spot)),
    }
}

fn https_redirect(
    key: &Short<file::HttpsRedirect>,
    scope: &Scope,
) -> Result<Option<HttpsRedirect>> {
    let no_status = Scalar::default();
    let (port, status) = match &key.0 {
        None => return Ok(None),
        Some(Shape::Text(text)) => match scope.read(text, boolean) {
            Ok(false) => return Ok(None),
            Ok(true) => (None, &no_status),
            Err(_) => (Some(scope.read(text, https_port)?), &no_status),
        },
        Some(Shape::Mapping(At { value, .. })) => {
            let file::HttpsRedirect { port, status } = value;
            (scope.optional(port, number(1..=65_535))?, status)
        }
        Some(Shape::List(list)) => return Err(Problem::wrong_shape(list.spot)),
    };
    let status = scope.or(status, "308", redirect_status)?;
    Ok(Some(HttpsRedirect { port, status }))
}

fn https_port(text: &str) -> Result<u16> {
    if let Ok(status) = redirect_status(text) {
        let advice = format!("for the status, write `{{status: {status}}}`");
        return Err(Problem::new("a number here is a port").help(advice));
    }
    number(1..=65_535)(text).map_err(|_| Problem::new("expected `true`, `false` or a port"))
}

pub fn trusted_proxies(list: &[Text], scope: &Scope) -> Result<Vec<IpNet>> {
    list.iter().map(|text| scope.read(text, network)).collect()
}

pub fn admin(
    At { value, spot }: At<file::Admin>,
    ports: &mut Ports,
    scope: &Scope,
) -> Result<Admin> {
    let file::Admin {
        address,
        token,
        tls,
    } = value;
    let written = address.required("address", spot)?;
    let address = ports.claim(&written, scope)?;
    let token = scope.optional(&token, value::bearer_token)?;
    let is_public = !address.ip().to_canonical().is_loopback();
    if is_public && (token.as_ref()).is_some_and(|it| it.expose().len() < MIN_PUBLIC_TOKEN) {
        let cause =
            "this token is under 16 characters, and anyone who can reach the address may guess it";
        let advice = "make one with `openssl rand -hex 24`, and write `token: ${ADMIN_TOKEN}`";
        scope.warn_here(Problem::new(cause).help(advice));
    }
    if is_public && token.is_none() {
        return Err(
            Problem::new("an admin address that is not loopback needs a `token`")
                .at(written.spot)
                .help("add `token: ${ADMIN_TOKEN}`, or listen on 127.0.0.1"),
        );
    }
    if let Some(At { value, .. }) = &tls.0 {
        let cause = "only a listener has this key";
        value.acme.forbid(cause)?;
        if let Some(host) = value.hosts.first() {
            return Err(Problem::new(cause).at(host.spot));
        }
    }
    let tls = tls.0.map(|it| tls::server(it, scope)).transpose()?;
    Ok(Admin {
        address,
        token,
        tls,
    })
}
