//! A problem, laid out for the person who has to fix it.

use std::path::Path;

use super::error::{Error, Problem, Spot};
use super::redact;

/// Characters shown on each side of the marker's start, since JSON may be one enormous line.
const REACH: usize = 80;

impl Problem {
    pub(super) fn in_file(self, path: &Path, text: &str) -> Error {
        let Self {
            mut cause,
            spot,
            help,
        } = self;
        let path = path.display();
        let mut lines = Vec::new();
        if spot.line == 0 {
            lines.push(format!("{path}: {cause}"));
        } else {
            let masked = redact::line(text, spot.line);
            // A comma in a secret makes a key of its end.
            let marked = marked(
                text.split('\n').nth(spot.line - 1).unwrap_or_default(),
                spot,
            );
            if marked != self::marked(&masked, spot) {
                cause = cause.replace(&format!("unknown key `{marked}`"), "unknown key");
            }
            lines.push(format!("{path}:{}:{}: {cause}", spot.line, spot.column));
            lines.extend(excerpt(&masked, spot));
        }
        lines.extend(help.iter().map(|advice| format!("help: {advice}")));
        Error(lines.join("\n"))
    }
}

/// A diagnostic for those who may not read the file, where a secret can look like any other text.
pub fn without_excerpt(diagnostic: &str) -> String {
    let is_quoted = |line: &&str| {
        let rest = line.trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit());
        line.starts_with(' ') && rest.starts_with('|')
    };
    let lines: Vec<_> = diagnostic.lines().filter(|it| !is_quoted(it)).collect();
    lines.join("\n")
}

fn marked(line: &str, spot: Spot) -> String {
    let from_marker = line.chars().skip(spot.column.saturating_sub(1));
    from_marker.take(spot.width).collect()
}

fn excerpt(line: &str, spot: Spot) -> [String; 2] {
    let start = spot.column.saturating_sub(1);
    let skipped = start.saturating_sub(REACH);
    let mut rest = line.chars().skip(skipped).map(printable);
    let shown: String = rest.by_ref().take(2 * REACH).collect();
    let before = if skipped > 0 { "..." } else { "" };
    let after = if rest.next().is_some() { "..." } else { "" };

    let indent = start - skipped;
    let room = shown.chars().count().saturating_sub(indent);
    let padding = " ".repeat(before.len() + indent);
    let marker = "^".repeat(spot.width.min(room).max(1));
    let number = spot.line.to_string();
    let gutter = " ".repeat(number.len());
    [
        format!(" {number} | {before}{shown}{after}"),
        format!(" {gutter} | {padding}{marker}"),
    ]
}

/// Keeps the marker aligned, and escape sequences away from the terminal.
fn printable(character: char) -> char {
    match character {
        '\t' => '→',
        _ if character.is_control() => char::REPLACEMENT_CHARACTER,
        _ => character,
    }
}
