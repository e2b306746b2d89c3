//! The files that a configuration was read from, for `watch`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, glob_with};

use crate::stamp::Stamp;

/// Each as it was just before it was read, so that no later change is missed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Inputs {
    files: BTreeMap<PathBuf, Option<Stamp>>,
    /// What each pattern of `include` matched.
    patterns: BTreeMap<String, Vec<PathBuf>>,
}

impl Inputs {
    pub(super) fn add_file(&mut self, path: &Path) {
        (self.files.entry(path.into())).or_insert_with(|| stamp(path));
    }

    /// The paths that the pattern matches, in order.
    pub(super) fn add_pattern(&mut self, pattern: &str) -> Result<Vec<PathBuf>, String> {
        let listed = list(pattern);
        (self.patterns).insert(pattern.into(), listed.clone().unwrap_or_default());
        listed
    }

    /// The same files and patterns as they are now. It waits for the disk.
    pub fn now(&self) -> Self {
        let relisted = |pattern: &String| (pattern.clone(), list(pattern).unwrap_or_default());
        Self {
            files: self
                .files
                .keys()
                .map(|it| (it.clone(), stamp(it)))
                .collect(),
            patterns: self.patterns.keys().map(relisted).collect(),
        }
    }
}

/// Links are followed, since editors and Kubernetes replace a file, or a link to it, and write nothing.
fn stamp(path: &Path) -> Option<Stamp> {
    path.metadata().ok().as_ref().map(Stamp::from)
}

/// Leaves out directories, and the hidden files that editors make.
fn list(pattern: &str) -> Result<Vec<PathBuf>, String> {
    let options = MatchOptions {
        require_literal_leading_dot: true,
        ..MatchOptions::new()
    };
    let found = glob_with(pattern, options).map_err(|error| error.msg.to_owned())?;
    let files = found.filter(|path| !path.as_ref().is_ok_and(|path| path.is_dir()));
    (files.collect::<Result<_, _>>()).map_err(|error| error.error().to_string())
}
