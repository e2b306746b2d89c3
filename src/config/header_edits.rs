//! A route's edits to headers, and which names they apply to.

use super::wildcard::matches;
use crate::template::Template;

/// Names keep the case they were written in.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HeaderEdits {
    /// In these, `*` stands for any text.
    pub remove: Vec<String>,
    pub set: Vec<(String, Template)>,
    pub add: Vec<(String, Template)>,
}

impl HeaderEdits {
    pub fn is_empty(&self) -> bool {
        self.set.is_empty() && self.remove.is_empty() && self.add.is_empty()
    }

    /// The headers that are written, by `set` and then by `add`.
    pub fn written(&self) -> impl Iterator<Item = &(String, Template)> {
        self.set.iter().chain(&self.add)
    }

    pub fn values_of(&self, name: &str) -> impl Iterator<Item = &Template> {
        let named = self.written().filter(|it| it.0.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value)
    }

    pub fn removes(&self, name: &[u8]) -> bool {
        self.remove.iter().any(|it| matches(it.as_bytes(), name))
    }
}

/// A byte of a header's name, as a backend may read it. CGI and its heirs read `_` as `-`, and PHP
/// and some servers do the same with other punctuation.
pub fn fold_header_byte(byte: u8) -> u8 {
    match byte.is_ascii_alphanumeric() {
        true => byte.to_ascii_lowercase(),
        false => b'-',
    }
}
