//! An exchange taken as far as it goes with no backend, no pin and no stored response.

use super::{Admission, Exchange};
use crate::config::Action;
use crate::http_cache::{Asker, Report};
use crate::proxy::Failure;
use crate::routing::below_segments;
use crate::wire::{Fields, Reply};

pub struct Rehearsal {
    pub route: Option<usize>,
    pub fate: Fate,
    /// If it came as far as a cache: what that did, and whom it took the client for.
    pub cache: Option<(Report, Asker)>,
    /// The address that limits, hashes and logs go by.
    pub client: String,
}

pub enum Fate {
    Forward {
        target: Vec<u8>,
        fields: Fields,
    },
    /// A stored response will do, and nothing else.
    CacheOnly,
    Reply(Reply),
    ReadKey(Vec<u8>),
    Refusal(Failure),
}

impl Exchange {
    /// For a snapshot whose pools have no members, and whose keyspaces are not in service.
    pub async fn rehearse(&mut self) -> Rehearsal {
        let fate = match self.admit().await {
            Ok(Admission::Reply(reply)) => Fate::Reply(reply),
            // These refusals are only for want of what a running balancer has.
            Ok(Admission::Forward | Admission::Answer(_))
            | Err(Failure::NoBackend | Failure::SessionUnknown | Failure::SessionLost) => {
                Fate::Forward {
                    target: self.target().into(),
                    fields: self.forwarded(),
                }
            }
            Err(Failure::NotCached) => Fate::CacheOnly,
            Err(Failure::NoRoute) => self.rehearse_key().unwrap_or_else(Fate::Refusal),
            Err(failure) => Fate::Refusal(failure),
        };
        let rule = match self.route().map(|route| &route.action) {
            Some(&Action::Pool(pool)) => self.snapshot.affinity(pool),
            _ => None,
        };
        let asker = self.asker(rule.as_deref().map(|rule| &**rule));
        Rehearsal {
            // A tunnel is refused before its route is looked at.
            route: (self.route).filter(|_| !matches!(fate, Fate::Refusal(Failure::TunnelRefused))),
            fate,
            cache: self.report.map(|report| (report, asker)),
            client: self.client().address.clone(),
        }
    }

    fn rehearse_key(&self) -> Result<Fate, Failure> {
        let route = self.route().ok_or(Failure::NoRoute)?;
        let Action::Redis { keyspace, .. } = &route.action else {
            return Err(Failure::NoRoute);
        };
        let in_path = below_segments(self.request.path(), route.path.len());
        let key = self.key(&in_path)?;
        if !keyspace.allows(&key) {
            return Err(Failure::KeyForbidden);
        }
        Ok(Fate::ReadKey(key.into()))
    }
}
