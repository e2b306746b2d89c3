//! Why a certificate could not be obtained.

use std::fmt::Display;

use instant_acme::Problem;
use serde::{Deserialize, Serialize};

const PROBLEM_PREFIX: &str = "urn:ietf:params:acme:error:";
/// Most of a message is another server's text.
const MAX_MESSAGE: usize = 1000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: Kind,
    pub message: String,
    /// The authority's name for it, such as `badCSR`.
    #[serde(skip)]
    pub(super) problem: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// The authority gave no answer, or one that says that it is out of order.
    Unreachable,
    RateLimited,
    /// It could not confirm that the name is ours.
    Validation,
    /// The record of a DNS-01 challenge could not be published.
    Dns,
    /// The disk or the store cannot be used.
    Storage,
    /// Any other refusal, or an answer that makes no sense.
    #[serde(other)]
    Authority,
}

impl Kind {
    pub fn label(self) -> &'static str {
        match self {
            Self::Unreachable => "unreachable",
            Self::RateLimited => "rate_limited",
            Self::Validation => "validation",
            Self::Dns => "dns",
            Self::Storage => "storage",
            Self::Authority => "authority",
        }
    }

    /// With its message on one line of bounded length.
    pub fn because(self, cause: impl Display) -> Error {
        let text = cause.to_string();
        let plain = text.chars().map(|c| if c.is_control() { ' ' } else { c });
        Error {
            kind: self,
            message: plain.take(MAX_MESSAGE).collect(),
            problem: None,
        }
    }
}

impl From<&Problem> for Error {
    fn from(problem: &Problem) -> Self {
        let name = problem
            .r#type
            .as_deref()
            .map(|it| it.trim_start_matches(PROBLEM_PREFIX));
        let kind = match (name, problem.status) {
            (Some("rateLimited"), _) | (_, Some(429)) => Kind::RateLimited,
            (Some("badNonce"), _) | (_, Some(500..)) => Kind::Unreachable,
            _ => Kind::Authority,
        };
        let details = problem
            .subproblems
            .iter()
            .map(|it| &it.detail)
            .chain([&problem.detail]);
        let mut parts = Vec::from_iter(details.rev().flatten().cloned());
        parts.extend(name.map(|name| format!("({name})")));
        Self {
            problem: name.map(Into::into),
            ..kind.because(parts.join(" "))
        }
    }
}

impl From<instant_acme::Error> for Error {
    fn from(error: instant_acme::Error) -> Self {
        match error {
            instant_acme::Error::Api(problem) => Self::from(&problem),
            instant_acme::Error::Other(cause) => match cause.downcast::<Self>() {
                Ok(own) => *own,
                Err(cause) => Kind::Authority.because(cause),
            },
            other => Kind::Authority.because(format_args!("its answer is not ACME: {other}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_authoritys_text_is_one_short_line() {
        let detail = format!("no\r\nforged line\u{1b}[2J{}", "x".repeat(5000));
        let problem = json!({"type": format!("{PROBLEM_PREFIX}rateLimited"), "detail": detail});

        let error = Error::from(&serde_json::from_value(problem).unwrap());

        assert_eq!(
            (error.kind, error.message.len()),
            (Kind::RateLimited, MAX_MESSAGE)
        );
        assert!(error.message.starts_with("no  forged line [2J"));
    }
}
