//! A route's edits to headers.

use super::{Level, Reader};
use crate::config::HeaderEdits;
use crate::config::convert::Unique;
use crate::config::error::{Problem, Result, ensure};
use crate::config::file::{self, Lines, Section};
use crate::config::value::{header_value, host_header, token};
use crate::config::yaml::Text;
use crate::template::{Phase, Template};

/// Editing one would make the two ends of a connection disagree on where a message ends, or on
/// what the connection is for.
const FRAMING_AND_HOP_BY_HOP: [&str; 12] = [
    "connection",
    "content-length",
    "expect",
    "http2-settings",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

impl Reader<'_> {
    pub(super) fn header_edits(
        &self,
        section: Section<file::HeaderEdits>,
        phase: Phase,
        level: &Level,
    ) -> Result<HeaderEdits> {
        let file::HeaderEdits { set, add, remove } =
            section.0.map(|it| it.value).unwrap_or_default();
        let mut names = Unique::new();
        let mut read_name = |text: &Text, check: fn(&str) -> Result<String>| -> Result<String> {
            let name = self.scope.read(text, check)?;
            names.claim(
                name.to_ascii_lowercase(),
                text.spot,
                "this header is edited twice",
            )?;
            Ok(name)
        };
        let mut read_lines = |entries: Lines, check| -> Result<_> {
            let mut lines = Vec::new();
            for (name, values) in entries.0 {
                let name = read_name(&name, check)?;
                for (index, text) in values.texts()?.iter().enumerate() {
                    let check = |value| line(&name, index, value);
                    lines.push((name.clone(), self.template(text, phase, level, check)?));
                }
            }
            Ok(lines)
        };
        Ok(HeaderEdits {
            set: read_lines(set, editable)?,
            add: read_lines(add, addable)?,
            remove: (remove.iter().map(|name| read_name(name, removable)))
                .collect::<Result<_>>()?,
        })
    }
}

/// A child's edits are added to its parent's. For a header that both edit, the child's counts.
pub fn inherit(edits: &mut HeaderEdits, own: HeaderEdits) {
    let is_written = |name: &str| own.values_of(name).next().is_some();
    let is_set = |name: &str| own.set.iter().any(|it| it.0.eq_ignore_ascii_case(name));
    (edits.set).retain(|(name, _)| !is_set(name) && !own.removes(name.as_bytes()));
    (edits.add).retain(|(name, _)| !is_written(name) && !own.removes(name.as_bytes()));
    edits.set.extend(own.set);
    edits.add.extend(own.add);
    edits.remove.extend(own.remove);
}

fn line(name: &str, index: usize, mut value: Template) -> Result<Template> {
    value.trim();
    ensure(value.as_literal() != Some(""), "the value is empty")
        .map_err(|it| it.help("to send no such header, list it under `remove`"))?;
    header_value(&value.outline())?;
    if name.eq_ignore_ascii_case("location") && value.as_literal().is_none() {
        super::urls::check_location(&value)?;
    }
    if name.eq_ignore_ascii_case("refresh") && !value.is_refresh() {
        let cause = "with a variable, write this as `SECONDS; url=LOCATION`, without quotes";
        return Err(Problem::new(cause));
    }
    if is_host(name) {
        ensure(index == 0, "there is only one `Host`")?;
        host_header(&value.outline())?;
    }
    Ok(value)
}

pub fn is_host(name: &str) -> bool {
    name.eq_ignore_ascii_case("host")
}

pub fn editable(name: &str) -> Result<String> {
    let is_protected = FRAMING_AND_HOP_BY_HOP
        .iter()
        .any(|header| header.eq_ignore_ascii_case(name));
    ensure(
        !is_protected,
        "framing and hop-by-hop headers cannot be edited",
    )
    .map_err(|it| it.help("Cirque sets these itself; WebSocket and keep-alive need no setting"))?;
    token(name)
}

fn removable(name: &str) -> Result<String> {
    ensure(!is_host(name), "`Host` can be set but not removed")?;
    editable(name)
}

fn addable(name: &str) -> Result<String> {
    ensure(!is_host(name), "`Host` can be set but not added")?;
    editable(name)
}

/// For a header that an auth server gives.
pub fn copyable(name: &str) -> Result<String> {
    ensure(
        !is_host(name) && !name.contains('*'),
        "expected the whole name of a header other than `Host`",
    )?;
    editable(name)
}
