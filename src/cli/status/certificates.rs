//! The listeners' certificates, in a report that stays short when there are thousands.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::cli::terminal::{inert, table};
use crate::unix_time;

/// The table has this many rows, or up to `TROUBLED_ROWS` if more than that are not valid.
const ROWS: usize = 20;
const TROUBLED_ROWS: usize = 50;
/// Of warnings, and again of problems.
const LINES: usize = 5;
const MESSAGE_CHARACTERS: usize = 300;

#[derive(Default, Deserialize)]
#[serde(transparent)]
pub struct Certificates(Vec<Certificate>);

#[derive(Default, Deserialize)]
#[serde(default)]
struct Certificate {
    source: String,
    name: String,
    state: String,
    expires_at: Option<f64>,
    renews_at: Option<f64>,
    error: Option<OrderError>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct OrderError {
    kind: String,
    message: String,
}

/// The worst comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Severity {
    Problem,
    Warning,
    Pending,
    Sound,
}

impl Certificate {
    /// A file is at most a warning: it is served as the config says, and may be a spare.
    fn severity(&self) -> Severity {
        let is_unusable = self.expires_at.is_none() || self.state == "not_yet_valid";
        let is_lost = self.state == "expired" || (is_unusable && self.error.is_some());
        match &*self.state {
            _ if self.source == "acme" && is_lost => Severity::Problem,
            "valid" => Severity::Sound,
            "pending" => Severity::Pending,
            _ => Severity::Warning,
        }
    }

    fn complaint(&self) -> String {
        let trouble = match &*self.state {
            "expired" => "has expired".into(),
            "failing" if self.expires_at.is_none() => "could not be obtained".into(),
            "failing" => "could not be renewed".into(),
            state => format!("is {}", state.replace('_', " ")),
        };
        let kind = self.error.as_ref().map(|it| format!(" ({})", it.kind));
        let (name, kind) = (&self.name, kind.unwrap_or_default());
        format!("certificate {name} {trouble}{kind}")
    }

    fn row(&self, now: f64) -> Vec<String> {
        let when = |time: Option<f64>| time.map_or("-".into(), |time| relative(time - now));
        let error = self.error.as_ref().map(|OrderError { kind, message }| {
            match message.char_indices().nth(MESSAGE_CHARACTERS) {
                Some((end, _)) => format!("{kind}: {}...", &message[..end]),
                None => format!("{kind}: {message}"),
            }
        });
        vec![
            self.name.clone(),
            self.source.clone(),
            self.state.clone(),
            when(self.expires_at),
            when(self.renews_at),
            error.unwrap_or_default(),
        ]
    }
}

impl Certificates {
    pub fn problems(&self) -> Vec<String> {
        self.complaints(Severity::Problem)
    }

    pub fn warnings(&self) -> Vec<String> {
        self.complaints(Severity::Warning)
    }

    fn complaints(&self, severity: Severity) -> Vec<String> {
        let mut all = self.worst_first();
        all.retain(|it| it.severity() == severity);
        let mut lines = Vec::from_iter(all.iter().take(LINES).map(|it| it.complaint()));
        if all.len() > LINES {
            lines.push(format!(
                "and {} more of the certificates",
                all.len() - LINES
            ));
        }
        lines
    }

    /// Among equals, the first to expire.
    fn worst_first(&self) -> Vec<&Certificate> {
        let mut all = Vec::from_iter(&self.0);
        all.sort_by_key(|it| (it.severity(), it.expires_at.map(|time| time as i64)));
        all
    }

    /// `None` if there are no certificates.
    pub fn table(&self) -> Option<String> {
        let all = self.worst_first();
        if all.is_empty() {
            return None;
        }
        let mut states = BTreeMap::<_, usize>::new();
        for certificate in &all {
            *states.entry(&certificate.state).or_default() += 1;
        }
        let states = Vec::from_iter(states.iter().map(|(it, count)| format!("{count} {it}")));
        let troubled = all.partition_point(|it| it.severity() != Severity::Sound);
        let shown = troubled.clamp(ROWS, TROUBLED_ROWS);
        let now = unix_time::since_epoch().as_secs_f64();

        let heading = "CERTIFICATE|SOURCE|STATE|EXPIRY|NEXT ORDER|LAST ERROR";
        let mut rows = vec![heading.split('|').map(String::from).collect()];
        rows.extend(all.iter().take(shown).map(|it| it.row(now)));
        let mut text = format!("certificates: {}\n", inert(&states.join(", ")));
        text += &table(&rows, 0..0);
        if all.len() > shown {
            let (left, troubled) = (all.len() - shown, troubled.saturating_sub(shown));
            let valid = left - troubled;
            text += &format!("and {left} more, {valid} of them valid; --json lists all\n");
        }
        Some(text)
    }
}

/// Such as `in 59d 23h` or `40s ago`.
fn relative(seconds_ahead: f64) -> String {
    let seconds = seconds_ahead.abs() as u64;
    let (minutes, hours, days) = (seconds / 60, seconds / 3600, seconds / 86_400);
    let span = match (days, hours, minutes) {
        (0, 0, 0) => format!("{seconds}s"),
        (0, 0, _) => format!("{minutes}m"),
        (0, _, _) => format!("{hours}h {}m", minutes % 60),
        _ => format!("{days}d {}h", hours % 24),
    };
    if seconds_ahead < 0.0 {
        format!("{span} ago")
    } else {
        format!("in {span}")
    }
}
