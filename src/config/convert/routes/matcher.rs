//! Which requests a route is for.

use std::mem::discriminant;
use std::sync::Arc;

use super::{Reader, set};
use crate::config::error::{Problem, Result, Spot, ensure};
use crate::config::file::{self, Scalar, Section, Shape, Texts, Values};
use crate::config::value::{self, authority, boolean, host_name, network, one_of, token};
use crate::config::yaml::{At, Text};
use crate::config::{Condition, HostPattern, KeySource, Matcher, ValueTest, habits};
use crate::path::{self, PathPattern, Paths, Regex};

pub struct Keys {
    pub listener: Texts,
    pub host: Texts,
    /// `path`, `path_exact`, `path_prefix` and `path_regex`.
    pub paths: [Scalar; 4],
    pub method: Texts,
    pub when: Section<file::When>,
    pub priority: Scalar,
}

impl Reader<'_> {
    pub(super) fn matcher(&self, keys: Keys, matcher: &mut Matcher) -> Result<()> {
        let scope = self.scope;
        let mut hosts = scope.each(keys.host, |text| self.host(text))?;
        hosts.iter_mut().for_each(without_repeats);
        set(&mut matcher.hosts, hosts);
        set(
            &mut matcher.priority,
            scope.optional(&keys.priority, priority)?,
        );
        if let Some((path, spot)) = self.path(&keys.paths)? {
            self.narrow_path(matcher, path, spot);
        }
        let listeners = scope.each(keys.listener, |name| self.listener(name))?;
        let mut own: Vec<_> = listeners.map(Condition::Listener).into_iter().collect();
        own.extend(self.methods(keys.method)?);
        if let Some(when) = keys.when.0 {
            own.extend(self.conditions(when.value)?);
        }
        (matcher.conditions).retain(|inherited| !own.iter().any(|it| overrides(it, inherited)));
        matcher.conditions.extend(own);
        Ok(())
    }

    /// A child's path takes the place of its parent's, unless one of them is a regex. Then both
    /// must match.
    fn narrow_path(&self, matcher: &mut Matcher, path: PathPattern, spot: Spot) {
        let mut other = std::mem::replace(&mut matcher.path, path);
        match (&other, &matcher.path) {
            _ if other.is_root() => return,
            // As a prefix, the child would lose to its own parent.
            (PathPattern::Regex(_), PathPattern::Segments(_) | PathPattern::Prefix(_)) => {
                std::mem::swap(&mut other, &mut matcher.path);
            }
            (PathPattern::Regex(_), _) | (_, PathPattern::Regex(_)) => {}
            (parent, path) => {
                if !Paths::of(parent).covers(&Paths::of(path)) {
                    let advice =
                        "a child's path is written whole, and is not added to its parent's";
                    let cause = "this path is not under its parent's";
                    self.scope.warn(Problem::new(cause).at(spot).help(advice));
                }
                return;
            }
        }
        matcher.conditions.push(Condition::Path(other));
    }

    fn host(&self, text: &str) -> Result<HostPattern> {
        (habits::host(text).into_iter()).for_each(|habit| self.scope.warn_here(habit));
        host_pattern(text).map_err(|problem| problem.help_if(habits::refused_host(text)))
    }

    fn listener(&self, name: &str) -> Result<String> {
        let names = || self.listeners.iter().filter_map(|it| it.name.as_deref());
        match names().any(|known| known == name) {
            true => Ok(name.into()),
            false => Err(Problem::new("no listener has this `name`").suggest(name, names())),
        }
    }

    fn path(&self, keys: &[Scalar; 4]) -> Result<Option<(PathPattern, Spot)>> {
        let readers: [fn(&str) -> Result<PathPattern>; 4] = [segments, exact, prefix, |text| {
            regex(text).map(PathPattern::Regex)
        }];
        let given = keys.iter().zip(readers);
        let mut given = given.filter_map(|(key, read)| Some((key.0.as_ref()?, read)));
        match (given.next(), given.next()) {
            (None, _) => Ok(None),
            (Some((text, read)), None) => {
                let path = self.scope.read(text, read)?;
                let habit = path.regex().and_then(|it| habits::path_regex(it.as_str()));
                habit
                    .into_iter()
                    .for_each(|habit| self.scope.warn_here(habit));
                Ok(Some((path, text.spot)))
            }
            (_, Some((second, _))) => {
                let cause = "give only one of `path`, `path_exact`, `path_prefix` and `path_regex`";
                Err(Problem::new(cause).at(second.spot))
            }
        }
    }

    fn methods(&self, key: Texts) -> Result<Option<Condition>> {
        let method = |text: &str| {
            let method = value::method(text)?;
            ensure(
                !matches!(&*method, "*" | "ALL" | "ANY"),
                "for any method, leave `method` out",
            )
            .map(|()| method)
        };
        Ok(self.scope.each(key, method)?.map(|mut methods| {
            methods.extend(methods.iter().any(|it| it == "GET").then(|| "HEAD".into()));
            methods.sort();
            methods.dedup();
            Condition::Method(methods)
        }))
    }

    fn conditions(&self, when: file::When) -> Result<Vec<Condition>> {
        #[rustfmt::skip]
        let file::When {
            header, cookie, query, client, scheme, method,
            path, path_exact, path_prefix, path_regex, not,
        } = when;
        let scope = self.scope;
        let mut all = self.values(header, |it| {
            token(it).map(|it| KeySource::Header(it.to_ascii_lowercase()))
        })?;
        all.extend(self.values(cookie, |name| token(name).map(KeySource::Cookie))?);
        all.extend(self.values(query, |name| Ok(KeySource::Query(name.into())))?);
        let clients = scope.each(client, network)?;
        all.extend(clients.map(|it| Condition::Client(Arc::new(it.into_iter().collect()))));
        let schemes = [("http", false), ("https", true)];
        all.extend(
            scope
                .optional(&scheme, one_of(&schemes))?
                .map(Condition::Secure),
        );
        all.extend(self.methods(method)?);
        let path = self.path(&[path, path_exact, path_prefix, path_regex])?;
        all.extend(path.map(|(pattern, _)| Condition::Path(pattern)));
        let negated = self.alternatives("not", not)?;
        all.extend(negated.into_iter().map(Condition::Not));
        Ok(all)
    }

    pub(super) fn alternatives(
        &self,
        key: &str,
        given: file::Alternatives,
    ) -> Result<Vec<Vec<Condition>>> {
        let members = match given.0 {
            None => Vec::new(),
            Some(Shape::List(list)) if !list.value.is_empty() => list.value,
            Some(Shape::Mapping(At { value, spot })) => vec![At {
                value: *value,
                spot,
            }],
            Some(other) => return Err(Problem::wrong_shape(other.spot())),
        };
        let read = |At { value, spot }| match self.conditions(value)? {
            none if none.is_empty() => {
                Err(Problem::new(format!("`{key}` needs a condition")).at(spot))
            }
            conditions => Ok(conditions),
        };
        members.into_iter().map(read).collect()
    }

    fn values(
        &self,
        entries: Values,
        source: fn(&str) -> Result<KeySource>,
    ) -> Result<Vec<Condition>> {
        let condition = |(name, test): (Text, _)| {
            Ok(Condition::Value(
                self.scope.read(&name, source)?,
                self.value_test(test)?,
            ))
        };
        entries.0.into_iter().map(condition).collect()
    }

    fn value_test(&self, test: Shape<file::ValueTest, Text>) -> Result<ValueTest> {
        let scope = self.scope;
        let Shape::Mapping(At { value, spot }) = test else {
            let read = |text: &Text| scope.read(text, |it| Ok(it.into()));
            let all: Result<_> = test.texts()?.iter().map(read).collect();
            let advice = "to ask only whether it is there, write `{present: true}`";
            return all.map(ValueTest::OneOf).map_err(|it| it.help(advice));
        };
        let file::ValueTest { regex, present } = value;
        match (
            scope.optional(&regex, self::regex)?,
            scope.optional(&present, boolean)?,
        ) {
            (Some(regex), None) => Ok(ValueTest::Regex(regex)),
            (None, Some(is_present)) => Ok(ValueTest::Present(is_present)),
            _ => Err(Problem::new("give one of `regex` and `present`").at(spot)),
        }
    }
}

/// Whether a child's condition is under the same key as one that it inherits. Negations and paths
/// only add up.
fn overrides(own: &Condition, inherited: &Condition) -> bool {
    match (own, inherited) {
        (Condition::Not(_) | Condition::Path(_), _) => false,
        (Condition::Value(own, _), Condition::Value(inherited, _)) => own == inherited,
        _ => discriminant(own) == discriminant(inherited),
    }
}

fn without_repeats(hosts: &mut Vec<HostPattern>) {
    let mut seen = std::collections::HashSet::new();
    hosts.retain(|host| seen.insert(host.clone()));
}

fn priority(text: &str) -> Result<i16> {
    (text.trim().parse()).map_err(|_| Problem::new("expected a whole number from -32768 to 32767"))
}

pub fn host_pattern(text: &str) -> Result<HostPattern> {
    if text == "*" {
        return Ok(HostPattern::Any);
    }
    let suffix = text.strip_prefix("*.");
    let name = suffix.unwrap_or(text);
    ensure(
        !name.contains('*'),
        "`*` can only be the first label, as in `*.example.com`",
    )?;
    ensure(!name.contains('/'), "a host has no scheme and no path")?;
    let (host, port) = authority(name)?;
    ensure(
        port.is_none(),
        "a route matches its host on every port; leave the port out",
    )?;
    match suffix {
        Some(suffix) => host_name(suffix).map(HostPattern::Wildcard),
        None => Ok(HostPattern::Exact(host)),
    }
}

fn segments(text: &str) -> Result<PathPattern> {
    let cause = "a path already matches all that is below it; write a literal `*` as `%2A`";
    let normal = path::normalise(literal(text, cause)?);
    Ok(PathPattern::Segments(
        normal.strip_suffix(b"/").unwrap_or(&normal).into(),
    ))
}

fn exact(text: &str) -> Result<PathPattern> {
    let cause = "an exact path has no wildcards; write a literal `*` as `%2A`";
    Ok(PathPattern::Exact(
        path::normalise(literal(text, cause)?).into(),
    ))
}

/// Its last segment is not whole, so `/.` stands for every name that begins with a dot.
fn prefix(text: &str) -> Result<PathPattern> {
    let cause = "a prefix already matches all that follows it; write a literal `*` as `%2A`";
    let longer = [literal(text, cause)?, b"_"].concat();
    let normal = path::normalise(&longer);
    Ok(PathPattern::Prefix(
        normal.strip_suffix(b"_").unwrap_or(&normal).into(),
    ))
}

fn literal<'t>(text: &'t str, of_a_wildcard: &str) -> Result<&'t [u8]> {
    ensure(text.starts_with('/'), "a path starts with `/`")
        .map_err(|problem| problem.help_if(habits::refused_path(text)))?;
    ensure(
        !text.contains(['?', '#']),
        "a route's path has no query or fragment",
    )?;
    ensure(!text.contains('*'), of_a_wildcard)?;
    ensure(
        !text.contains(|c: char| c.is_whitespace() || c.is_control()),
        "percent-encode spaces and control characters in a path",
    )?;
    Ok(text.as_bytes())
}

fn regex(text: &str) -> Result<Regex> {
    Regex::new(text).map_err(|error| {
        // Its other lines quote the pattern, which may have come from the environment.
        let message = error.to_string();
        let cause = message.lines().last().unwrap_or_default();
        let problem = Problem::new(format!(
            "not a usable regex: {}",
            cause.trim_start_matches("error: ")
        ));
        problem.help_if(
            cause
                .contains("look-")
                .then_some("to leave some paths out, use `when.not`"),
        )
    })
}
