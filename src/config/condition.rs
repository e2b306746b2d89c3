//! Which requests a route is for, and which of two routes wins.

use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;

use super::{KeySource, Networks};
use crate::path::{PathPattern, Regex};

#[derive(Clone, Debug, PartialEq)]
pub struct Matcher {
    /// At least one.
    pub hosts: Vec<HostPattern>,
    pub path: PathPattern,
    /// All must hold.
    pub conditions: Vec<Condition>,
    pub priority: i16,
}

impl Default for Matcher {
    fn default() -> Self {
        Self {
            hosts: vec![HostPattern::Any],
            path: PathPattern::default(),
            conditions: Vec::new(),
            priority: 0,
        }
    }
}

/// Among the routes of one host, the least wins, and then the first in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Precedence {
    pub priority: Reverse<i16>,
    pub kind: PathKind,
    pub length: Reverse<usize>,
    pub conditions: Reverse<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PathKind {
    Exact,
    Regex,
    Prefix,
}

impl Matcher {
    pub fn precedence(&self) -> Precedence {
        let (kind, conditions) = match self.path {
            PathPattern::Exact(_) => (PathKind::Exact, self.conditions.len()),
            // Regexes go by the file's order alone.
            PathPattern::Regex(_) => (PathKind::Regex, 0),
            _ => (PathKind::Prefix, self.conditions.len()),
        };
        Precedence {
            priority: Reverse(self.priority),
            kind,
            length: Reverse(self.path.literal().len().max(1)),
            conditions: Reverse(conditions),
        }
    }

    /// Whether it matches every request for its hosts.
    pub fn is_catch_all(&self) -> bool {
        self.path.is_root() && self.conditions.is_empty()
    }

    /// Whether it would not lose to `other` if they had the same host and conditions.
    pub fn is_as_specific_in_path_as(&self, other: &Self) -> bool {
        let of_path = |it: Precedence| (it.priority, it.kind, it.length);
        of_path(self.precedence()) <= of_path(other.precedence())
    }

    /// The names under `listener`, if it has that key.
    pub fn listeners(&self) -> Option<&[String]> {
        self.conditions
            .iter()
            .find_map(|condition| match condition {
                Condition::Listener(names) => Some(&**names),
                _ => None,
            })
    }
}

/// Names are in lower case, with no port and no trailing dot.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum HostPattern {
    Any,
    Exact(String),
    /// What follows `*.`; matches one or more labels in front of it.
    Wildcard(String),
}

impl HostPattern {
    /// How specific the match is, if this matches the host.
    pub fn closeness(&self, host: &[u8]) -> Option<usize> {
        match self {
            Self::Any => Some(0),
            Self::Exact(name) => (name.as_bytes() == host).then_some(usize::MAX),
            Self::Wildcard(suffix) => {
                let labels = host.strip_suffix(suffix.as_bytes())?;
                labels.ends_with(b".").then_some(suffix.len())
            }
        }
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any => out.write_str("*"),
            Self::Exact(host) => out.write_str(host),
            Self::Wildcard(suffix) => write!(out, "*.{suffix}"),
        }
    }
}

/// Where one has a list, any member will do.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Listener(Vec<String>),
    /// In upper case. `GET` brings `HEAD` with it.
    Method(Vec<String>),
    Path(PathPattern),
    /// A header's name is in lower case.
    Value(KeySource, ValueTest),
    Client(Arc<Networks>),
    Secure(bool),
    /// Holds unless all of these do.
    Not(Vec<Condition>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum ValueTest {
    OneOf(Vec<String>),
    Regex(Regex),
    Present(bool),
}

impl Condition {
    /// Differs for any two conditions, and is the same on every replica.
    pub fn identity(&self) -> String {
        let values = match self {
            Self::Value(_, ValueTest::OneOf(texts)) => texts.clone(),
            Self::Value(_, ValueTest::Regex(regex)) => vec![String::new(), regex.as_str().into()],
            Self::Value(_, ValueTest::Present(is)) => {
                vec![String::new(), String::new(), is.to_string()]
            }
            Self::Client(networks) => networks.iter().map(|it| it.to_string()).collect(),
            Self::Not(all) => all.iter().map(Self::identity).collect(),
            _ => Vec::new(),
        };
        format!("{self}\0{}\0", values.join("\0"))
    }
}

/// Without the values that may be secret, or many.
impl fmt::Display for Condition {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Listener(names) => write!(out, "listener {}", names.join(" ")),
            Self::Method(methods) => write!(out, "method {}", methods.join(" ")),
            Self::Path(pattern) => write!(out, "{} {pattern}", pattern.key()),
            Self::Value(KeySource::Header(name), _) => write!(out, "header {name}"),
            Self::Value(KeySource::Cookie(name), _) => write!(out, "cookie {name}"),
            Self::Value(KeySource::Query(name), _) => write!(out, "query {name}"),
            Self::Client(_) => out.write_str("client"),
            Self::Secure(true) => out.write_str("scheme https"),
            Self::Secure(false) => out.write_str("scheme http"),
            Self::Not(all) => {
                let all: Vec<_> = all.iter().map(Self::to_string).collect();
                write!(out, "not ({})", all.join(", "))
            }
        }
    }
}
