//! From a path to text, however an editor saved it.

use std::fs::OpenOptions;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::fcntl::OFlag;

use super::error::{Problem, Result, Spot};

pub const MAX_SIZE: usize = 16 << 20;
pub const TOO_LARGE: &str = "the file is larger than 16 MiB";

pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    // Without the flag, opening a FIFO waits for a writer.
    let file = OpenOptions::new()
        .read(true)
        .custom_flags(OFlag::O_NONBLOCK.bits())
        .open(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    file.take(MAX_SIZE as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_SIZE {
        return Err(io::Error::other(TOO_LARGE));
    }
    Ok(bytes)
}

/// A file that a value names.
pub fn read_named(path: &Path) -> Result<Vec<u8>> {
    read(path).map_err(|error| {
        Problem::new(format!("this file cannot be read: {error}"))
            .help("a relative path starts at the directory of the config file")
    })
}

pub fn read_named_text(path: &Path) -> Result<String> {
    Ok(normalise(&decode(&read_named(path)?)?))
}

/// Detects the encoding as YAML 1.2 does. What cannot be decoded becomes U+FFFD, which
/// [`check_characters`] then locates.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let units = pairs
            .iter()
            .copied()
            .map(unit)
            .chain(odd.iter().map(|_| 0xFFFD));
        String::from_utf16_lossy(&units.collect::<Vec<_>>())
    };
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            Err(Problem::new("the file is in UTF-32").help("save it as UTF-8"))
        }
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => Ok(utf16(u16::from_le_bytes)),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => Ok(utf16(u16::from_be_bytes)),
        _ => Ok(String::from_utf8_lossy(bytes).into_owned()),
    }
}

/// Leaves one kind of line end, so that the parser and the diagnostics count lines alike.
pub fn normalise(text: &str) -> String {
    text.trim_start_matches('\u{FEFF}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

/// Templates that join files often leave a `---` at the end, which YAML takes for another document.
pub fn without_empty_documents(text: &str) -> &str {
    let (mut end, mut kept) = (text.len(), text.len());
    for line in text.split_inclusive('\n').rev() {
        end -= line.len();
        match line.split('#').next().unwrap_or_default().trim_end() {
            "---" => kept = end,
            "" | "..." => {}
            _ => break,
        }
    }
    &text[..kept]
}

/// Names the characters that are hard to see, or that YAML would silently take for content.
pub fn check_characters(text: &str, file: u32) -> Result<()> {
    for (line, number) in text.split('\n').zip(1..) {
        let mut previous = ' ';
        let mut in_indent = true;
        let mut in_comment = false;
        let mut after_quote = false;
        for (character, column) in line.chars().zip(1..) {
            in_comment |= character == '#' && previous.is_whitespace();
            in_indent &= character.is_whitespace();
            after_quote |= matches!(character, '"' | '\'');
            let opens_value =
                !in_comment && !after_quote && matches!(previous, ' ' | ':' | '[' | '{' | ',');
            let problem = match character {
                char::REPLACEMENT_CHARACTER => Problem::new(
                    "the file is not valid UTF-8 or UTF-16",
                )
                .help("it may be in a legacy code page such as Windows-1252; save it as UTF-8"),
                _ if character.is_control() && character != '\t' => {
                    Problem::new(format!("control character U+{:04X}", u32::from(character)))
                }
                '\u{A0}' if !in_comment && (in_indent || matches!(previous, ':' | '-')) => {
                    Problem::new("a no-break space (U+00A0)").help("use an ordinary space")
                }
                '“' | '‘' | '„' if opens_value => {
                    Problem::new("a typographic quote").help("use a straight quote, \" or '")
                }
                _ => {
                    previous = character;
                    continue;
                }
            };
            return Err(problem.at(Spot {
                line: number,
                column,
                width: 1,
                file,
            }));
        }
    }
    Ok(())
}
