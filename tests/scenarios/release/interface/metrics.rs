//! Metrics, with each one's type, labels and label values.

use crate::harness::Cirque;
use crate::release::recording::Facts;

/// Their values differ between builds, or between runs.
const VARYING: [&str; 2] = ["version", "file"];

pub async fn list(cirque: &Cirque) -> Facts {
    let (page, mut facts) = (cirque.admin().get("/metrics").await.text(), Facts::new());
    for line in page.lines() {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            facts.insert(name_and_type.into());
        } else if let Some((name, rest)) = line.split_once('{').filter(|_| !line.starts_with('#')) {
            // One label to a line, so that a series may gain another.
            for pair in rest.rsplit_once('}').unwrap().0.split(',') {
                let label = pair.split('=').next().filter(|it| VARYING.contains(it));
                facts.insert(format!("{name}{{{}}}", label.unwrap_or(pair)));
            }
        }
    }
    facts
}
