//! Whether two patterns have paths in common, for the warnings about routes.

use super::PathPattern;
use super::automaton::Automaton;

/// All the paths that a pattern matches. Where a regex is too large to analyse, it is taken to
/// overlap everything and to cover nothing.
pub struct Paths<'a> {
    pattern: &'a PathPattern,
    /// For a literal pattern, a path that it matches whole.
    whole: Option<&'a [u8]>,
    /// For a literal pattern, the start of its other paths.
    start: Option<Vec<u8>>,
    automaton: Option<Automaton>,
}

impl<'a> Paths<'a> {
    pub fn of(pattern: &'a PathPattern) -> Self {
        let (whole, start) = match pattern {
            PathPattern::Segments(literal) => {
                (Some(&**literal), Some([literal, &b"/"[..]].concat()))
            }
            PathPattern::Prefix(literal) => (None, Some(literal.to_vec())),
            PathPattern::Exact(literal) => (Some(&**literal), None),
            PathPattern::Regex(_) => (None, None),
        };
        Self {
            pattern,
            whole: whole.filter(|path| !path.is_empty()),
            start,
            automaton: pattern.regex().and_then(Automaton::new),
        }
    }

    pub fn is_empty(&self) -> bool {
        !self.has_some_from(b"/")
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        match (self.pattern.regex(), other.pattern.regex()) {
            (Some(_), Some(_)) => {
                let both = self.automaton.as_ref().zip(other.automaton.as_ref());
                both.is_none_or(|(ours, theirs)| ours.overlaps(theirs))
            }
            (None, Some(_)) => other.overlaps(self),
            (_, None) => {
                other.whole.is_some_and(|path| self.pattern.matches(path))
                    || (other.start.as_ref()).is_some_and(|start| self.has_some_from(start))
            }
        }
    }

    pub fn covers(&self, other: &Self) -> bool {
        if other.pattern.regex().is_some() {
            return self.pattern == other.pattern || self.has_all_from(b"/");
        }
        (other.start.as_ref()).is_none_or(|start| self.has_all_from(start))
            && other.whole.is_none_or(|path| self.pattern.matches(path))
    }

    fn has_some_from(&self, start: &[u8]) -> bool {
        if self.pattern.regex().is_some() {
            return (self.automaton.as_ref()).is_none_or(|it| it.matches_some_from(start));
        }
        let mut own = self.whole.into_iter().chain(self.start.as_deref());
        own.any(|path| path.starts_with(start)) || self.has_all_from(start)
    }

    fn has_all_from(&self, start: &[u8]) -> bool {
        match &self.automaton {
            Some(automaton) => automaton.matches_all_from(start),
            None => (self.start.as_ref()).is_some_and(|own| start.starts_with(own)),
        }
    }
}
