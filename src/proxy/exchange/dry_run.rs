//! An exchange taken as far as it goes with no backend, no pin and no stored response.

use std::path::PathBuf;
use std::time::Duration;

use tokio::time::Instant;

use super::{Exchange, Purpose};
use crate::config::Action;
use crate::http_cache::{Query, Refusal, Report};
use crate::proxy::Failure;
use crate::proxy::actions::files::{self, Choice};
use crate::proxy::actions::redis_key;
use crate::proxy::downstream::NoClient;
use crate::upstream::client::RequestHead;
use crate::wire::{Fields, Response};

pub struct DryRun {
    pub route: Option<usize>,
    pub decision: Decision,
    /// The file that the reply is.
    pub file: Option<PathBuf>,
    /// If it came as far as a cache: what that did.
    pub report: Option<Report>,
    /// If the cache was consulted.
    pub query: Option<Query>,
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
            Ok(None)
            | Err(
                Failure::NoBackend
                | Failure::SessionUnknown
                | Failure::SessionLost
                | Failure::BackendUnknown,
            ) => Decision::Forward {
                target: self.target().into(),
                fields: self.upstream_fields(),
            },
            Err(Failure::NotCached) => Decision::CacheOnly,
            Err(Failure::NoRoute) => self.key_to_read().unwrap_or_else(Decision::Refusal),
            Err(failure) => Decision::Refusal(failure),
        };
        // A tunnel is refused before its route is looked at.
        let is_tunnel = matches!(decision, Decision::Refusal(Failure::TunnelRefused));
        DryRun {
            file: self.file_served(&decision).await,
            route: self.route_index.filter(|_| !is_tunnel),
            decision,
            report: self.report,
            query: self.explained.take().map(|query| *query),
        }
    }

    /// For how long the cache would keep this answer to the request fresh.
    pub fn would_store(&self, query: &Query, head: &Response) -> Result<Duration, Refusal> {
        let draft = self.draft(query, &self.upstream_fields(), Instant::now(), head)?;
        let settings = &self.snapshot.config.caches.response;
        let most = settings
            .disk
            .as_ref()
            .map_or(0, |it| it.size)
            .max(settings.max_object);
        let is_sliced = self.cache_rules().is_some_and(|it| it.slice.is_some());
        if head.length.is_some_and(|length| length > most) && !is_sliced {
            return Err(Refusal::TooLarge);
        }
        Ok(draft.time_to_live())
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
