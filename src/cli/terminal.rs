//! Standard output, on which text from outside is shown and never obeyed.

use std::io::{self, Write};

use serde::Serialize;

use super::Outcome;

/// A reader that has gone, as `head` does, has all that it wanted.
pub fn print(text: impl AsRef<[u8]>) -> Outcome {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_ref()).and_then(|()| out.flush()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the output: {cause}").into())
        }
        _ => Ok(()),
    }
}

/// JSON itself escapes only the controls below U+0020.
pub fn print_json(value: &impl Serialize) -> Outcome {
    let mut text = String::new();
    for character in serde_json::to_string_pretty(value)?.chars() {
        if character == '\n' || is_printable(character) {
            text.push(character);
        } else {
            for unit in character.encode_utf16(&mut [0; 2]) {
                text += &format!("\\u{unit:04x}");
            }
        }
    }
    print(text + "\n")
}

/// On one line, with escapes for controls, marks of direction and whatever else has no shape.
pub fn inert(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if is_printable(character) {
            shown.push(character);
        } else {
            shown.extend(character.escape_debug());
        }
    }
    shown
}

fn is_printable(character: char) -> bool {
    character.is_ascii_graphic() || character.escape_debug().len() == 1
}

/// Lines up the cells, each made [`inert`]. The columns in `figures` are set to the right.
pub fn table(rows: &[Vec<String>], figures: std::ops::Range<usize>) -> String {
    /// One long cell does not push all the other rows aside.
    const WIDEST: usize = 48;

    let inert_row = |row: &Vec<String>| row.iter().map(|cell| inert(cell)).collect();
    let rows: Vec<Vec<_>> = rows.iter().map(inert_row).collect();
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().clamp(*width, WIDEST);
        }
    }
    let mut text = String::new();
    for row in &rows {
        let cells = row.iter().zip(&widths).enumerate();
        let padded = cells.map(|(column, (cell, width))| match figures.contains(&column) {
            true => format!("{cell:>width$}  "),
            false => format!("{cell:width$}  "),
        });
        text.extend([padded.collect::<String>().trim_end(), "\n"]);
    }
    text
}
