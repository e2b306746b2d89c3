//! Text with variables, such as `/users/${match.1}`, and how a variable's value is made safe for
//! the place where it goes.

mod encoding;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod url;
mod variable;

use std::borrow::Cow;

pub use self::encoding::{Encoding, percent_encode};
pub use self::variable::{Phase, Variable};
use crate::path::PathPattern;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Template {
    /// No two literals are neighbours, and none is empty.
    parts: Vec<Part>,
    /// The path of the route where it is written. `path.rest` and `match.N` go by this, and not by
    /// the path of a child that inherits the template.
    pub path: Option<PathPattern>,
}

#[derive(Clone, Debug, PartialEq)]
enum Part {
    Literal(String),
    Variable(Reference),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Reference {
    pub variable: Variable,
    /// Stands in for an empty value.
    pub fallback: String,
    /// Written with `|url`.
    pub is_percent_encoded: bool,
}

/// Where the values of variables come from.
pub trait Values {
    /// Empty if there is no value. `path` is the template's.
    fn get(&self, variable: &Variable, path: Option<&PathPattern>) -> Cow<'_, [u8]>;
}

impl Template {
    pub fn push_literal(&mut self, text: &str) {
        match self.parts.last_mut() {
            Some(Part::Literal(last)) => last.push_str(text),
            _ if text.is_empty() => {}
            _ => self.parts.push(Part::Literal(text.into())),
        }
    }

    pub fn push_variable(&mut self, reference: Reference) {
        self.parts.push(Part::Variable(reference));
    }

    /// Drops white space at both ends.
    pub fn trim(&mut self) {
        if let Some(Part::Literal(first)) = self.parts.first_mut() {
            *first = first.trim_start().into();
        }
        if let Some(Part::Literal(last)) = self.parts.last_mut() {
            last.truncate(last.trim_end().len());
        }
        (self.parts).retain(|part| !matches!(part, Part::Literal(text) if text.is_empty()));
    }

    /// All of it, if it has no variables.
    pub fn as_literal(&self) -> Option<&str> {
        match &self.parts[..] {
            [] => Some(""),
            [Part::Literal(text)] => Some(text),
            _ => None,
        }
    }

    /// What comes before the first variable, if anything does.
    pub fn leading_text(&self) -> Option<&str> {
        match self.parts.first()? {
            Part::Literal(text) => Some(text),
            Part::Variable(_) => None,
        }
    }

    pub fn starts_with(&self, character: char) -> bool {
        (self.leading_text()).is_some_and(|text| text.starts_with(character))
    }

    /// The literal text just before the first use of this variable.
    pub fn text_before(&self, variable: &Variable) -> Option<&str> {
        self.parts.windows(2).find_map(|pair| match pair {
            [Part::Literal(text), Part::Variable(it)] if it.variable == *variable => Some(&**text),
            _ => None,
        })
    }

    /// The text with `1` for each variable, in which the rest can be checked.
    pub fn outline(&self) -> String {
        let parts = self.parts.iter().map(|part| match part {
            Part::Literal(text) => text,
            Part::Variable(_) => "1",
        });
        parts.collect()
    }

    pub fn variables(&self) -> impl Iterator<Item = &Variable> {
        self.parts.iter().filter_map(|part| match part {
            Part::Variable(reference) => Some(&reference.variable),
            Part::Literal(_) => None,
        })
    }

    pub fn render(&self, values: &impl Values, encoding: Encoding) -> Cow<'_, [u8]> {
        if let Some(text) = self.as_literal() {
            return text.as_bytes().into();
        }
        let mut out = Vec::new();
        self.write(values, encoding, &mut out);
        out.into()
    }

    pub fn write(&self, values: &impl Values, encoding: Encoding, out: &mut Vec<u8>) {
        self.write_by(values, out, |reference, value, out| {
            match reference.is_percent_encoded && !value.is_empty() {
                true => Encoding::Percent.write(value, out),
                false => encoding.write(value, out),
            }
        });
    }

    fn write_by(
        &self,
        values: &impl Values,
        out: &mut Vec<u8>,
        mut write_value: impl FnMut(&Reference, &[u8], &mut Vec<u8>),
    ) {
        for part in &self.parts {
            match part {
                Part::Literal(text) => out.extend_from_slice(text.as_bytes()),
                Part::Variable(it) => match &*values.get(&it.variable, self.path.as_ref()) {
                    [] => write_value(it, it.fallback.as_bytes(), out),
                    value => write_value(it, value, out),
                },
            }
        }
    }
}

impl From<&str> for Template {
    fn from(text: &str) -> Self {
        let mut template = Self::default();
        template.push_literal(text);
        template
    }
}

impl From<Variable> for Reference {
    fn from(variable: Variable) -> Self {
        Self {
            variable,
            fallback: String::new(),
            is_percent_encoded: false,
        }
    }
}
