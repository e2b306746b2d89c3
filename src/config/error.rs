//! Why a config is refused.

use super::{Inputs, habits};

/// Displays as a whole diagnostic: the place, the cause, the line with its secrets masked, and
/// advice.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub(super) message: String,
    /// The files that were read before the problem was found. Only a change to one can cure it.
    pub inputs: Inputs,
}

impl Error {
    pub(super) fn new(message: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            inputs: Inputs::default(),
        }
    }
}

/// A stretch of one line. Lines and columns count characters from 1; line 0 is nowhere.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Spot {
    /// 0 for the main file, and then each included one in turn.
    pub file: u32,
    pub line: usize,
    pub column: usize,
    pub width: usize,
}

/// A cause never quotes a value, which could be a secret: the marked line shows it, masked.
#[derive(Debug)]
pub(super) struct Problem {
    pub cause: String,
    pub spot: Spot,
    pub help: Vec<String>,
    pub detail: Option<Box<Detail>>,
}

/// What can be put into words only with the files at hand.
#[derive(Debug)]
pub(super) enum Detail {
    /// The place of what this repeats or clashes with.
    Other(Spot),
    /// The value is a list, a mapping or a single value, where its key takes another of these.
    WrongShape,
}

pub(super) type Result<T> = std::result::Result<T, Problem>;

impl Problem {
    pub fn new(cause: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            spot: Spot::default(),
            help: Vec::new(),
            detail: None,
        }
    }

    pub fn wrong_shape(spot: Spot) -> Self {
        Self {
            detail: Some(Detail::WrongShape.into()),
            ..Self::new("this value has the wrong form").at(spot)
        }
    }

    pub fn at(self, spot: Spot) -> Self {
        Self { spot, ..self }
    }

    pub fn help(mut self, advice: impl Into<String>) -> Self {
        self.help.push(advice.into());
        self
    }

    pub fn help_if(mut self, advice: Option<&str>) -> Self {
        self.help.extend(advice.map(Into::into));
        self
    }

    /// Points back at what this repeats or clashes with.
    pub fn first_seen(self, first: Spot) -> Self {
        let detail = (first.line > 0).then(|| Detail::Other(first).into());
        Self { detail, ..self }
    }

    /// Names the nearest of `valid`, or lists them if none is near.
    pub fn suggest<'a>(self, given: &str, valid: impl IntoIterator<Item = &'a str>) -> Self {
        const MOST_LISTED: usize = 20;
        const LONGEST_COMPARED: usize = 64;
        const NEAR: f64 = 0.8;

        let given: String = given.chars().take(LONGEST_COMPARED).collect();
        let given = given.to_lowercase();
        let mut valid: Vec<&str> = valid.into_iter().collect();
        if let Some(name) = habits::equivalents(&given).find(|name| valid.contains(name)) {
            return self.help(format!("did you mean `{name}`?"));
        }
        // One slip in a short name leaves too little in common to score well.
        let likeness = |name: &str| match strsim::osa_distance(&given, name) {
            1 => strsim::jaro_winkler(&given, name).max(NEAR),
            _ => strsim::jaro_winkler(&given, name),
        };
        let nearest = valid
            .iter()
            .map(|name| (likeness(&name.to_lowercase()), name))
            .max_by(|a, b| a.0.total_cmp(&b.0));
        match nearest {
            None => self,
            Some((likeness, name)) if likeness >= NEAR => {
                self.help(format!("did you mean `{name}`?"))
            }
            Some(_) => {
                let more = if valid.len() > MOST_LISTED {
                    ", ..."
                } else {
                    ""
                };
                valid.truncate(MOST_LISTED);
                self.help(format!("expected one of `{}`{more}", valid.join("`, `")))
            }
        }
    }
}

pub(super) fn ensure(holds: bool, cause: &str) -> Result<()> {
    if holds {
        Ok(())
    } else {
        Err(Problem::new(cause))
    }
}
