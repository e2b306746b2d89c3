//! What a route does with a request, and which options go with that.

use std::sync::Arc;

use http::StatusCode;

use super::{Level, Reader, keyspace, urls};
use crate::config::convert::Unique;
use crate::config::error::{Problem, Result, Spot, ensure};
use crate::config::file::{self, Entries, Scalar, Section, Shape, Short};
use crate::config::value::{media_type, number, redirect_status, status_range};
use crate::config::yaml::{At, Text};
use crate::config::{Action, Destination, Page, PageBody, Route, media_type_of, source};
use crate::path::PathPattern;
use crate::template::Phase;

const ONE_ACTION: &str = "a route needs exactly one of `pool`, `split`, `redirect`, `respond` and `redis`, or else `files` or `routes`";

pub struct Keys {
    pub pool: Scalar,
    pub split: Section<Entries<Text>>,
    pub files: Short<file::Files>,
    pub redirect: Section<file::Redirect>,
    pub respond: Short<file::Page>,
    pub redis: Section<file::Keyspace>,
}

/// What an option needs of its route in order to have any effect.
#[derive(Clone, Copy)]
pub enum Needs {
    Backend,
    /// A path to use: for a backend, a file or a redirect.
    Path,
    /// A body that is worth compressing.
    Body,
}

/// The keys that the route has, among those that some actions have no use for.
pub fn needs_of(keys: &file::Route) -> Vec<(Spot, Needs)> {
    let file::RouteTimeouts {
        connect,
        r#try,
        response,
        stream_idle,
    } = &keys.timeouts;
    let for_backends = [
        keys.cache.spot(),
        keys.via.spot(),
        keys.upgrades.spot(),
        keys.request_headers.spot(),
        keys.mirror.spot(),
        keys.rewrite_location.spot(),
        keys.rewrite_cookie_path.spot(),
        keys.intercept_errors.spot(),
        keys.retry_unsafe.spot(),
        [connect, r#try, response, stream_idle]
            .iter()
            .find_map(|it| it.spot()),
    ];
    let others = [
        (
            keys.strip_prefix.spot().or(keys.rewrite.spot()),
            Needs::Path,
        ),
        (keys.compress.spot(), Needs::Body),
    ];
    let all = others
        .into_iter()
        .chain(for_backends.map(|spot| (spot, Needs::Backend)));
    all.filter_map(|(spot, needs)| Some((spot?, needs)))
        .collect()
}

impl Level {
    pub fn has_action(&self) -> bool {
        self.route.action != Action::NotFound || self.route.files.is_some()
    }

    fn offers(&self, needs: Needs) -> bool {
        match (needs, &self.route.action) {
            (Needs::Backend, action) => action.pools().next().is_some(),
            (Needs::Path, Action::Redirect { to, .. }) => matches!(to, Destination::Base(_)),
            (Needs::Body, Action::Respond(_)) => true,
            (Needs::Path | Needs::Body, _) => self.route.has_pool_or_files(),
        }
    }

    /// A parent may have any key, for its children's sake.
    pub fn refuse_unmet(&self, keys: &[(Spot, Needs)]) -> Result<()> {
        let useless = keys
            .iter()
            .find(|(_, needs)| !self.has_children && !self.offers(*needs));
        let route = match self.route.action {
            Action::Redirect { .. } => "a redirect",
            Action::Redis { .. } => "a `redis` route",
            _ => "a route with no pool",
        };
        useless.map_or(Ok(()), |(spot, _)| {
            Err(Problem::new(format!("this key has no effect on {route}")).at(*spot))
        })
    }

    /// Drops the inherited options that this route's action has no use for.
    pub fn finish(&mut self) {
        self.undo_stripping();
        self.route.compress &= self.offers(Needs::Body);
        if !self.offers(Needs::Path) {
            self.route.rewrite = None;
        }
        if !self.offers(Needs::Backend) {
            let none = Route::default();
            let route = &mut self.route;
            (route.request_headers, route.upgrades) = (none.request_headers, none.upgrades);
            (route.rewrite_location, route.rewrite_cookie_path) = (None, None);
            (route.cache, route.mirror) = (None, None);
            (route.via, route.intercept_errors, route.retry_unsafe) = (false, false, false);
        }
    }
}

impl Reader<'_> {
    /// Any of these keys takes the place of all of them in the parent.
    pub(super) fn action(&self, keys: Keys, spot: Spot, level: &mut Level) -> Result<()> {
        let Keys {
            pool,
            split,
            files,
            redirect,
            respond,
            redis,
        } = keys;
        let action = match (pool.0, split.0, redirect.0, respond.0, redis.0) {
            (None, None, None, None, None) => None,
            (Some(pool), None, None, None, None) => Some(Action::Pool(self.pool(&pool)?)),
            (None, Some(split), None, None, None) => Some(self.split(split)?),
            (None, None, Some(redirect), None, None) => Some(self.redirect(redirect, level)?),
            (None, None, None, Some(page), None) => {
                let page = page.section(|status| file::Page {
                    status: status.into(),
                    ..Default::default()
                })?;
                Some(Action::Respond(self.page(
                    page.value,
                    Phase::Request,
                    level,
                )?))
            }
            (None, None, None, None, Some(redis)) => {
                let base = &level.route.matcher.path;
                Some(keyspace::action(
                    redis,
                    base,
                    self.store,
                    self.caches,
                    self.scope,
                )?)
            }
            _ => return Err(Problem::new(ONE_ACTION).at(spot)),
        };
        if action
            .as_ref()
            .is_some_and(|it| it.pools().next().is_none())
        {
            files.forbid("`files` goes alone, or beside `pool` or `split`")?;
        }
        let route = &mut level.route;
        let files = (files.0.map(|it| self.files(it, route.files.as_deref()))).transpose()?;
        // Without a `root`, `files` only amends the parent's, and leaves its pool.
        if action.is_some() || files.as_ref().is_some_and(|it| it.has_own_root) {
            route.action = action.unwrap_or_default();
            route.files = None;
        }
        if let Some(files) = files {
            route.files = Some(files.beside(&route.action)?);
        }
        let has_base = |base: &PathPattern| {
            matches!(base, PathPattern::Segments(_))
                && level
                    .route
                    .matcher
                    .path
                    .literal()
                    .starts_with(base.literal())
        };
        let has_keys =
            !matches!(&level.route.action, Action::Redis { base, .. } if !has_base(base));
        ensure(level.has_action() || level.has_children, ONE_ACTION)
            .map_err(|it| it.help("to refuse its requests, write `respond: 403`"))
            .and(ensure(has_keys, "a `redis` route's keys follow its `path`, so it needs one, and its children paths below that"))
            .map_err(|problem| problem.at(spot))
    }

    fn split(&self, At { value, spot }: At<Entries<Text>>) -> Result<Action> {
        let share = |(pool, weight): &(Text, Text)| {
            Ok((
                self.pool(pool)?,
                self.scope.read(weight, number(0..=1_000_000))?,
            ))
        };
        let shares: Arc<[(usize, u32)]> = value.0.iter().map(share).collect::<Result<_>>()?;
        let has_weight = shares.iter().any(|(_, weight)| *weight > 0);
        ensure(has_weight, "at least one pool needs a weight above 0").map_err(|it| it.at(spot))?;
        Ok(Action::Split(shares))
    }

    fn redirect(&self, At { value, spot }: At<file::Redirect>, level: &Level) -> Result<Action> {
        let file::Redirect {
            to,
            location,
            status,
        } = value;
        let to = match self.location(&location, Phase::Request, level)? {
            Some(location) => {
                to.forbid("give only one of `to` and `location`")?;
                Destination::Location(location)
            }
            None => {
                let advice = "for a path, or a URL with variables, use `location`";
                let base = to
                    .required("to", spot)
                    .and_then(|to| self.scope.read(&to, urls::base));
                Destination::Base(base.map_err(|problem| problem.help(advice))?)
            }
        };
        let status = self.scope.or(&status, "308", redirect_status)?;
        Ok(Action::Redirect { to, status })
    }

    fn page(&self, page: file::Page, phase: Phase, level: &Level) -> Result<Arc<Page>> {
        let file::Page {
            status,
            body,
            file,
            content_type,
        } = page;
        let scope = self.scope;
        let status = scope.optional(&status, number(200..=599))?;
        if matches!(status, Some(204 | 205 | 304)) {
            (body.forbid("a response of this status has no body"))
                .and(file.forbid("a response of this status has no body"))?;
        }
        let file = scope.optional(&file, |name| {
            let path = scope.input(name)?;
            let bytes = source::read_named(&path)?;
            if bytes.starts_with(b"HTTP/1.") {
                let cause = "this file begins with a status line, which would be sent as text";
                scope.warn_here(Problem::new(cause).help("leave only the body in it"));
            }
            Ok((bytes, media_type_of(&path)))
        })?;
        let (body, usual_type) = match file {
            Some((bytes, media_type)) => {
                body.forbid("give only one of `body` and `file`")?;
                (Some(PageBody::Fixed(bytes.into())), media_type)
            }
            None => {
                let body = self.optional_template(&body, phase, level, Ok)?;
                let body = body.map(|template| match template.as_literal() {
                    Some(text) => PageBody::Fixed(text.to_owned().into()),
                    None => PageBody::Template(template),
                });
                (body, "text/plain; charset=utf-8".into())
            }
        };
        Ok(Arc::new(Page {
            status: status.and_then(|status| StatusCode::from_u16(status).ok()),
            content_type: scope
                .optional(&content_type, media_type)?
                .unwrap_or(usual_type),
            body,
        }))
    }

    /// A child's pages are added to its parent's, and `off` drops those.
    pub(super) fn error_pages(
        &self,
        key: Short<Entries<Shape<file::Page>>>,
        level: &mut Level,
    ) -> Result<()> {
        let entries = match self.scope.unless_off(key)? {
            None => return Ok(()),
            Some(None) => {
                level.route.error_pages.clear();
                return Ok(());
            }
            Some(Some(entries)) => entries.value.0,
        };
        let (mut own, mut seen) = (Vec::new(), Unique::new());
        for (statuses, page) in entries {
            let range = self.scope.read(&statuses, |text| {
                let range = status_range(text)?;
                ensure(
                    *range.start() >= 400,
                    "an error's status is from 400 to 599",
                )
                .map(|()| range)
            })?;
            seen.claim(
                range.clone(),
                statuses.spot,
                "these statuses have two pages",
            )?;
            let page = page.section(|file| file::Page {
                file: file.into(),
                ..Default::default()
            })?;
            own.push((range, self.page(page.value, Phase::Response, level)?));
        }
        own.sort_by_key(|(range, _)| range.len());
        level.route.error_pages.splice(..0, own);
        Ok(())
    }
}
