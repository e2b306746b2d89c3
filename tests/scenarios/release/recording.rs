//! The directories under `tests/releases`, and how their contents are compared with the present.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde_json::Value;

pub const RELEASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/releases");

/// Statements about a binary, one to a line. A later binary may add to them.
pub type Facts = BTreeSet<String>;

pub struct Recording(pub PathBuf);

impl Recording {
    /// Names each on standard output, so that a failure shows which release it is about.
    pub fn all() -> impl Iterator<Item = Self> {
        let directories = listing(RELEASES.as_ref()).into_iter();
        directories.map(Self).inspect(|it| println!("{:?}", it.0))
    }

    pub fn text(&self, file: &str) -> String {
        fs::read_to_string(self.0.join(file)).unwrap()
    }

    pub fn json<T: DeserializeOwned>(&self, file: &str) -> T {
        serde_json::from_str(&self.text(file)).unwrap()
    }
}

/// Fails if the directory is empty, since a loop over it would then check nothing.
pub fn listing(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap();
    let paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty(), "{directory:?} is empty");
    paths
}

#[track_caller]
pub fn assert_kept(released: &Facts, current: &Facts) {
    assert!(!released.is_empty(), "nothing was recorded");
    let lost: Vec<_> = released.difference(current).collect();
    let new: Vec<_> = current.difference(released).collect();
    assert!(lost.is_empty(), "only then: {lost:#?}\nonly now: {new:#?}");
}

/// Each scalar, by a path such as `.pools.web.backends[].name`.
pub fn leaves(value: &Value) -> Vec<(String, &Value)> {
    let members: Vec<_> = match value {
        Value::Object(map) => map.iter().map(|(k, v)| (format!(".{k}"), v)).collect(),
        Value::Array(items) => items.iter().map(|item| ("[]".into(), item)).collect(),
        scalar => return vec![(String::new(), scalar)],
    };
    let mut found = Vec::new();
    for (step, member) in members {
        let below = leaves(member).into_iter();
        found.extend(below.map(|(path, leaf)| (format!("{step}{path}"), leaf)));
    }
    found
}
