//! The pools and routes of other files.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use glob::Pattern;

use crate::config::error::{Problem, Result, Spot, ensure};
use crate::config::file::{self, Entries, Extended, Included, Shape};
use crate::config::scope::Scope;
use crate::config::yaml::At;

const MAX_FILES: usize = 10_000;

/// Adds them after the main file's own.
pub fn merge(main: &mut file::Config, scope: &Scope) -> Result<()> {
    let (Some(spot), patterns) = (main.include.spot(), std::mem::take(&mut main.include)) else {
        return Ok(());
    };
    let paths = scope.each(patterns, |pattern| matching(pattern, scope))?;
    // A pattern may well match the main file, or one that another has matched.
    let identity = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.into());
    let mut seen = HashSet::from([identity(&scope.file_of(Spot::default()))]);
    for path in paths.into_iter().flatten().flatten() {
        if !seen.insert(identity(&path)) {
            continue;
        }
        ensure(seen.len() <= MAX_FILES, "this matches over 10,000 files")
            .map_err(|it| it.at(spot))?;
        // A program that writes the file has emptied it first, and may have failed since.
        if path.metadata().is_ok_and(|it| it.len() == 0) {
            let cause = format!("{} is empty", path.display());
            return Err(Problem::new(cause)
                .at(spot)
                .help("if it is meant to be, put a comment in it"));
        }
        let Extended(Included { pools, routes }) = scope.load(&path)?;
        if let Some(At { value, spot }) = pools.0 {
            let none = || At {
                value: Entries::default(),
                spot,
            };
            main.pools
                .0
                .get_or_insert_with(none)
                .value
                .0
                .extend(value.0);
        }
        if let Some(At { value, spot }) = routes.0 {
            let none = || At {
                value: Vec::new(),
                spot,
            };
            main.routes.0.get_or_insert_with(none).value.extend(value);
        }
    }
    // Otherwise the loss of the last site's file would send every request to the one pool, unguarded.
    let cause = "there are no `routes`, here or in the included files";
    ensure(
        main.routes.0.is_some() || has_only_tcp(&main.listeners),
        cause,
    )
    .map_err(|problem| problem.at(spot))
}

fn has_only_tcp(listeners: &file::Listeners) -> bool {
    let serves_no_http = |listener: &Shape<file::Listener>| match listener {
        Shape::Mapping(At { value, .. }) => (value.tcp.0.as_ref())
            .is_some_and(|tcp| tcp.value.pool.0.is_some() || value.tls.0.is_none()),
        _ => false,
    };
    matches!(&listeners.0, Some(Shape::List(list)) if list.value.iter().all(serves_no_http))
}

/// A pattern may match nothing, but a plain name must be that of a file.
fn matching(pattern: &str, scope: &Scope) -> Result<Vec<PathBuf>> {
    if !pattern.contains(['*', '?', '[']) {
        let path = scope.input(pattern)?;
        return match path.metadata() {
            Ok(_) => Ok(vec![path]),
            Err(error) => Err(Problem::new(format!("this file cannot be read: {error}"))),
        };
    }
    let plain = pattern.split(['*', '?', '[']).next().unwrap_or_default();
    if !scope
        .path(plain.rsplit_once('/').map_or(".", |it| it.0))?
        .is_dir()
    {
        scope.warn_here(Problem::new(
            "there is no such directory now, so nothing is included",
        ));
    }
    ensure(
        !pattern.contains('{'),
        "a pattern has no `{a,b}`; write a list of patterns",
    )?;
    let directory = Pattern::escape(&scope.path("")?.to_string_lossy());
    let whole = Path::new(&directory).join(pattern);
    let listed = (scope.inputs.borrow_mut()).add_pattern(&whole.to_string_lossy());
    listed.map_err(|cause| Problem::new(format!("these files cannot be listed: {cause}")))
}
