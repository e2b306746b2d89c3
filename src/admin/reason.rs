//! Why a backend is in the state that it is in.

use humantime::format_duration;

use crate::config::{Backend, Eject};
use crate::upstream::Standing;
use crate::upstream::health::HealthReading;

/// `None` for a backend that is up and gives no cause for doubt.
pub fn reason(
    state: Standing,
    health: &HealthReading,
    settings: &Backend,
    eject: Eject,
) -> Option<String> {
    Some(match (state, &health.error) {
        (Standing::Up, None) => return None,
        (Standing::Up, Some(error)) => format!("its latest probe failed: {error}"),
        (Standing::Down, Some(error)) => format!("its probe failed: {error}"),
        (Standing::Down, None) if health.age_ms.is_none() => "it is not yet probed".into(),
        (Standing::Down, None) => "it has passed a probe, and must pass more".into(),
        // This outlasts an order to enable it, so it is the one to tell of.
        (Standing::Draining, _) if settings.drain => "the config has `drain: true`".into(),
        (Standing::Draining, _) => "drained through the admin API".into(),
        (Standing::Disabled, _) => "disabled through the admin API".into(),
        (Standing::Ejected, _) => {
            let duration = format_duration(eject.duration);
            format!("live requests failed, so it is left out for {duration}")
        }
    })
}
