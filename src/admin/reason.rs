//! Why a backend is in the state that it is in.

use humantime::format_duration;

use crate::upstream::health::HealthReading;
use crate::upstream::{Ejection, Fault, Member, RecentReading, Standing, Warning};

/// `None` for a backend that is up and gives no cause for doubt.
pub fn reason(
    member: &Member,
    state: Standing,
    health: &HealthReading,
    recent: &RecentReading,
) -> Option<String> {
    Some(match (state, &health.error) {
        (Standing::Up, error) => match recent.warning {
            Some(Warning::Failing) => {
                let percent = recent.error_rate * 100.0;
                format!("{percent:.0}% of its recent requests failed or got a 5xx")
            }
            Some(Warning::Slow) => {
                let mean = recent.mean_latency_ms;
                format!("its recent answers took {mean:.0} ms, far longer than its pool's")
            }
            None => format!("its latest probe failed: {}", error.as_ref()?),
        },
        (Standing::Down, Some(error)) => format!("its probe failed: {error}"),
        (Standing::Down, None) if health.age_ms.is_none() => "it is not yet probed".into(),
        (Standing::Down, None) => "it has passed a probe, and must pass more".into(),
        // This outlasts an order to enable it, so it is the one to tell of.
        (Standing::Draining, _) if member.settings.drain => "the config has `drain: true`".into(),
        (Standing::Draining, _) => "drained through the admin API".into(),
        (Standing::Disabled, _) => "disabled through the admin API".into(),
        (Standing::Ejected, _) => {
            let Ejection {
                fault, duration, ..
            } = member.ejection()?;
            let cause = match fault {
                Fault::Status(status) => format!("it kept answering {status}"),
                Fault::Slow => "it was far slower than its pool".into(),
                Fault::AttemptTimeout => "it kept outlasting `timeouts.try`".into(),
                Fault::Connect | Fault::BrokenResponse | Fault::Timeout => {
                    "live requests failed".into()
                }
            };
            format!(
                "{cause}, so it is left out for {}",
                format_duration(duration)
            )
        }
    })
}
