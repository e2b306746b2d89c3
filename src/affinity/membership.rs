//! Whether a request's session is in a pool, for a route that has several.

use super::rule::Mode;
use super::{MAX_ID, Rule, WrappedIds};
use crate::wire::Request;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Membership {
    Pinned,
    /// It has the pool's cookie, which stands for none of the pool's backends.
    Orphaned,
    None,
    /// Only the store, or a hint, can tell.
    Unknown,
}

impl Rule {
    /// As far as is known without waiting.
    pub fn membership(&self, request: &Request, client: &str) -> Membership {
        if let Mode::Cookie(jar) = &self.mode {
            return jar
                .find(request)
                .map_or(Membership::None, |cookie| match cookie.member {
                    Some(_) => Membership::Pinned,
                    None => Membership::Orphaned,
                });
        }
        self.key_in(request, client)
            .map_or(Membership::None, |key| {
                match self.pins.store.cached(&key, self.ttl) {
                    Some(_) => Membership::Pinned,
                    None => Membership::Unknown,
                }
            })
    }

    pub async fn load_membership(
        &self,
        request: &Request,
        client: &str,
        wrapped: &WrappedIds,
    ) -> Membership {
        let Some(key) = self.key_in(request, client) else {
            return self.membership(request, client);
        };
        match self.load(&key, self.hint_in(request, wrapped, &key)).await {
            Ok(Some(_)) => Membership::Pinned,
            Ok(None) => Membership::None,
            Err(_) => Membership::Unknown,
        }
    }

    fn key_in(&self, request: &Request, client: &str) -> Option<String> {
        let id = self
            .id_of(request, client)
            .filter(|id| id.len() <= MAX_ID)?;
        Some(self.key(&id))
    }
}
