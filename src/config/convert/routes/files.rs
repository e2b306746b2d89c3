//! A route's `files`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Reader, set};
use crate::config::error::{Problem, Result, Spot, ensure};
use crate::config::file::{self, Shape};
use crate::config::value::{boolean, header_value, is_off};
use crate::config::yaml::At;
use crate::config::{Action, Files};
use crate::path::path_segments;

pub struct WrittenFiles {
    files: Files,
    pub has_own_root: bool,
    /// The place of `fallback`, or of `files` if that key is inherited.
    fallback_spot: Spot,
}

impl WrittenFiles {
    pub fn beside(self, action: &Action) -> Result<Arc<Files>> {
        ensure(
            self.files.fallback.is_none() || action.pools().next().is_none(),
            "with a `fallback` there is always a file, and the pool would get no GET",
        )
        .map_err(|it| {
            it.at(self.fallback_spot)
                .help("leave it out, or write `fallback: off` if it is inherited")
        })?;
        Ok(Arc::new(self.files))
    }
}

impl Reader<'_> {
    /// With no `root`, it takes the keys that it lacks from `inherited`.
    pub(super) fn files(
        &self,
        written: Shape<file::Files>,
        inherited: Option<&Files>,
    ) -> Result<WrittenFiles> {
        let At { value, spot } = written.section(|root| file::Files {
            root: root.into(),
            ..Default::default()
        })?;
        #[rustfmt::skip]
        let file::Files { root, index, extensions, fallback, precompressed, cache_control } = value;
        let (scope, has_own_root) = (self.scope, root.0.is_some());
        let mut files = match inherited.filter(|_| !has_own_root) {
            Some(inherited) => inherited.clone(),
            None => Files {
                root: scope.read(&root.required("root", spot)?, |it| self.root(it))?,
                index: vec!["index.html".into()],
                extensions: Vec::new(),
                fallback: None,
                precompressed: true,
                cache_control: None,
            },
        };
        let index = scope.each(index, |it| self.file_name(it))?;
        set(&mut files.index, index.map(without_off));
        set(
            &mut files.extensions,
            scope.each(extensions, extension)?.map(without_off),
        );
        let path = scope.optional(&fallback, unless_off(|it| self.fallback(it, &files.root)))?;
        set(&mut files.fallback, path);
        set(
            &mut files.precompressed,
            scope.optional(&precompressed, boolean)?,
        );
        set(
            &mut files.cache_control,
            scope.optional(&cache_control, unless_off(header_value))?,
        );
        Ok(WrittenFiles {
            files,
            has_own_root,
            fallback_spot: fallback.spot().unwrap_or(spot),
        })
    }

    fn root(&self, text: &str) -> Result<PathBuf> {
        let root = self.scope.path(text)?;
        if !root.is_dir() {
            let cause = "there is no such directory now, so no file is found";
            self.scope.warn_here(Problem::new(cause));
        }
        Ok(root)
    }

    fn file_name(&self, text: &str) -> Result<String> {
        let is_name = Path::new(text).file_name() == Some(text.as_ref()) && !text.contains('\0');
        ensure(is_name, "expected the name of a file, like `index.html`")?;
        if text.contains(' ') {
            let problem = Problem::new("this is one name, with a space in it");
            self.scope
                .warn_here(problem.help("write several as a list"));
        }
        Ok(text.into())
    }

    fn fallback(&self, text: &str, root: &Path) -> Result<PathBuf> {
        let path = below_root(text)?;
        if root.is_dir() && !root.join(&path).is_file() {
            let cause = "there is no such file under `root` now";
            self.scope.warn_here(Problem::new(cause));
        }
        Ok(path)
    }
}

fn unless_off<T>(read: impl FnOnce(&str) -> Result<T>) -> impl FnOnce(&str) -> Result<Option<T>> {
    |text| (!is_off(text)).then(|| read(text)).transpose()
}

fn without_off(mut names: Vec<String>) -> Vec<String> {
    names.retain(|name| !is_off(name));
    names
}

fn extension(text: &str) -> Result<String> {
    let name = text.strip_prefix('.').unwrap_or(text);
    let is_plain = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_alphanumeric());
    ensure(
        name.split('.').all(is_plain),
        "expected an extension, like `html`",
    )
    .map(|()| name.into())
}

fn below_root(text: &str) -> Result<PathBuf> {
    ensure(
        text.starts_with('/'),
        "a path starts with `/`, which is `root` here",
    )?;
    let names: Vec<_> = path_segments(text.as_bytes()).collect();
    let is_file = !text.ends_with('/') && !names.is_empty();
    let is_plain = names
        .iter()
        .all(|name| !name.contains(&b'/') && !name.contains(&0));
    ensure(
        is_file && is_plain,
        "expected the path of a file, like `/index.html`",
    )?;
    Ok(names.iter().map(|name| OsStr::from_bytes(name)).collect())
}
