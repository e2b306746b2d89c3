//! Routes. Each starts as a copy of its parent, and the keys that it has are then applied to that.

mod actions;
mod caching;
mod files;
mod guards;
pub(super) mod headers;
mod keyspace;
mod matcher;
mod options;
mod urls;
mod warnings;

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

pub use self::guards::networks;
pub use self::matcher::host_pattern;
use self::warnings::Listed;
use super::pools::index_of;
use super::{TOP, Unique};
use crate::config::error::{Problem, Result, Spot};
use crate::config::file::{self, List, Scalar};
use crate::config::scope::Scope;
use crate::config::value::{self, boolean};
use crate::config::yaml::{At, Text};
use crate::config::{Action, Caches, Condition, Listener, Networks, Pool, Route, Secret, Store};
use crate::template::{Phase, Template, Variable};

/// What the keys of routes refer to.
pub struct Reader<'a> {
    scope: &'a Scope<'a>,
    listeners: &'a [Listener],
    pools: &'a [Pool],
    pool_indices: HashMap<&'a str, usize>,
    store: &'a Store,
    caches: &'a Caches,
    /// Read once each, however many routes name them.
    password_files: RefCell<HashMap<PathBuf, Arc<HashMap<String, Secret>>>>,
}

/// A route as its children inherit it.
#[derive(Clone, Default)]
struct Level {
    route: Route,
    has_children: bool,
    stripping: urls::Stripping,
    /// Before any child's `deny` took networks out of it.
    allow_as_written: Option<Arc<Networks>>,
    /// The place of the route that last said who is let in by address, or is empty.
    access_written_at: String,
    /// The same for `auth`.
    auth_written_at: String,
}

impl<'a> Reader<'a> {
    pub fn new(
        listeners: &'a [Listener],
        pools: &'a [Pool],
        store: &'a Store,
        caches: &'a Caches,
        scope: &'a Scope<'a>,
    ) -> Self {
        Self {
            pool_indices: pools.iter().map(|it| it.name.as_str()).zip(0..).collect(),
            password_files: RefCell::default(),
            scope,
            listeners,
            pools,
            store,
            caches,
        }
    }

    pub fn routes(
        &self,
        list: List<At<file::Route>>,
        via: bool,
        is_behind_proxy: bool,
    ) -> Result<Vec<Route>> {
        let mut top = Level::default();
        top.route.via = via;
        if list.0.is_none() && self.pools.len() == 1 {
            (top.route.action, top.route.place) = (Action::Pool(0), "routes[0]".into());
            return Ok(vec![top.route]);
        }
        let list = (list.at_least_one("routes", TOP))
            .map_err(|problem| problem.help("it may be left out only when there is one pool"))?;
        let mut listed = Vec::new();
        for siblings in chunks_by_file(list) {
            if let Some(spot) = siblings.first().map(|it| it.spot).filter(|it| it.file > 0) {
                let (file, main) = (self.scope.file_of(spot), self.scope.file_of(TOP));
                let shorter = main.parent().and_then(|it| file.strip_prefix(it).ok());
                top.route.place = format!("{}:", shorter.unwrap_or(&file).display());
            }
            self.flatten(siblings, &top, &mut listed)?;
        }
        let (listed, parents): (Vec<_>, Vec<_>) =
            listed.into_iter().partition(|it| it.level.has_action());
        refuse_repeats(&listed)?;
        warnings::check(
            &listed,
            &parents,
            self.listeners,
            is_behind_proxy,
            self.scope,
        );
        let mut routes: Vec<_> = listed.into_iter().map(|it| it.level.route).collect();
        guards::distrust_copied_headers(&mut routes);
        Ok(routes)
    }

    /// Also lists a parent that has no action, if it seems to guard a host or a path of its own.
    fn flatten(
        &self,
        siblings: Vec<At<file::Route>>,
        parent: &Level,
        listed: &mut Vec<Listed>,
    ) -> Result<()> {
        for (index, At { mut value, spot }) in siblings.into_iter().enumerate() {
            let mut level = parent.clone();
            let dot = if level.route.place.ends_with(']') {
                "."
            } else {
                ""
            };
            level.route.place += &format!("{dot}routes[{index}]");
            let (children, first_child) = (std::mem::take(&mut value.routes), listed.len());
            level.has_children = children.0.is_some();
            self.apply(value, spot, &mut level)?;
            if level.has_children {
                self.flatten(children.at_least_one("routes", spot)?, &level, listed)?;
            }
            // A parent is a route too, for what its children leave, if it has something to do.
            let own = &mut level.route.matcher;
            for child in listed[first_child..]
                .iter()
                .filter(|it| it.level.has_action())
                .map(|it| &it.level.route.matcher)
            {
                if (&child.path, &child.conditions, child.priority)
                    == (&own.path, &own.conditions, own.priority)
                {
                    own.hosts.retain(|host| !child.hosts.contains(host));
                }
            }
            if own.hosts.is_empty() {
                continue;
            }
            if level.has_action() {
                level.finish();
            } else if !level.route.is_guarded() || level.route.matcher == parent.route.matcher {
                continue;
            }
            listed.push(Listed { level, spot });
        }
        Ok(())
    }

    fn apply(&self, keys: file::Route, spot: Spot, level: &mut Level) -> Result<()> {
        let needs = actions::needs_of(&keys);
        #[rustfmt::skip]
        let file::Route {
            name,
            listener, host, path, path_exact, path_prefix, path_regex, method, when, priority,
            pool, split, files, redirect, respond, redis,
            allow, deny, auth, cors, rate_limit, body_size, timeouts, retry_unsafe,
            strip_prefix, rewrite, rewrite_location, rewrite_cookie_path,
            request_headers, response_headers, error_pages, intercept_errors,
            compress, via, upgrades, cache, mirror, access_log,
            routes: _,
        } = keys;
        let scope = self.scope;
        let paths = [path, path_exact, path_prefix, path_regex];
        let matcher = matcher::Keys {
            listener,
            host,
            paths,
            method,
            when,
            priority,
        };
        self.matcher(matcher, &mut level.route.matcher)?;
        let action = actions::Keys {
            pool,
            split,
            files,
            redirect,
            respond,
            redis,
        };
        self.action(action, spot, level)?;
        level.refuse_unmet(&needs)?;

        self.access(allow, deny, level)?;
        self.auth(auth, level)?;
        self.rewrite(&strip_prefix, &rewrite, spot, level)?;
        self.replacements(rewrite_location, rewrite_cookie_path, level)?;
        self.error_pages(error_pages, level)?;
        let edits = self.header_edits(request_headers, Phase::Forward, level)?;
        headers::inherit(&mut level.route.request_headers, edits);
        let edits = self.header_edits(response_headers, Phase::Response, level)?;
        headers::inherit(&mut level.route.response_headers, edits);

        let route = &mut level.route;
        set(
            &mut route.name,
            scope.optional(&name, value::name)?.map(Some),
        );
        set(
            &mut route.body_size,
            scope
                .optional(&body_size, |it| scope.body_size(it))?
                .map(Some),
        );
        set(
            &mut route.intercept_errors,
            scope.optional(&intercept_errors, boolean)?,
        );
        set(
            &mut route.retry_unsafe,
            scope.optional(&retry_unsafe, boolean)?,
        );
        set(&mut route.compress, scope.optional(&compress, boolean)?);
        set(
            &mut route.is_unlogged,
            scope.optional(&access_log, boolean)?.map(|is_on| !is_on),
        );
        set(&mut route.via, scope.optional(&via, boolean)?);
        set(&mut route.upgrades, options::upgrades(upgrades, scope)?);
        options::timeouts(timeouts, &mut route.timeouts, scope)?;
        set(
            &mut route.cors,
            self.section(cors, |it| guards::cors(it, scope))?,
        );
        set(
            &mut route.cache,
            self.section(cache, |it| self.cache(it.value))?,
        );
        set(
            &mut route.mirror,
            self.section(mirror, |it| self.mirror(it))?,
        );
        let limit = self.section(rate_limit, |it| self.rate_limit(it, &route.matcher))?;
        set(&mut route.rate_limit, limit);
        Ok(())
    }

    /// `None` if the key is absent, and `Some(None)` if it is `off`.
    fn section<M, T>(
        &self,
        key: file::Short<M>,
        read: impl FnOnce(At<M>) -> Result<T>,
    ) -> Result<Option<Option<T>>> {
        let section = self.scope.unless_off(key)?;
        section.map(|it| it.map(read).transpose()).transpose()
    }

    fn pool(&self, text: &Text) -> Result<usize> {
        let known = self.pool_indices.get(text.raw.as_str());
        known.map_or_else(
            || index_of(text, self.pools, self.scope),
            |index| Ok(*index),
        )
    }

    /// Reads a value with variables, and ties it to the path of the route that it is written in.
    fn template(
        &self,
        text: &Text,
        phase: Phase,
        level: &Level,
        check: impl FnOnce(Template) -> Result<Template>,
    ) -> Result<Template> {
        let path = &level.route.matcher.path;
        self.scope.template(text, phase, |mut template| {
            for variable in template.variables() {
                let Variable::Match(group) = variable else {
                    continue;
                };
                let cause = match path.regex() {
                    Some(regex) if regex.group(group).is_none() => "the regex has no group for",
                    None if !level.has_children => "the route has no `path_regex` for",
                    _ => continue,
                };
                return Err(Problem::new(format!("{cause} `{variable}`")));
            }
            let of_path = |it: &Variable| matches!(it, Variable::PathRest | Variable::Match(_));
            if template.variables().any(of_path) && !path.is_root() {
                template.path = Some(path.clone());
            }
            check(template)
        })
    }

    fn optional_template(
        &self,
        key: &Scalar,
        phase: Phase,
        level: &Level,
        check: impl FnOnce(Template) -> Result<Template>,
    ) -> Result<Option<Template>> {
        let read = |text| self.template(text, phase, level, check);
        key.0.as_ref().map(read).transpose()
    }
}

/// Leaves what was inherited unless the key is there.
fn set<T>(inherited: &mut T, own: Option<T>) {
    if let Some(own) = own {
        *inherited = own;
    }
}

fn chunks_by_file(list: Vec<At<file::Route>>) -> Vec<Vec<At<file::Route>>> {
    let mut chunks: Vec<Vec<At<file::Route>>> = Vec::new();
    for route in list {
        match chunks.last_mut() {
            Some(chunk) if chunk[0].spot.file == route.spot.file => chunk.push(route),
            _ => chunks.push(vec![route]),
        }
    }
    chunks
}

fn refuse_repeats(listed: &[Listed]) -> Result<()> {
    let mut seen = Unique::new();
    for Listed { level, spot } in listed {
        let matcher = &level.route.matcher;
        let cause = match matcher.conditions.is_empty() {
            true => "two routes have the same host and path",
            false => "two routes have the same host, path and conditions",
        };
        let conditions: String = matcher.conditions.iter().map(Condition::identity).collect();
        for host in &matcher.hosts {
            seen.claim(
                (host, &matcher.path, matcher.priority, conditions.clone()),
                *spot,
                cause,
            )?;
        }
    }
    Ok(())
}
