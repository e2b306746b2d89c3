//! Keeps credentials out of an explanation, which may well be pasted somewhere.

use super::{Header, text};
use crate::config::{AffinityMode, Balance, KeySource, Route, is_secret_word};
use crate::routing::Snapshot;
use crate::telemetry::access_log::masked;
use crate::template::{Template, Variable};
use crate::wire::{Field, Known, Request};

/// Parts of names that are harmless in a config, and mark a credential in a request.
const USUAL: [&str; 6] = ["cookie", "credential", "jwt", "key", "session", "sig"];

/// The names, beyond those that look secret, whose values tell one client from another.
pub struct Redactor {
    headers: Vec<String>,
    parameters: Vec<String>,
}

impl Redactor {
    pub fn new(snapshot: &Snapshot) -> Self {
        let mut redactor = Self {
            headers: Vec::new(),
            parameters: snapshot.secret_parameters.clone(),
        };
        for pool in &snapshot.config.pools {
            if let Some(AffinityMode::Learn(source) | AffinityMode::Assign(source)) =
                pool.affinity.as_ref().map(|affinity| &affinity.mode)
            {
                redactor.add(source);
            }
            if let Balance::Hash(Some(source)) = &pool.balance {
                redactor.add(source);
            }
        }
        let routes = snapshot.config.routes.iter();
        let counted_by = routes.filter_map(|route| route.rate_limit.as_ref()?.header.clone());
        redactor.headers.extend(counted_by);
        redactor
    }

    fn add(&mut self, source: &KeySource) {
        match source {
            KeySource::Header(name) => self.headers.push(name.clone()),
            KeySource::Query(name) => self.parameters.push(name.clone()),
            KeySource::Cookie(_) => {}
        }
    }

    pub fn url(&self, url: &[u8]) -> String {
        let parts = url.split(|b| b"?&;".contains(b)).skip(1);
        let names = parts.filter_map(|part| part.split(|&b| b == b'=').next().map(text));
        let mut secret: Vec<_> = names.filter(|name| looks_secret(name)).collect();
        secret.extend_from_slice(&self.parameters);
        text(&masked(url, &secret))
    }

    /// For a field that the backend gets.
    pub fn header(&self, field: &Field, request: &Request, route: Option<&Route>) -> Header {
        let name = text(field.name);
        let is_it = |other: &String| other.eq_ignore_ascii_case(&name);
        let edits = route.map(|route| &route.request_headers);
        let values = || edits.iter().flat_map(|it| it.values_of(&name));
        let is_of_backend =
            |it: &Variable| matches!(it, Variable::BackendAddress | Variable::BackendName);
        let names_backend = || values().flat_map(Template::variables).any(is_of_backend);
        let withheld = match field.known {
            Known::Host if field.value.is_empty() => Some("the backend's address"),
            Known::Host if names_backend() => Some("depends on the backend"),
            Known::Host => None,
            // The file's values cannot be told from its secrets.
            _ if values().next().is_some() => Some("set by the route"),
            _ if looks_secret(&name) || self.headers.iter().any(is_it) => Some("hidden"),
            Known::XRequestId if request.fields.get(field.known) != Some(field.value) => {
                Some("generated")
            }
            _ => None,
        };
        Header {
            value: withheld.is_none().then(|| self.url(field.value)),
            name,
            withheld,
        }
    }
}

fn looks_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    is_secret_word(&name) || USUAL.iter().any(|part| name.contains(part))
}
