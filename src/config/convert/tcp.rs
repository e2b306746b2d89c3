//! A listener's `tcp`.

use std::collections::HashMap;

use super::Unique;
use super::pools::index_of;
use super::routes::{host_pattern, networks};
use crate::config::error::{Problem, Result, ensure};
use crate::config::file;
use crate::config::scope::Scope;
use crate::config::value::boolean;
use crate::config::yaml::{At, Text};
use crate::config::{
    Access, AffinityMode, Balance, ClientPolicies, HostPattern, Pool, ServerTls, Tcp, TcpRoute,
};

pub fn tcp(
    At { value, spot }: At<file::Tcp>,
    tls: Option<&ServerTls>,
    pools: &[Pool],
    scope: &Scope,
) -> Result<Tcp> {
    let has_tls = tls.is_some();
    let file::Tcp {
        pool,
        sni,
        alpn,
        allow,
        deny,
        close_on_down,
    } = value;
    if pool.0.is_none() && sni.0.is_empty() {
        return Err(Problem::new("`tcp` needs `pool` or `sni`").at(spot));
    }
    let (mut by_name, mut seen) = (Vec::new(), Unique::new());
    for (name, route) in sni.0 {
        let pattern = scope.read(&name, host_pattern)?;
        seen.claim(pattern.to_string(), name.spot, "this name is given twice")?;
        let route = route.section(|pool| file::SniRoute {
            pool: pool.into(),
            ..Default::default()
        })?;
        by_name.push((pattern, sni_route(route, has_tls, pools, scope)?));
    }
    let default = (pool.0.as_ref()).map(|name| route(name, has_tls, pools, scope));
    let offered_at = alpn.spot();
    let tcp = Tcp {
        by_name,
        default: default.transpose()?,
        alpn: scope.each(alpn, protocol)?.unwrap_or_default(),
        access: Access {
            allow: networks(allow, false, scope)?,
            deny: networks(deny, true, scope)?,
        },
        close_on_down: scope.or(&close_on_down, "false", boolean)?,
    };
    if let Some(tls) = tls {
        check_client_policies(&tcp, &tls.clients, pools).map_err(|it| it.at(spot))?;
    }
    match offered_at.filter(|_| !tcp.routes().any(|it| it.ends_tls)) {
        Some(spot) => Err(Problem::new("`alpn` is for connections whose TLS ends here").at(spot)),
        None => Ok(tcp),
    }
}

/// A client chooses the name that it asks for, and TCP has no `Host` to check that against.
fn check_client_policies(tcp: &Tcp, clients: &ClientPolicies, pools: &[Pool]) -> Result<()> {
    let example = |pattern: &HostPattern| pattern.to_string().replace('*', "\0");
    let policy_of = |name: &str| clients.policies[clients.index_for(name.as_bytes())].as_ref();
    for (pattern, _) in &clients.hosts {
        let name = example(pattern);
        if policy_of(&name).is_some() && tcp.route(Some(&name)).is_some_and(|it| !it.ends_tls) {
            let cause =
                format!("{pattern} passes unopened, so its `client_ca` would never be checked");
            return Err(Problem::new(cause).help("add `terminate: true`, or let its backend check"));
        }
    }
    let patterns = (clients.hosts.iter().map(|it| &it.0)).chain(tcp.by_name.iter().map(|it| &it.0));
    let names = patterns.map(|it| Some(example(it))).chain([None]);
    let mut needs_certificate = HashMap::new();
    for name in names {
        let Some(route) = tcp.route(name.as_deref()).filter(|it| it.ends_tls) else {
            continue;
        };
        let is_required = policy_of(&name.unwrap_or_default()).is_some_and(|it| it.is_required);
        if *needs_certificate.entry(route.pool).or_insert(is_required) != is_required {
            let pool = &pools[route.pool].name;
            let cause = format!(
                "pool `{pool}` needs a client certificate under one name, and none under another"
            );
            return Err(Problem::new(cause).help("set `client_ca` for the whole listener, or reach the pool by that name alone, in `sni`"));
        }
    }
    Ok(())
}

fn sni_route(
    At { value, spot }: At<file::SniRoute>,
    has_tls: bool,
    pools: &[Pool],
    scope: &Scope,
) -> Result<TcpRoute> {
    let file::SniRoute { pool, terminate } = value;
    let (name, ends_tls) = (
        pool.required("pool", spot)?,
        scope.or(&terminate, "false", boolean)?,
    );
    if ends_tls && !has_tls {
        terminate.forbid("`terminate` needs the listener's `tls`")?;
    }
    let route = route(&name, ends_tls, pools, scope)?;
    let pool = &pools[route.pool];
    let encrypts = pool.backends.iter().any(|it| it.tls)
        || pool.discovery.as_ref().is_some_and(|it| it.tls.is_some());
    if encrypts && !ends_tls {
        let cause = "this name's TLS passes unopened, and the pool would wrap it in its own";
        let advice = "if the pool's `tls` is for its probes, add `health: {tls: only}`";
        return Err(Problem::new(cause).at(name.spot).help(advice));
    }
    Ok(route)
}

fn route(name: &Text, ends_tls: bool, pools: &[Pool], scope: &Scope) -> Result<TcpRoute> {
    let index = index_of(name, pools, scope)?;
    let pool = &pools[index];
    if (pool.affinity.as_ref()).is_some_and(|it| it.mode != AffinityMode::Address) {
        let problem = Problem::new("this pool's `affinity` reads HTTP, so it has no effect on TCP");
        scope.warn(
            problem
                .at(name.spot)
                .help("use `affinity: {mode: address}`"),
        );
    }
    if matches!(pool.balance, Balance::Hash(Some(_))) {
        let cause = "this pool's `hash` reads HTTP, so TCP is hashed by the client's address";
        scope.warn(Problem::new(cause).at(name.spot));
    }
    Ok(TcpRoute {
        pool: index,
        ends_tls,
    })
}

fn protocol(text: &str) -> Result<String> {
    ensure(text.len() <= 255, "a protocol's name is at most 255 bytes").map(|()| text.into())
}
