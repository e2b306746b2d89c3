//! A release in the same fleet can read what the current binary and library put in Redis.

use super::dump::{Contents, Stored, in_this_window};
use super::*;

/// Everything but what is random, or depends on the time.
fn facts(history: &History) -> Facts {
    let mut facts = Facts::new();
    for (stage, dump) in [("before", &history.before), ("after", &history.after)] {
        for (key, Stored { value, ttl_ms }) in &dump.0 {
            let (key, expires) = (in_this_window(key), ttl_ms.is_some());
            let value = steady_part(&key, value);
            facts.insert(format!("{stage}: {key} = {value}, expires: {expires}"));
        }
    }
    for Notice { channel, message } in &history.notices {
        let mut message = masked_word(message, 0);
        if message.contains("purges:") {
            message = masked_word(&message, 1);
        }
        facts.insert(format!("{channel}: {message}"));
    }
    facts
}

fn steady_part(key: &str, value: &Contents) -> String {
    match (key.split(':').nth(1), value) {
        (_, Contents::Hash(fields)) => format!("token: {}", fields.contains_key("token")),
        (Some("purges"), Contents::Text(text)) => {
            let (version, entries) = text.split_once(':').unwrap();
            let entries = entries.split('\n').map(|entry| masked_word(entry, 0));
            format!("{version}:{:?}", Vec::from_iter(entries))
        }
        // An outcome's id is random, and a counter is drawn from in batches of any size.
        (Some("health" | "rate"), Contents::Text(text)) if !key.ends_with(":turn") => {
            let (version, rest) = text.split_once(':').unwrap();
            let rest = rest.replace(|c: char| c.is_ascii_digit(), "");
            format!("{version}:{rest}")
        }
        (_, Contents::Text(text)) => text.clone(),
    }
}

/// Hides one word, if it is a 64-bit number in hexadecimal.
fn masked_word(line: &str, index: usize) -> String {
    let mut words: Vec<_> = line.split(' ').collect();
    if u64::from_str_radix(words[index], 16).is_ok() {
        words[index] = "HEX";
    }
    words.join(" ")
}

#[tokio::test]
async fn keys_and_notices_are_written_as_they_were() {
    let history = capture(current_binary()).await;

    for key in history.after.0.keys() {
        assert_eq!(*key, in_this_window(key), "windows are numbered anew");
    }
    for recording in Recording::all() {
        assert_kept(&facts(&recording.json(FILE)), &facts(&history));
    }
}
