//! What a route's conditions can ask about a request.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::net::IpAddr;

use http::Method;

use crate::config::{Condition, HttpsRedirect, KeySource, Listener, Route, ValueTest};
use crate::path::normalise;
use crate::wire::Request;

pub struct Facts<'a> {
    pub request: &'a Request,
    /// `None` if a proxy has not said whom it speaks for.
    client: Option<IpAddr>,
    secure: bool,
    listener: Option<&'a Listener>,
    /// A proxy in front may have ended TLS already, and would be sent round in a circle.
    is_redirected: bool,
    path: OnceCell<Cow<'a, [u8]>>,
}

impl<'a> Facts<'a> {
    pub fn new(
        request: &'a Request,
        client: Option<IpAddr>,
        secure: bool,
        listener: Option<&'a Listener>,
    ) -> Self {
        Self {
            request,
            client,
            secure,
            listener,
            is_redirected: !secure && listener.is_some_and(|it| it.redirect_to_https.is_some()),
            path: OnceCell::new(),
        }
    }

    /// The same request, as if this were its normal path.
    pub fn with_path<'b>(&'b self, normal: &'b [u8]) -> Facts<'b> {
        Facts {
            path: Cow::Borrowed(normal).into(),
            ..Facts::new(self.request, self.client, self.secure, self.listener)
        }
    }

    /// The same request, on a listener that does not redirect.
    pub fn without_redirect(&self) -> Facts<'_> {
        Facts {
            is_redirected: false,
            ..self.with_path(self.path())
        }
    }

    /// In its normal form, which is worked out only if a route needs it.
    pub fn path(&self) -> &[u8] {
        self.path.get_or_init(|| normalise(self.request.path()))
    }

    /// Set if the request is redirected, unless a route names its listener.
    pub fn redirect_to_https(&self) -> Option<HttpsRedirect> {
        self.listener?
            .redirect_to_https
            .filter(|_| self.is_redirected)
    }

    /// Its host is not looked at.
    pub fn matches(&self, route: &Route) -> bool {
        route.matcher.path.matches(self.path()) && self.meets_conditions_of(route)
    }

    /// Whether all holds that the route asks for besides a host and a path.
    pub fn meets_conditions_of(&self, route: &Route) -> bool {
        !self.is_redirected_past(route) && self.unmet_condition(route).is_none()
    }

    pub fn is_redirected_past(&self, route: &Route) -> bool {
        self.is_redirected && route.matcher.listeners().is_none()
    }

    pub fn unmet_condition<'r>(&self, route: &'r Route) -> Option<&'r Condition> {
        (route.matcher.conditions.iter()).find(|condition| !self.meets(condition, route))
    }

    pub fn meets_all(&self, conditions: &[Condition], route: &Route) -> bool {
        conditions.iter().all(|it| self.meets(it, route))
    }

    fn meets(&self, condition: &Condition, route: &Route) -> bool {
        match condition {
            Condition::Listener(names) => {
                (self.listener.and_then(|it| it.name.as_ref())).is_some_and(|it| names.contains(it))
            }
            Condition::Method(methods) => {
                // Some backends take `post` for `POST`, so it must meet the same guards.
                let method = self.method_for(route);
                methods
                    .iter()
                    .any(|it| it.as_bytes().eq_ignore_ascii_case(method))
            }
            Condition::Path(pattern) => pattern.matches(self.path()),
            Condition::Value(KeySource::Header(name), test) => {
                passes(test, self.request.header(name))
            }
            Condition::Value(KeySource::Cookie(name), test) => {
                passes(test, self.request.cookies(name))
            }
            Condition::Value(KeySource::Query(name), test) => {
                passes(test, self.request.parameters(name))
            }
            Condition::Client(networks) => {
                self.client.and_then(|ip| networks.closest(ip)).is_some()
            }
            Condition::Secure(secure) => self.secure == *secure,
            Condition::Not(all) => !self.meets_all(all, route),
        }
    }

    /// A route with `cors` also answers the preflights for its methods.
    fn method_for(&self, route: &Route) -> &[u8] {
        let is_preflight = route.cors.is_some() && self.request.method == Method::OPTIONS;
        let asked_about = is_preflight
            .then(|| self.request.preflight_method())
            .flatten();
        asked_about.unwrap_or(self.request.method.as_str().as_bytes())
    }
}

/// Of several values under one name, any will do.
fn passes(test: &ValueTest, mut values: impl Iterator<Item: AsRef<[u8]>>) -> bool {
    match test {
        ValueTest::OneOf(texts) => {
            values.any(|it| texts.iter().any(|text| text.as_bytes() == it.as_ref()))
        }
        ValueTest::Regex(regex) => values.any(|it| regex.is_match(it.as_ref())),
        ValueTest::Present(is_wanted) => values.next().is_some() == *is_wanted,
    }
}
