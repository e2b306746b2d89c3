//! The keys that change a URL: on its way to a backend, in a redirect, and on its way back.

use super::{Level, Reader};
use crate::config::convert::backend_address::is_https;
use crate::config::error::{Problem, Result, Spot, ensure};
use crate::config::file::{Entries, Scalar, Shape, Short};
use crate::config::value::{authority, boolean, is_off, request_target};
use crate::config::yaml::Text;
use crate::config::{Replacements, Rewrite, habits};
use crate::path::{self, PathPattern};
use crate::template::{Phase, Template, Variable};

/// What `strip_prefix` has come to so far. It takes off the path of the route where it is written,
/// or if that has none, of the first child that has one.
#[derive(Clone, Default)]
pub struct Stripping {
    is_waiting_for_path: bool,
    /// What is taken off, with no trailing slash.
    prefix: Option<String>,
    /// `rewrite_location` is `true`.
    is_undone_in_location: bool,
    /// `rewrite_cookie_path` is `true`.
    is_undone_in_cookies: bool,
}

impl Level {
    pub fn undo_stripping(&mut self) {
        let undoing = || {
            let prefixes = self.stripping.prefix.iter();
            prefixes
                .map(|prefix| ("/".into(), format!("{prefix}/").as_str().into()))
                .collect()
        };
        if self.stripping.is_undone_in_location {
            self.route.rewrite_location = Some(undoing());
        }
        if self.stripping.is_undone_in_cookies {
            self.route.rewrite_cookie_path = Some(undoing());
        }
    }
}

impl Reader<'_> {
    pub(super) fn rewrite(
        &self,
        strip_prefix: &Scalar,
        rewrite: &Scalar,
        spot: Spot,
        level: &mut Level,
    ) -> Result<()> {
        let strips = self.scope.optional(strip_prefix, boolean)?;
        let target = if rewrite.0.as_ref().is_some_and(|it| is_off(&it.raw)) {
            None
        } else {
            self.target(rewrite, level)?
        };
        let warning = target
            .as_ref()
            .and_then(|it| leaves_its_directory(it, &level.route.matcher.path));
        warning.into_iter().for_each(|it| self.scope.warn_here(it));
        if strips == Some(true) {
            rewrite.forbid("give only one of `strip_prefix` and `rewrite`")?;
        }
        let (stripping, path) = (&mut level.stripping, &level.route.matcher.path);
        if rewrite.0.is_some() || strips.is_some() {
            (stripping.is_waiting_for_path, stripping.prefix) = (strips == Some(true), None);
            level.route.rewrite = target.map(Rewrite::To);
        }
        if !stripping.is_waiting_for_path || path.is_root() {
            return Ok(());
        }
        level.route.rewrite = Some(match path {
            PathPattern::Regex(_) => {
                strip_prefix.forbid("with a regex, use `rewrite`")?;
                let cause = "a regex has no prefix for the inherited `strip_prefix` to take off";
                self.scope.warn(
                    Problem::new(cause)
                        .at(spot)
                        .help("write `rewrite`, or `strip_prefix: false`"),
                );
                return Ok(());
            }
            PathPattern::Segments(_) => Rewrite::StripSegments(path.segment_count()),
            PathPattern::Prefix(_) | PathPattern::Exact(_) => {
                let mut rest = Template::from("/");
                rest.push_variable(Variable::PathRest.into());
                rest.path = Some(path.clone());
                Rewrite::StripBytes(rest)
            }
        });
        stripping.prefix = Some(path.to_string().trim_end_matches('/').into());
        stripping.is_waiting_for_path = false;
        Ok(())
    }

    /// A path, perhaps with a query, for a request to a backend.
    pub(super) fn target(&self, key: &Scalar, level: &Level) -> Result<Option<Template>> {
        self.optional_template(key, Phase::Request, level, |template| {
            let outline = self.url_outline(&template, level)?;
            let is_path = outline.starts_with('/') || template.starts_with_variable();
            ensure(
                is_path && !template.is_absolute_url(),
                "expected a path, which starts with one `/`",
            )?;
            ensure(!outline.contains('#'), "a request has no fragment")?;
            let (path, _) = path::split_query(outline.as_bytes());
            ensure(
                !path::climbs(&path::decode(path)),
                "write the path without `..`",
            )?;
            Ok(template)
        })
    }

    /// A URL or a path, for a client to go to.
    pub(super) fn location(
        &self,
        key: &Scalar,
        phase: Phase,
        level: &Level,
    ) -> Result<Option<Template>> {
        self.optional_template(key, phase, level, |template| {
            self.url_outline(&template, level)?;
            check_location(&template).map(|()| template)
        })
    }

    fn url_outline(&self, template: &Template, level: &Level) -> Result<String> {
        let outline = template.outline();
        let habit = level
            .route
            .matcher
            .path
            .regex()
            .and(habits::capture_in(&outline));
        habit
            .into_iter()
            .for_each(|habit| self.scope.warn_here(habit));
        let is_valid = outline.bytes().all(|b| b.is_ascii_graphic() && b != b'\\');
        ensure(
            is_valid,
            "percent-encode spaces, `\\` and non-ASCII text in a URL",
        )
        .map(|()| outline)
    }

    pub(super) fn replacements(
        &self,
        location: Short<Entries<Text>>,
        cookie_path: Short<Entries<Text>>,
        level: &mut Level,
    ) -> Result<()> {
        for (key, is_for_cookies) in [(location, false), (cookie_path, true)] {
            let (is_undoing, replacements) = match key.0 {
                None => continue,
                Some(Shape::Text(text)) => {
                    let is_on = self.scope.read(&text, boolean)?;
                    let has_prefix = level.stripping.prefix.is_some() || level.has_children;
                    let cause = "`true` undoes `strip_prefix`, which this route does not have";
                    ensure(!(is_on && is_for_cookies) || has_prefix, cause).map_err(|it| {
                        it.at(text.spot).help("give the paths, as in `{/: /app/}`")
                    })?;
                    (is_on, None)
                }
                Some(Shape::Mapping(entries)) => (
                    false,
                    Some(self.prefixes(entries.value, is_for_cookies, level)?),
                ),
                Some(Shape::List(list)) => return Err(Problem::wrong_shape(list.spot)),
            };
            let Level {
                route, stripping, ..
            } = level;
            match is_for_cookies {
                true => {
                    (stripping.is_undone_in_cookies, route.rewrite_cookie_path) =
                        (is_undoing, replacements)
                }
                false => {
                    (stripping.is_undone_in_location, route.rewrite_location) =
                        (is_undoing, replacements)
                }
            }
        }
        Ok(())
    }

    fn prefixes(
        &self,
        entries: Entries<Text>,
        is_for_cookies: bool,
        level: &Level,
    ) -> Result<Replacements> {
        let mut all = Vec::new();
        for (from, to) in entries.0 {
            let from = self.scope.read(&from, |text| {
                match text.contains("://") && !is_for_cookies {
                    true => base(text).map(|_| text.into()),
                    false => request_target(text),
                }
            })?;
            let (spot, to) = (to.spot, self.location(&to.into(), Phase::Response, level)?);
            let to = to.unwrap_or_default();
            let is_path = !to.is_absolute_url() && !to.outline().contains([';', '?']);
            ensure(is_path || !is_for_cookies, "expected a path").map_err(|it| it.at(spot))?;
            all.push((from, to));
        }
        all.sort_by_key(|(from, _): &(String, _)| std::cmp::Reverse(from.len()));
        Ok(all.into())
    }
}

pub fn check_location(template: &Template) -> Result<()> {
    ensure(
        template.is_location(),
        "expected a path, or a URL that starts with a scheme or `${request.scheme}`",
    )
}

/// Under `path_prefix: /pub`, `/files${path.rest}` takes `/pub-x` to `/files-x`, beside `/files`.
fn leaves_its_directory(target: &Template, path: &PathPattern) -> Option<Problem> {
    let PathPattern::Prefix(prefix) = path else {
        return None;
    };
    let before = target.text_before(&Variable::PathRest)?;
    let last_segment = prefix.rsplit(|&b| b == b'/').next()?;
    let is_inside = before.contains('?')
        || before.ends_with('/')
        || (!last_segment.is_empty() && before.as_bytes().ends_with(last_segment));
    let problem = Problem::new("a client can lengthen the last segment of this path");
    (!is_inside)
        .then(|| problem.help("put a `/` before `${path.rest}`, or use `path` for whole segments"))
}

/// An absolute URL, to which a path is added.
pub fn base(text: &str) -> Result<String> {
    let (scheme, rest) = text.split_once("://").unwrap_or_default();
    is_https(scheme)?;
    ensure(
        !rest.contains(['?', '#']),
        "this URL has no query or fragment, since a path and a query are added to it",
    )?;
    let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    authority(host)?;
    if !path.is_empty() {
        request_target(path)?;
    }
    Ok(text.trim_end_matches('/').into())
}
