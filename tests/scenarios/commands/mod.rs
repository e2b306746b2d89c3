//! `explain`, `status`, `reload` and `completions`.

mod agreement;
mod explain;
mod output;
mod reload;
mod status;

use std::fmt::Display;

use tempfile::NamedTempFile;

fn saved(config: impl Display) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, config.to_string()).unwrap();
    file
}

/// Clears the screen in two ways, sets the title, and turns the line round.
const COMMANDS_TO_A_TERMINAL: &str = "\x1b[2J\u{9b}2J\x1b]0;title\x07\r\x7f\u{202e}";

#[track_caller]
fn assert_inert(output: &str) {
    let obeyed = output.contains(|c| COMMANDS_TO_A_TERMINAL.contains(c) && !matches!(c, ' '..='~'));
    assert!(!obeyed, "{output:?}");
}
