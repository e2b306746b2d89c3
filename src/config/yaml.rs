//! All that knows the YAML library.

use std::cell::RefCell;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_saphyr::budget::BudgetBreach;
use serde_saphyr::{
    Budget, Error, Location, MessageFormatter, NonFiniteFloatPolicy, Options, Spanned,
    UserMessageFormatter,
};

use super::error::{Detail, Problem, Result, Spot};
use super::source;

/// Counted with aliases expanded. A backend with every key is 11 nodes.
const MAX_NODES: usize = 1_000_000;

thread_local! {
    /// The number and the text of the file being parsed, which serde has no way to pass down.
    static FILE: RefCell<(u32, String)> = const { RefCell::new((0, String::new())) };
}

/// A scalar as it was written, before the environment is read; null is empty.
#[derive(Debug)]
pub struct Text {
    pub raw: String,
    pub spot: Spot,
}

/// A list or a mapping, and where it is used.
#[derive(Debug)]
pub struct At<T> {
    pub value: T,
    pub spot: Spot,
}

impl<T> At<T> {
    pub fn nowhere(value: T) -> Self {
        Self {
            value,
            spot: Spot::default(),
        }
    }
}

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        let Spanned { value, defined, .. } = Spanned::<Option<String>>::deserialize(deserializer)?;
        Ok(Self {
            raw: value.unwrap_or_default(),
            spot: spot(defined),
        })
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for At<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        let Spanned {
            value, referenced, ..
        } = Spanned::deserialize(deserializer)?;
        Ok(Self {
            value,
            spot: spot(referenced),
        })
    }
}

/// Any value, with what YAML loses of a scalar that it takes for a number or a boolean.
pub struct Located<T> {
    pub value: T,
    pub used: Spot,
    defined: Location,
}

impl<T> Located<T> {
    /// As it stands in the file, so that `1.10` and `on` stay what they are.
    pub fn as_written(&self) -> Text {
        let span = self.defined.span();
        let range = (span.byte_offset().zip(span.byte_len()))
            .map(|(start, length)| start as usize..(start + length) as usize);
        let raw = FILE.with_borrow(|(_, text)| Some(text.get(range?)?.to_owned()));
        self.text(raw.unwrap_or_default())
    }

    pub fn text(&self, raw: String) -> Text {
        let spot = spot(self.defined);
        Text { raw, spot }
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Located<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        let spanned = Spanned::deserialize(deserializer)?;
        Ok(Self {
            value: spanned.value,
            used: spot(spanned.referenced),
            defined: spanned.defined,
        })
    }
}

fn spot(location: Location) -> Spot {
    Spot {
        file: FILE.with_borrow(|(file, _)| *file),
        line: location.line() as usize,
        column: location.column() as usize,
        width: location.span().len() as usize,
    }
}

pub fn parse<T: DeserializeOwned>(text: &str, file: u32) -> Result<T> {
    let text = source::without_empty_documents(text);
    FILE.set((file, text.into()));
    let parsed = serde_saphyr::from_str_with_options(text, options(text.len()));
    let parsed = parsed.map_err(|error| explain(&error, text));
    FILE.take();
    parsed
}

/// The library's own limits on aliases refuse an honest file that merges one anchor into
/// thousands of backends, so only the expanded size is limited. The limit grows with the file, so
/// that a small explosion ends early.
fn options(file_size: usize) -> Options {
    let nodes = MAX_NODES.min(50_000 + 10 * file_size);
    let mut budget = Budget::default();
    budget.max_nodes = nodes;
    budget.max_events = 2 * nodes;
    budget.max_aliases = nodes;
    budget.max_anchors = nodes;
    budget.max_merge_keys = nodes;
    budget.max_total_scalar_bytes = 2 * source::MAX_SIZE;
    budget.enforce_alias_anchor_ratio = false;

    let mut options = Options::default();
    options.budget = Some(budget);
    options.emit_comments = false;
    options.with_snippet = false;
    options.reject_unsupported_tags = true;
    // A commit's hash such as `1234e567` reads as too large a number, and is meant as text.
    options.non_finite_float_policy = NonFiniteFloatPolicy::PassThrough;
    options
}

fn explain(error: &Error, text: &str) -> Problem {
    let cause = error.original_error();
    let spot = cause
        .location()
        .or(error.location())
        .map_or_else(|| spot(Location::UNKNOWN), spot);
    let line = text
        .split('\n')
        .nth(spot.line.saturating_sub(1))
        .unwrap_or_default();
    let problem = match cause {
        Error::SerdeUnknownField {
            field, expected, ..
        } => unknown_key(field, expected),
        Error::DuplicateMappingKey { key, .. } => Problem::new(format!(
            "repeated key{}",
            quoted(key.as_deref().unwrap_or_default())
        )),
        Error::Unexpected { expected, .. } => {
            let cause = match *expected {
                kind if kind.contains("mapping") => "expected a mapping (`key: value`, or `{}`)",
                kind if kind.contains("sequence") => "expected a list (`- item` or `[item]`)",
                _ => "expected a single value",
            };
            Problem {
                detail: Some(Detail::WrongShape.into()),
                ..syntax(cause, line)
            }
        }
        Error::MultipleDocuments { .. } => {
            Problem::new("the file holds more than one YAML document")
        }
        Error::UnknownAnchor { .. } => {
            Problem::new("unknown anchor").help("put a value that starts with `*` in quotes")
        }
        Error::UnsupportedTag { .. } => {
            Problem::new("unknown YAML tag").help("put a value that starts with `!` in quotes")
        }
        Error::Budget {
            breach: BudgetBreach::Depth { .. },
            ..
        } => Problem::new("nested too deeply"),
        Error::Budget { .. } | Error::AliasReplayLimitExceeded { .. } => {
            Problem::new("the file is too large once its aliases are expanded")
        }
        _ => syntax(&UserMessageFormatter.format_message(cause), line),
    };
    problem.at(spot)
}

fn unknown_key(key: &str, valid: &[&str]) -> Problem {
    let problem = Problem::new(format!("unknown key{}", quoted(key)));
    if key.contains(':') {
        return problem.help("put a space after the colon");
    }
    problem.suggest(key, valid.iter().copied())
}

/// A slip such as `{token:abc}` makes a key of a secret, so only what looks like a key is quoted.
pub fn quoted(key: &str) -> String {
    let is_word = key
        .bytes()
        .all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b));
    if is_word && (1..=32).contains(&key.len()) {
        format!(" `{key}`")
    } else {
        String::new()
    }
}

fn syntax(message: &str, line: &str) -> Problem {
    let problem = Problem::new(message);
    if line.contains('\t') {
        problem.help("this line has a tab; YAML is indented with spaces")
    } else if line.contains("${") {
        problem.help("inside `{...}` or `[...]`, put `${NAME}` in quotes")
    } else if line.contains("]:") {
        problem.help("put an IPv6 address in quotes, as in \"[::1]:8080\"")
    } else {
        problem
    }
}
