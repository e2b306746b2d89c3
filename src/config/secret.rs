//! Text that must stay out of logs and pages.

use std::fmt;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

/// The top-level `secret`. What any of them has authenticated is honoured.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Secrets {
    /// Newest first. Only the first is used to issue, and it replaces the others.
    pub issue: Vec<Secret>,
    /// Those with which other replicas may have begun to issue.
    pub accept: Vec<Secret>,
}

impl Secrets {
    pub fn is_empty(&self) -> bool {
        self.issue.is_empty() && self.accept.is_empty()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// A key that the file gives in base64.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct SecretBytes(pub Vec<u8>);

impl fmt::Debug for SecretBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
