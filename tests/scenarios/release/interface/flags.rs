//! Subcommands, with each flag's spellings, variable, default and choices, as the help gives them.

use std::path::Path;

use crate::harness::Command;
use crate::release::recording::Facts;

pub async fn list(program: &Path) -> Facts {
    let (help, mut facts) = (Command::of(program, "-h").run().await.text(), Facts::new());
    describe("cirque", &help, &mut facts);
    let rows = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = rows.map_while(|row| row.split_whitespace().next());
    for name in names.filter(|name| *name != "help") {
        let help = Command::of(program, name).with(["-h"]).run().await.text();
        describe(&format!("cirque {name}"), &help, &mut facts);
    }
    facts
}

fn describe(command: &str, help: &str, facts: &mut Facts) {
    facts.insert(command.into());
    let rows = help.lines().map(str::trim);
    for row in rows.filter(|row| row.starts_with(['-', '<'])) {
        let (usage, description) = row.split_once("  ").unwrap_or((row, ""));
        let (names, value) = match usage.split_once('<') {
            Some((names, _)) => (names.trim(), "VALUE"),
            None => (usage, ""),
        };
        for name in names.split(", ") {
            let mut words = vec![command, name, value];
            words.retain(|word| !word.is_empty());
            let flag = words.join(" ");
            facts.extend(notes(description).map(|note| format!("{flag} [{note}]")));
            facts.insert(flag);
        }
    }
}

/// As in `[env: RUST_LOG=] [default: info] [possible values: bash, zsh]`.
fn notes(description: &str) -> impl Iterator<Item = String> {
    let notes = description.split('[').skip(1);
    let notes = notes.filter_map(|note| note.split_once(']')?.0.split_once(": "));
    notes.flat_map(|(kind, values)| {
        // A variable is shown with its present value, and a default may be told in words.
        let values = values.split(", ").filter(|value| !value.contains(' '));
        let values = values.filter_map(|value| value.split('=').next());
        values.map(move |value| format!("{kind}: {value}"))
    })
}
