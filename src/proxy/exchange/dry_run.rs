//! An exchange taken as far as it goes with no backend, no pin and no stored response.

use std::path::PathBuf;

use super::{Exchange, Purpose};
use crate::config::Action;
use crate::http_cache::{Report, Requester};
use crate::proxy::Failure;
use crate::proxy::actions::files::{self, Choice};
use crate::proxy::actions::redis_key;
use crate::proxy::downstream::NoClient;
use crate::upstream::client::RequestHead;
use crate::wire::Fields;

pub struct DryRun {
    pub route: Option<usize>,
    pub decision: Decision,
    /// The file that the reply is.
    pub file: Option<PathBuf>,
    /// If it came as far as a cache: what that did, and whom it took the client for.
    pub cache: Option<(Report, Requester)>,
}

pub enum Decision {
    Forward {
        target: Vec<u8>,
        fields: Fields,
    },
    /// A stored response will do, and nothing else.
    CacheOnly,
    Reply {
        status: u16,
        fields: Fields,
    },
    ReadKey(Vec<u8>),
    Refusal(Failure),
}

impl Exchange {
    /// For a snapshot whose pools have no members, and whose keyspaces are not in service.
    pub async fn dry_run(&mut self) -> DryRun {
        self.purpose = Purpose::DryRun;
        let decision = match self.request_filter(&mut NoClient::default()).await {
            Ok(Some(_)) if let Some(failure) = self.outcome.failure => Decision::Refusal(failure),
            Ok(Some(reply)) => {
                let (status, mut fields) = (reply.head.status.as_u16(), Fields::default());
                self.response_filter(&reply.head);
                self.response_fields(&reply.head, &mut fields);
                Decision::Reply { status, fields }
            }
            // These refusals are only for want of what a running balancer has.
            Ok(None) | Err(Failure::NoBackend | Failure::SessionUnknown | Failure::SessionLost) => {
                Decision::Forward {
                    target: self.target().into(),
                    fields: self.upstream_fields(),
                }
            }
            Err(Failure::NotCached) => Decision::CacheOnly,
            Err(Failure::NoRoute) => self.key_to_read().unwrap_or_else(Decision::Refusal),
            Err(failure) => Decision::Refusal(failure),
        };
        let rule = self.pool_index().and_then(|it| self.snapshot.affinity(it));
        let requester = self.requester(rule.as_deref().map(|rule| &**rule));
        // A tunnel is refused before its route is looked at.
        let is_tunnel = matches!(decision, Decision::Refusal(Failure::TunnelRefused));
        DryRun {
            file: self.file_served(&decision).await,
            route: self.route_index.filter(|_| !is_tunnel),
            decision,
            cache: self.report.map(|report| (report, requester)),
        }
    }

    async fn file_served(&self, decision: &Decision) -> Option<PathBuf> {
        let is_served =
            matches!(decision, Decision::Reply { .. }) && self.outcome.failure.is_none();
        let route = self.route().filter(|_| is_served)?;
        let settings = route.files.as_deref()?;
        match files::choose(self, route, settings).await.ok()?? {
            Choice::File(_, name) => Some(settings.root.join(name)),
            Choice::AddSlash => None,
        }
    }

    fn key_to_read(&self) -> Result<Decision, Failure> {
        let route = self.route().ok_or(Failure::NoRoute)?;
        let Action::Redis { keyspace, base, .. } = &route.action else {
            return Err(Failure::NoRoute);
        };
        let key = redis_key::key(self, base)?;
        if !keyspace.allows(&key) {
            return Err(Failure::KeyForbidden);
        }
        Ok(Decision::ReadKey(key.into()))
    }
}
