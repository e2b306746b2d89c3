//! A listener's `acme`, and the names that it is to order.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use url::Host;

use super::certificates::authorities;
use super::dns_server;
use crate::config::error::{Problem, Result, Spot, ensure};
use crate::config::file::{self, ACME_DIR, LETS_ENCRYPT, Shape};
use crate::config::scope::Scope;
use crate::config::value::{self, boolean, duration_or_zero, host_name, http_url, one_of};
use crate::config::yaml::{At, Text};
use crate::config::{
    Acme, Challenge, Condition, Config, DnsProvider, DnsUpdater, ExternalAccount, HostPattern,
    Issuer, Listener, Rfc2136, Route, Secret, SecretBytes, TsigAlgorithm, name_covers,
};

/// Its names and challenges are not whole until [`complete`] has seen the rest of the file.
pub fn section(At { value, spot }: At<file::Acme>, scope: &Scope) -> Result<Acme> {
    let file::Acme {
        accept_terms,
        email,
        domains,
        dir,
        directory,
        ca,
        eab,
        profile,
        challenges,
        dns,
    } = value;
    if !scope.or(&accept_terms, "false", boolean)? {
        let problem = Problem::new("`acme` needs `accept_terms: true`");
        let advice = "it says that you agree to the authority's terms of service";
        return Err(problem.at(accept_terms.spot().unwrap_or(spot)).help(advice));
    }
    let dns = dns.0.map(|it| provider(it, scope)).transpose()?;
    let challenge = |text: &str| {
        let challenge = one_of(&Challenge::ALL.map(|it| (it.name(), it)))(text)?;
        ensure(
            challenge != Challenge::Dns || dns.is_some(),
            "`dns-01` needs `dns`",
        )?;
        Ok(challenge)
    };
    let names = scope.each(domains, |it| domain(it, dns.is_some()))?;
    let issuer = Issuer {
        directory: scope.or(&directory, LETS_ENCRYPT, directory_url)?,
        ca: authorities(&ca, scope)?,
        email: scope.optional(&email, address)?,
        external_account: eab.0.map(|it| external_account(it, scope)).transpose()?,
        profile: scope.optional(&profile, value::token)?,
        dir: scope.or(&dir, ACME_DIR, |it| scope.path(it))?,
        challenges: scope.each(challenges, challenge)?.unwrap_or_default(),
        dns,
    };
    Ok(Acme {
        issuer: Arc::new(issuer),
        names: names.unwrap_or_default(),
    })
}

/// Where each listener's `acme` is written, in order, for those that have one.
pub fn spots(listeners: &file::Listeners) -> Vec<Spot> {
    let Some(Shape::List(list)) = &listeners.0 else {
        return Vec::new();
    };
    let spot = |listener: &Shape<file::Listener>| match listener {
        Shape::Mapping(it) => it.value.tls.0.as_ref()?.value.acme.spot(),
        _ => None,
    };
    list.value.iter().filter_map(spot).collect()
}

/// Adds the routes' hosts and the usual challenges to each `acme`.
pub fn complete(config: &mut Config, spots: &[Spot], scope: &Scope) -> Result<()> {
    let has_plain_listener =
        (config.listeners.iter()).any(|it| it.tls.is_none() && it.serves_http());
    let has_store = config.store.redis.is_some() || config.store.peers.is_some();
    let (mut spots, mut issuers) = (spots.iter().copied(), HashMap::new());
    for listener in &mut config.listeners {
        let names = names_to_order(listener, &config.routes);
        let Some(acme) = listener.tls.as_mut().and_then(|it| it.acme.as_mut()) else {
            continue;
        };
        let (spot, issuer) = (
            spots.next().unwrap_or_default(),
            Arc::make_mut(&mut acme.issuer),
        );
        if issuer.challenges.is_empty() {
            issuer
                .challenges
                .extend(has_plain_listener.then_some(Challenge::Http));
            issuer.challenges.push(Challenge::TlsAlpn);
            issuer
                .challenges
                .extend(issuer.dns.as_ref().map(|_| Challenge::Dns));
        }
        if names.is_empty() {
            let advice = "give a route a `host`, or list the names in `domains`";
            scope.warn(
                Problem::new("there is no name to order")
                    .at(spot)
                    .help(advice),
            );
        }
        if has_store && config.secrets.issue.is_empty() {
            let cause = "without `secret`, keys stay out of the store, \
                and each replica orders certificates of its own";
            let advice =
                "give all replicas one `secret`; authorities limit duplicates to a few a week";
            scope.warn(Problem::new(cause).at(spot).help(advice));
        }
        for name in &names {
            let (other, first) =
                (issuers.entry(name.clone())).or_insert((Arc::clone(&acme.issuer), spot));
            if *other != acme.issuer {
                let cause = format!("another listener orders {name} with other settings");
                return Err(Problem::new(cause).at(spot).first_seen(*first));
            }
        }
        acme.names = names;
    }
    Ok(())
}

fn names_to_order(listener: &Listener, routes: &[Route]) -> Vec<String> {
    let Some((tls, acme)) = (listener.tls.as_ref()).and_then(|it| Some((it, it.acme.as_ref()?)))
    else {
        return Vec::new();
    };
    let allows = |condition: &Condition| match condition {
        Condition::Listener(names) => listener.name.as_ref().is_some_and(|it| names.contains(it)),
        Condition::Secure(is_secure) => *is_secure,
        _ => true,
    };
    let now = SystemTime::now();
    let is_covered = |host: &str| {
        acme.names.iter().any(|name| name_covers(name, host))
            || (tls.certificates.iter()).any(|it| it.validity.expires > now && it.covers(host))
    };
    let is_ended_here = |host: &str| listener.tcp_route(Some(host)).is_none_or(|it| it.ends_tls);
    let needs_one = |host: &str| can_be_issued(host) && is_ended_here(host) && !is_covered(host);
    let of_tcp = (listener.tcp.iter().flat_map(|tcp| &tcp.by_name)).map(|(pattern, _)| pattern);
    let hosts = (routes.iter().map(|route| &route.matcher))
        .filter(|matcher| listener.serves_http() && matcher.conditions.iter().all(allows))
        .flat_map(|matcher| &matcher.hosts)
        .chain(of_tcp)
        .filter_map(|pattern| match pattern {
            HostPattern::Exact(host) if needs_one(host) => Some(host),
            _ => None,
        });
    let mut seen = HashSet::new();
    (acme.names.iter().chain(hosts))
        .filter(|it| seen.insert(*it))
        .cloned()
        .collect()
}

fn can_be_issued(host: &str) -> bool {
    host.contains('.')
        && !host.ends_with(".localhost")
        && !host.contains(['_', '['])
        && host.parse::<IpAddr>().is_err()
}

fn domain(text: &str, has_dns: bool) -> Result<String> {
    let parent = text.strip_prefix("*.");
    let name = host_name(parent.unwrap_or(text))?;
    ensure(
        name.parse::<IpAddr>().is_err() && !name.contains('_'),
        "a certificate is ordered for a host name, which has no `_` and is no IP address",
    )?;
    ensure(
        parent.is_none() || has_dns,
        "a wildcard needs `dns`, for the DNS-01 challenge",
    )?;
    Ok(parent.map_or(name.clone(), |_| format!("*.{name}")))
}

fn directory_url(text: &str) -> Result<String> {
    let url = http_url(text)?;
    let is_loopback = match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    };
    let is_safe = url.scheme() == "https" || is_loopback;
    ensure(is_safe, "expected an `https://` URL")?;
    Ok(url.into())
}

fn address(text: &str) -> Result<String> {
    let is_plain = !text.contains(|c: char| c.is_whitespace() || ",?".contains(c));
    ensure(is_plain && text.contains('@'), "expected one email address")?;
    Ok(text.into())
}

fn external_account(
    At { value, spot }: At<file::ExternalAccount>,
    scope: &Scope,
) -> Result<ExternalAccount> {
    let file::ExternalAccount { kid, key } = value;
    Ok(ExternalAccount {
        id: scope.read(&kid.required("kid", spot)?, |it| Ok(it.trim().into()))?,
        key: scope.read(&key.required("key", spot)?, base64_key)?,
    })
}

/// In either alphabet, padded or not, since providers differ.
fn base64_key(text: &str) -> Result<SecretBytes> {
    let text = text
        .trim()
        .trim_end_matches('=')
        .replace('+', "-")
        .replace('/', "_");
    let key = BASE64_URL_SAFE_NO_PAD.decode(text);
    key.map(SecretBytes)
        .map_err(|_| Problem::new("expected a key in base64"))
}

fn provider(At { value, spot }: At<file::AcmeDns>, scope: &Scope) -> Result<DnsProvider> {
    let file::AcmeDns {
        rfc2136,
        command,
        delay,
    } = value;
    let updater = match (rfc2136.0, command.0) {
        (Some(section), None) => DnsUpdater::Rfc2136(self::rfc2136(section, scope)?),
        (None, Some(words)) => self::command(&words, scope)?,
        _ => return Err(Problem::new("`dns` needs one of `rfc2136` and `command`").at(spot)),
    };
    let delay = scope.or(&delay, "10s", duration_or_zero)?;
    Ok(DnsProvider { updater, delay })
}

fn command(words: &At<Vec<Text>>, scope: &Scope) -> Result<DnsUpdater> {
    let empty = || Problem::new("`command` is empty").at(words.spot);
    let (program, arguments) = words.value.split_first().ok_or_else(empty)?;
    // A bare name is looked for on the PATH.
    let locate = |name: &str| {
        if name.contains('/') {
            scope.path(name)
        } else {
            Ok(name.into())
        }
    };
    let argument = |text| scope.read(text, |it| Ok(Secret::new(it)));
    Ok(DnsUpdater::Command {
        program: scope.read(program, locate)?,
        arguments: arguments.iter().map(argument).collect::<Result<_>>()?,
    })
}

fn rfc2136(At { value, spot }: At<file::Rfc2136>, scope: &Scope) -> Result<Rfc2136> {
    let file::Rfc2136 {
        server,
        zone,
        key_name,
        key,
        algorithm,
    } = value;
    let algorithms = [
        ("hmac-sha256", TsigAlgorithm::Sha256),
        ("hmac-sha384", TsigAlgorithm::Sha384),
        ("hmac-sha512", TsigAlgorithm::Sha512),
    ];
    Ok(Rfc2136 {
        server: scope.read(&server.required("server", spot)?, dns_server)?,
        zone: scope.optional(&zone, host_name)?,
        key_name: scope.read(&key_name.required("key_name", spot)?, host_name)?,
        key: scope.read(&key.required("key", spot)?, base64_key)?,
        algorithm: scope.or(&algorithm, "hmac-sha256", one_of(&algorithms))?,
    })
}
