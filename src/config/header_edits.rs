//! A route's edits to headers, and which names they apply to.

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

/// Ignores case, and takes time in proportion to the two lengths.
fn matches(pattern: &[u8], name: &[u8]) -> bool {
    let mut pieces = pattern.split(|&b| b == b'*');
    let (first, Some(last)) = (pieces.next().unwrap_or_default(), pieces.next_back()) else {
        return pattern.eq_ignore_ascii_case(name);
    };
    let after = |rest: &'_ [u8], piece: &[u8]| {
        let mut windows = rest.windows(piece.len());
        Some(windows.position(|it| it.eq_ignore_ascii_case(piece))? + piece.len())
    };
    let between = (name.len().checked_sub(last.len())).and_then(|end| name.get(first.len()..end));
    between.is_some_and(|between| {
        let mut inner = pieces.filter(|piece| !piece.is_empty());
        name[..first.len()].eq_ignore_ascii_case(first)
            && name[name.len() - last.len()..].eq_ignore_ascii_case(last)
            && (inner.try_fold(between, |rest, piece| rest.get(after(rest, piece)?..))).is_some()
    })
}

/// A byte of a header's name, as a backend may read it. CGI and its heirs read `_` as `-`, and PHP
/// and some servers do the same with other punctuation.
pub fn fold_header_byte(byte: u8) -> u8 {
    match byte.is_ascii_alphanumeric() {
        true => byte.to_ascii_lowercase(),
        false => b'-',
    }
}
