//! Where pins are kept.

use super::{peers, tls};
use crate::config::error::{Problem, Result, ensure};
use crate::config::file::{self, List, Scalar, Section};
use crate::config::scope::Scope;
use crate::config::value::{self, boolean, duration, one_of};
use crate::config::yaml::{At, Text};
use crate::config::{Ack, ClientTls, OnOutage, Redis, RedisUrl, Secret, Store, Topology};

pub const DEFAULT_PREFIX: &str = "cirque";
const NEEDS_SHARING: &str =
    "this needs Redis or peers: give `url`, `sentinel`, `cluster` or `peers`";
const ACKS: &[(&str, Ack)] = &[
    ("leader", Ack::Leader),
    ("one", Ack::One),
    ("quorum", Ack::Quorum),
];
const OUTAGES: &[(&str, OnOutage)] = &[("serve", OnOutage::Serve), ("refuse", OnOutage::Refuse)];

pub fn store(store: file::Store, scope: &Scope) -> Result<Store> {
    let file::Store {
        url,
        sentinel,
        cluster,
        peers,
        tls,
        prefix,
        timeout,
        ack,
        on_outage,
        capacity,
        follow,
    } = store;
    let mut urls = Urls {
        scope,
        any_tls: false,
    };
    let topology = urls.topology(url, sentinel, cluster)?;
    if topology.is_some() {
        peers.forbid("`peers` cannot go with `url`, `sentinel` or `cluster`")?;
    }
    let (peers, tls) = match peers.0 {
        Some(keys) => (Some(peers::peers(keys, tls, scope)?), None),
        None => (None, client_tls(tls, urls.any_tls, scope)?),
    };
    let store = Store {
        redis: topology.map(|topology| Redis { topology, tls }),
        peers,
        prefix: scope.or(&prefix, DEFAULT_PREFIX, key_prefix)?,
        timeout: scope.or(&timeout, "250ms", duration)?,
        ack: scope.or(&ack, "leader", one_of(ACKS))?,
        on_outage: scope.or(&on_outage, "serve", one_of(OUTAGES))?,
        capacity: scope.or(&capacity, "1000000", value::capacity)?,
        follow: scope.or(&follow, "true", boolean)?,
    };
    if !store.is_shared() && store.ack != Ack::Leader {
        ack.forbid(NEEDS_SHARING)?;
    } else if !store.is_shared() && store.on_outage != OnOutage::Serve {
        on_outage.forbid(NEEDS_SHARING)?;
    }
    Ok(store)
}

/// A Redis besides the store's, from its `url`, `sentinel` and `cluster`.
pub fn redis(
    (url, sentinel, cluster): (Scalar, Section<file::Sentinel>, List<Text>),
    tls: Section<file::ClientTls>,
    scope: &Scope,
) -> Result<Option<Redis>> {
    let mut urls = Urls {
        scope,
        any_tls: false,
    };
    let topology = urls.topology(url, sentinel, cluster)?;
    let tls = client_tls(tls, urls.any_tls, scope)?;
    Ok(topology.map(|topology| Redis { topology, tls }))
}

pub fn client_tls(
    tls: Section<file::ClientTls>,
    any_url_has_tls: bool,
    scope: &Scope,
) -> Result<Option<ClientTls>> {
    if !any_url_has_tls {
        tls.forbid("`tls` needs a `rediss://` URL")?;
    }
    tls.0.map(|tls| tls::client(tls, scope)).transpose()
}

/// A switch that makes replicas work together, which they do through the store.
pub fn sharing(switch: &Scalar, store: &Store, scope: &Scope) -> Result<bool> {
    scope.or(switch, "false", |text| {
        let shared = boolean(text)?;
        ensure(
            !shared || store.is_shared(),
            "sharing between replicas needs a Redis `store`, or `peers`",
        )?;
        Ok(shared)
    })
}

/// Braces would choose a key's cluster slot, and glob characters would widen a scan.
fn key_prefix(text: &str) -> Result<String> {
    let is_unsafe = |c: char| c.is_whitespace() || c.is_control() || "{}*?[]\\".contains(c);
    ensure(
        !text.contains(is_unsafe),
        "a prefix cannot hold whitespace or any of `{}*?[]\\`",
    )?;
    ensure(text.len() <= 255, "a prefix is at most 255 bytes")?;
    Ok(text.into())
}

struct Urls<'a> {
    scope: &'a Scope<'a>,
    any_tls: bool,
}

impl Urls<'_> {
    fn topology(
        &mut self,
        url: Scalar,
        sentinel: Section<file::Sentinel>,
        cluster: List<Text>,
    ) -> Result<Option<Topology>> {
        if let Some(At { spot, .. }) = cluster.0 {
            if sentinel.0.is_some() || url.0.is_some() {
                return Err(Problem::new("`cluster` cannot go with `url` or `sentinel`").at(spot));
            }
            return Ok(Some(Topology::Cluster(
                self.nodes(&cluster.at_least_one("cluster", spot)?)?,
            )));
        }
        let url = self
            .scope
            .optional(&url, |text| Url::parse(text, self.scope))?
            .map(|url| self.keep(url));
        let Some(At {
            value: file::Sentinel { master, nodes },
            spot,
        }) = sentinel.0
        else {
            return Ok(url.map(Topology::Single));
        };
        Ok(Some(Topology::Sentinel {
            master: self
                .scope
                .read(&master.required("master", spot)?, value::name)?,
            nodes: self.nodes(&nodes.at_least_one("nodes", spot)?)?,
            url,
        }))
    }

    fn nodes(&mut self, list: &[Text]) -> Result<Vec<Secret>> {
        let scope = self.scope;
        let mut first_tls = None;
        let mut node = |text: &str| {
            let url = Url::parse(text, scope)?;
            ensure(
                url.database == 0,
                "a Sentinel or Cluster node has only database 0",
            )?;
            ensure(
                *first_tls.get_or_insert(url.tls) == url.tls,
                "either every node uses `rediss://` or none does",
            )?;
            Ok(self.keep(url))
        };
        list.iter()
            .map(|text| scope.read(text, &mut node))
            .collect()
    }

    fn keep(&mut self, url: Url) -> Secret {
        self.any_tls |= url.tls;
        url.text
    }
}

pub struct Url {
    pub text: Secret,
    pub tls: bool,
    database: i64,
}

impl Url {
    pub fn parse(text: &str, scope: &Scope) -> Result<Self> {
        let text = text.trim();
        ensure(
            !text.contains('#'),
            "a Redis URL has no `#`: in a password write `%23`, and for `#insecure` use `tls: {verify: false}`",
        )?;
        let url = RedisUrl::parse(text).ok_or_else(|| {
            Problem::new(
                "expected a Redis URL, like `redis://[user:password@]host[:port][/database]`",
            )
            .help("use `rediss://` for TLS, and percent-encode `/`, `?` and `@` in a password")
        })?;
        let database = url.info.redis_settings().db();
        ensure(database >= 0, "a database number cannot be negative")?;
        (url.ignored_parts().into_iter()).for_each(|problem| scope.warn_here(problem));
        Ok(Self {
            text: Secret::new(text),
            tls: url.tls,
            database,
        })
    }
}
