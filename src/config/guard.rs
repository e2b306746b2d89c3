//! Who may use a route.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::{Action, HeaderEdits, Networks, Route, Secret};
use crate::template::Template;

/// A guard is `allow`, `deny`, `auth`, or a `respond` with an error status.
impl Route {
    pub fn is_guarded(&self) -> bool {
        self.access.is_restricted() || self.auth.is_some() || self.refusal().is_some()
    }

    /// Whether it may refuse a request that `other` serves.
    pub fn guards_more_than(&self, other: &Self) -> bool {
        let is_page_for_no_route =
            self.refusal() == Some(StatusCode::NOT_FOUND) && self.matcher.is_catch_all();
        (self.refusal().is_some() && !is_page_for_no_route)
            || self.access.is_stricter_than(&other.access)
            || (self.auth.is_some() && self.auth != other.auth)
    }

    /// The error with which it answers every request.
    pub fn refusal(&self) -> Option<StatusCode> {
        let Action::Respond(page) = &self.action else {
            return None;
        };
        page.status.filter(|it| *it >= StatusCode::BAD_REQUEST)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Access {
    pub allow: Option<Arc<Networks>>,
    pub deny: Option<Arc<Networks>>,
}

impl Access {
    pub fn is_restricted(&self) -> bool {
        self.allow.is_some() || self.deny.is_some()
    }

    pub fn admits_nobody(&self) -> bool {
        match (&self.allow, &self.deny) {
            (Some(allowed), _) => allowed.is_empty(),
            (None, denied) => {
                (denied.as_ref()).is_some_and(|it| it.has_all_of(&Networks::everyone()))
            }
        }
    }

    /// Whether it may refuse a client that `other` admits.
    pub fn is_stricter_than(&self, other: &Self) -> bool {
        let is_denied_too = |ours: &Arc<Networks>| {
            (other.deny.as_ref()).is_some_and(|it| it == ours || it.has_all_of(ours))
        };
        (self.allow.is_some() && self.allow != other.allow)
            || !self.deny.as_ref().is_none_or(is_denied_too)
    }

    /// The smallest network that holds the client decides, and `deny` wins a tie. `None` is a client
    /// whose address is not known, and which could be any.
    pub fn admits(&self, client: Option<IpAddr>) -> bool {
        let Some(ip) = client else {
            return !self.is_restricted();
        };
        let closest = |list: &Option<Arc<Networks>>| list.as_ref()?.closest(ip);
        match (closest(&self.allow), closest(&self.deny)) {
            (None, None) => self.allow.is_none(),
            (allowed, denied) => allowed > denied,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Auth {
    Basic(Arc<BasicAuth>),
    Forward(Arc<ForwardAuth>),
}

#[derive(Debug, PartialEq)]
pub struct BasicAuth {
    pub realm: String,
    /// Each user's password hash.
    pub users: Arc<HashMap<String, Secret>>,
}

#[derive(Debug, PartialEq)]
pub struct ForwardAuth {
    /// An index into [`Config::pools`](super::Config::pools).
    pub pool: usize,
    pub path: Template,
    pub request_headers: HeaderEdits,
    pub copy_headers: Vec<String>,
    /// The first of these in the auth server's answer is `auth.user`.
    pub user_headers: Vec<String>,
    pub login: Option<Template>,
    pub timeout: Duration,
    pub cache: Option<Duration>,
}

#[derive(Debug, PartialEq)]
pub struct Cors {
    /// In lower case. Each is `*`, or an origin whose host may begin with `*.`.
    pub origins: Vec<String>,
    /// `None` allows whichever is asked for, and so it is with `headers`.
    pub methods: Option<String>,
    pub headers: Option<String>,
    pub expose: Option<String>,
    pub credentials: bool,
    pub max_age: Duration,
}
