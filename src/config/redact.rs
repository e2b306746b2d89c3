//! Masks secrets in a line of a config.
//!
//! The file may not parse and the key may be misspelt, so this goes by the look of the text, and
//! masks too much rather than too little. Every character keeps its column.

use std::ops::Range;

const SECRET_WORDS: [&str; 8] = [
    "token", "pass", "secret", "auth", "bearer", "apikey", "api-key", "api_key",
];

/// The line of `text` with this number, masked.
pub fn line(text: &str, number: usize) -> String {
    let mut lines: Vec<&str> = text.split('\n').take(number).collect();
    let line = lines.pop().unwrap_or_default();
    if continues_a_secret(line, &lines)
        || is_below_secret(line, &lines, text.split('\n').any(begins_secret))
        || is_in_open_secret(&lines)
    {
        return masked(line, std::iter::once(indent(line)..line.len()));
    }
    secrets(line)
}

pub fn secrets(line: &str) -> String {
    let pem = line.find("-----BEGIN").map(|start| start..line.len());
    masked(
        line,
        secret_values(line)
            .into_iter()
            .chain(credentials(line))
            .chain(redis_query(line))
            .chain(base64_keys(line))
            .chain(pem),
    )
}

/// A `key` is mostly a path or a header's name, which has no long run of mixed case.
fn base64_keys(line: &str) -> impl Iterator<Item = Range<usize>> {
    line.match_indices("key:").filter_map(|(at, name)| {
        let value = line[at + name.len()..].trim_start_matches([' ', '"', '\'']);
        let is_base64 = |c: char| c.is_ascii_alphanumeric() || "+/-_=".contains(c);
        let run = value.split(|c| !is_base64(c)).next()?;
        let start = line.len() - value.len();
        (run.len() >= 20 && run.contains(|c: char| c.is_ascii_uppercase()))
            .then(|| start..start + run.len())
    })
}

fn masked(line: &str, ranges: impl Iterator<Item = Range<usize>>) -> String {
    let mut hidden = vec![false; line.len()];
    for range in ranges {
        hidden[range].fill(true);
    }
    line.char_indices()
        .map(|(at, character)| if hidden[at] { '*' } else { character })
        .collect()
}

fn indent(line: &str) -> usize {
    line.len() - line.trim_start().len()
}

/// Whether the line is the value, or part of the value, of a secret key further up.
fn continues_a_secret(line: &str, above: &[&str]) -> bool {
    let mut above = above
        .iter()
        .rev()
        .filter(|line| !matches!(line.trim().chars().next(), None | Some('#')));
    let follows_bare_key = !line.contains(": ")
        && above.clone().next().is_some_and(|previous| {
            secret_values(previous)
                .iter()
                .any(|value| matches!(previous[value.clone()].trim(), "" | "|" | ">" | "|-" | ">-"))
        });
    let parent = above.find(|parent| indent(parent) < indent(line));
    follows_bare_key || parent.is_some_and(|parent| !secret_values(parent).is_empty())
}

/// Whether the line is at any depth in the top-level `secret`, which may be a mapping of lists.
fn is_below_secret(line: &str, above: &[&str], has_secret: bool) -> bool {
    // A list may be indented no further than its key.
    let depth = |line: &str| 2 * indent(line) + usize::from(line.trim_start().starts_with('-'));
    let mut deepest = depth(line);
    let lines =
        (above.iter().rev()).filter(|it| !it.trim().is_empty() && !it.trim().starts_with('#'));
    let mut parents = lines.filter(|parent| {
        let is_parent = depth(parent) < deepest;
        deepest = deepest.min(depth(parent));
        is_parent
    });
    // Its keys and values may have been indented too little.
    let is_own = |line: &str| {
        let is_bare_value = depth(line) == 0 && !line.contains(':') && !line.trim().contains(' ');
        has_secret && (is_bare_value || has_key(line, "issue") || has_key(line, "accept"))
    };
    is_own(line) || parents.any(|parent| is_own(parent) || begins_secret(parent))
}

/// Whether the line is inside a bracket of `secret`, where indentation says nothing.
fn is_in_open_secret(above: &[&str]) -> bool {
    let Some(start) = above.iter().rposition(|it| begins_secret(it)) else {
        return false;
    };
    let count = |brackets| -> usize {
        let in_line = |line: &&str| line.matches::<[char; 2]>(brackets).count();
        above[start..].iter().map(in_line).sum()
    };
    count(['[', '{']) > count([']', '}'])
}

fn begins_secret(line: &str) -> bool {
    has_key(line, "secret")
}

/// Or one that is misspelt.
fn has_key(line: &str, wanted: &str) -> bool {
    let key = line.split(':').next().unwrap_or_default();
    let key = key.trim_matches(|c: char| !c.is_ascii_alphanumeric());
    strsim::osa_distance(&key.to_ascii_lowercase(), wanted) <= 1
}

fn secret_values(line: &str) -> Vec<Range<usize>> {
    let in_word = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '-');
    let mut values = Vec::new();
    let mut rest = line;
    while let Some(start) = rest.find(in_word) {
        let (word, tail) = rest[start..].split_at(
            rest[start..]
                .find(|c| !in_word(c))
                .unwrap_or(rest.len() - start),
        );
        let opens_line = rest.len() == line.len() && start == indent(line);
        let after_key = tail.trim_start_matches(['"', '\'', ' ', '\t']);
        let value = after_key
            .strip_prefix([':', '='])
            .or(opens_line.then_some(tail));
        rest = tail;
        if let Some(value) = value.filter(|_| is_secret_word(word)).map(str::trim_start) {
            let (start, length) = (line.len() - value.len(), value_length(value));
            if !is_bare_reference(&value[..length]) {
                values.push(start..start + length);
            }
            rest = &value[length..];
        }
    }
    values
}

/// Whether a key, header or parameter of this name looks as if it holds a secret.
pub fn is_secret_word(word: &str) -> bool {
    let word = word.to_ascii_lowercase();
    SECRET_WORDS.iter().any(|secret| word.contains(secret))
        || (word.len() < 8 && strsim::osa_distance(&word, "token") <= 2)
}

/// The rest of the line, unless a quoted string clearly ends sooner, as it does in JSON.
fn value_length(value: &str) -> usize {
    let quoted = value
        .strip_prefix('"')
        .and_then(|rest| rest.split_once('"'));
    match quoted {
        Some((inside, after)) if !inside.contains('\\') && after.starts_with([',', '}']) => {
            inside.len() + 2
        }
        _ => value.len(),
    }
}

/// `${NAME}` gives nothing away, and is what the reader needs to see when it is unset.
fn is_bare_reference(value: &str) -> bool {
    let name = value
        .trim_end()
        .trim_matches(['"', '\''])
        .strip_prefix("${");
    name.and_then(|name| name.strip_suffix('}'))
        .is_some_and(super::scope::is_variable_name)
}

/// The `user:password` of URLs. A password may hold anything, so this runs to the last `@`.
fn credentials(line: &str) -> Option<Range<usize>> {
    let Some((first, last)) = line.find('@').zip(line.rfind('@')) else {
        return line
            .find("://:")
            .map(|start| start + "://:".len()..line.len());
    };
    let start = match line[..first].find("://") {
        Some(scheme_end) => scheme_end + "://".len(),
        None => line[..first].rfind(' ').map_or(0, |space| space + 1),
    };
    Some(start..last)
}

/// Clients have many names for a password in the query of a Redis URL, so all of it is masked.
fn redis_query(line: &str) -> Option<Range<usize>> {
    let lowered = line.to_ascii_lowercase();
    let schemes = ["redis:", "rediss:", "valkey:", "valkeys:", "unix:"];
    let start = schemes
        .iter()
        .filter_map(|it| lowered.find(&format!("{it}/")))
        .min()?;
    Some(start + line[start..].find('?')? + 1..line.len())
}
